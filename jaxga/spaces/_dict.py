"""Genomes made of named parts."""

from collections.abc import Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common.checks import InputError, Unchecked
from jaxga._kernels import random
from jaxga._tracing.node import namespace
from jaxga.spaces._space import Space
from jaxga.spaces._stacking import Part, map_parts
from jaxga.typing import Genomes, PyTree, Values


class Dict(Space):
    """What a dict of spaces becomes. `space["name"]` is one of its parts."""

    dtype = np.dtype("void")

    def __init__(self, spaces: Mapping[str, Unchecked]) -> None:
        for name, space in spaces.items():
            if not isinstance(name, str) or not name.replace("-", "_").isidentifier():
                raise InputError(f"A part needs a name such as 'max_depth', not {name!r}.")
            if not isinstance(space, Space | Mapping):
                raise InputError(f"{name} must be a space from jaxga.spaces, not {space!r}.")
            if getattr(space, "is_pytree", False):
                raise InputError(f"{name} must be Around one array. Put all parts in its start.")
        if not spaces:
            raise InputError("A dict of spaces needs at least one part.")
        self._lay_out(
            {name: Dict(own) if isinstance(own, Mapping) else own for name, own in spaces.items()}
        )

    def _lay_out(self, spaces: dict[str, Space]) -> None:
        self.spaces = spaces
        self.columns, self.words = {}, 0
        for name, space in self.spaces.items():
            self.columns[name] = slice(self.words, self.words + space.words)
            self.words += space.words
        self.length = sum(space.length for space in self.spaces.values())
        self.shape = ()
        self.loss_in_jax = " ".join(filter(None, (s.loss_in_jax for s in self.spaces.values())))
        self.rule = "; ".join(f"in {n}, {s.rule}" for n, s, _ in self.parts() if s.rule)

    def __getitem__(self, name: str) -> Space:
        return self.spaces[name]

    def content(self) -> object:
        return tuple(self.spaces.items())

    def __repr__(self) -> str:
        return repr(self.spaces)

    def settings(self) -> dict[str, object]:
        return {"parts": list(self.spaces.items())}

    def parts(self) -> Iterator[tuple[str, Space, slice]]:
        for name, space in self.spaces.items():
            start = self.columns[name].start
            for inner, part, words in space.parts():
                yield (
                    f"{name}.{inner}".rstrip("."),
                    part,
                    slice(start + words.start, start + words.stop),
                )

    def is_one(self, genomes: PyTree) -> bool:
        if not isinstance(genomes, Mapping) or set(genomes) != set(self.spaces):
            return False
        return all(space.is_one(genomes[name]) for name, space in self.spaces.items())

    def draw(self, stream: random.Stream, count: int) -> Array:
        streams = random.split(stream, len(self.spaces))
        parts = [Part(*pair) for pair in zip(streams, self.spaces.values(), strict=True)]
        return jnp.concatenate(map_parts(lambda own: own.space.draw(own.stream, count), parts), -1)

    def encode(self, genomes: PyTree) -> PyTree:
        return jnp.concatenate([space.encode(genomes[n]) for n, space in self.spaces.items()], -1)

    def decode(self, words: Values) -> PyTree:
        return {n: space.decode(words[..., self.columns[n]]) for n, space in self.spaces.items()}

    def unravel(self, loci: Values) -> PyTree:
        ends = np.cumsum([0, *(space.length for space in self.spaces.values())])
        parts = zip(self.spaces.items(), ends, ends[1:], strict=False)
        return {name: space.unravel(loci[start:end]) for (name, space), start, end in parts}

    def is_legal(self, words: Values) -> Values:
        xp = namespace(words)
        parts = [space.is_legal(xp.array(words[:, own])) for _, space, own in self.merged().parts()]
        return xp.stack(parts).all(0)

    def checked(self, genomes: Genomes, name: str) -> PyTree:
        genomes = self._named(genomes, name)
        return {n: space.checked(genomes[n], f"{name}[{n!r}]") for n, space in self.spaces.items()}

    def read(self, genomes: Genomes, name: str) -> np.ndarray:
        genomes = self._named(genomes, name)
        parts = [space.read(genomes[n], f"{name}[{n!r}]") for n, space in self.spaces.items()]
        if len(set(map(len, parts))) > 1:
            raise InputError(f"The parts of {name} must have the same number of rows.")
        return np.concatenate(parts, -1)

    def _named(self, genomes: PyTree, name: str) -> Mapping[str, PyTree]:
        rows = genomes if isinstance(genomes, Sequence) and genomes else [genomes]
        if not all(isinstance(row, Mapping) and set(row) == set(self.spaces) for row in rows):
            raise InputError(f"{name} must be a dict with the keys {', '.join(self.spaces)}.")
        return {n: [row[n] for row in rows] for n in self.spaces} if rows is genomes else genomes
