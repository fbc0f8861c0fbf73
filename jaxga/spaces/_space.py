"""What every space offers. Each keeps a genome as one row of uint32 words."""

import functools
import json
from collections.abc import Iterator, Sequence
from typing import Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga._common.checks import InputError
from jaxga._common.digests import array_digest
from jaxga._kernels import random
from jaxga._tracing.compiling import jit
from jaxga._tracing.node import Node, has_tracers, static
from jaxga.typing import Genomes, PyTree, Values

Rows = TypeVar("Rows", Array, np.ndarray)


class Space:
    """The set of legal genomes.

    Attributes:
        shape: the shape of one genome.
        length: the number of loci in it.
        words: the uint32 words that it takes when packed.
        rule: what makes a genome legal, or "" if every genome of this type and shape is.
        loss_in_jax: what a JAX function loses of a genome that a Python function would get.
        is_pytree: whether a genome is a pytree of the user's own making.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    length: int
    words: int
    rule: str = ""
    loss_in_jax: str = ""
    is_pytree: bool = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    def sample(self, key: random.Key, count: int) -> "Packed":
        """Draw `count` random genomes."""
        return Packed(self.draw(random.stream_of(key, 0), count), self)

    def pack(self, genomes: PyTree, name: str = "genomes") -> "Packed":
        """Check and pack genomes, with a row for each. Errors call them `name`.

        Returns:
            `Packed` genomes, whose words are uint32[n, words].

        Raises:
            InputError: if they have another shape or type, or are not legal.
        """
        if isinstance(genomes, Packed):
            if genomes.space != self:
                raise InputError(f"{name} are from {genomes.space}, not from {self}.")
            return genomes
        if has_tracers(genomes):
            return Packed(self.encode(self.checked(genomes, name)), self)
        words = self.read(genomes, name)
        if self.rule and not (legal := self.is_legal(words)).all():
            raise InputError(f"Row {legal.argmin()} of {name} is not legal: {self.rule}.")
        return Packed(cast(Array, words), self)

    def settings(self) -> dict[str, object]:
        """The arguments that make this space."""
        raise NotImplementedError

    def parts(self) -> Iterator[tuple[str, "Space", slice]]:
        """The name, the space and the words of each part that is no dict."""
        yield "", self, slice(0, self.words)

    def merged(self) -> "Space":
        """A space of the same words, in which like parts are one. That compiles much faster."""
        return self

    def has_doubles(self) -> bool:
        """Whether any part is of float64."""
        return any(part.dtype == np.float64 for _, part, _ in self.parts())

    def check_fits_jax(self) -> None:
        """Refuse float64 genomes while JAX would narrow them."""
        if self.has_doubles() and not jax.config.values["jax_enable_x64"]:
            raise InputError(
                "JAX code gets float64 genomes only once jax_enable_x64 is set. Without that, pass "
                "a problem from problems.from_host to jaxga.run or jaxga.solve."
            )

    def is_one(self, genomes: PyTree) -> bool:
        """Whether this is a single genome, and not a row for each of some."""
        if isinstance(genomes, Packed | dict):
            return False
        try:
            return np.ndim(genomes) == len(self.shape)
        except (ValueError, TypeError):  # It is ragged, or a list of traced rows.
            return False

    def draw(self, stream: random.Stream, count: int) -> Array:
        """uint32[count, words] random genomes."""
        raise NotImplementedError

    def encode(self, genomes: PyTree) -> PyTree:
        """[n, *shape] -> uint32[n, words], in JAX or NumPy."""
        raise NotImplementedError

    def decode(self, words: Values) -> PyTree:
        """uint32[..., words] -> [..., *shape], in JAX or NumPy."""
        raise NotImplementedError

    def whole(self, genome: PyTree) -> PyTree:
        """One decoded genome, with any parts that are not searched."""
        return genome

    def whole_population(self, genomes: PyTree) -> PyTree:
        """Decoded genomes as `ask` gives them, with what a model needs in order to be called."""
        return genomes

    def with_jax_types(self, genome: PyTree) -> PyTree:
        """One genome from the results, in the types that a JAX function got, where those matter."""
        return genome

    def unravel(self, loci: Values) -> PyTree:
        """Give [length] numbers, one for each locus, the structure of a genome."""
        return loci.reshape(self.shape)

    def for_results(self, words: np.ndarray) -> np.ndarray:
        """Genomes as one array that a results file can hold."""
        return self.decode(words)

    def from_results(self, values: np.ndarray) -> PyTree:
        """One genome from the results, as a Python function would get it."""
        return values if values.ndim else values.item()

    def is_legal(self, words: Values) -> Values:
        """uint32[n, words] -> bool[n], in JAX or NumPy."""
        return np.ones(len(words), bool)

    def checked(self, genomes: Genomes, name: str) -> PyTree:
        """Check the shape and type of genomes that are being traced."""
        array = self.with_rows(jnp.asarray(genomes), name)
        if self.dtype.kind == "i" and not jnp.issubdtype(array.dtype, jnp.integer):
            raise InputError(f"{name} must be integers, not {array.dtype}. Round and convert them.")
        return array.astype(self.dtype)

    def read(self, genomes: Genomes, name: str) -> np.ndarray:
        """Check and encode genomes on the host."""
        array = self.with_rows(regular_array(genomes, name), name)
        with np.errstate(all="ignore"):
            if array.dtype.kind not in "biuf" or (array.astype(self.dtype) != array).any():
                kind = "booleans, or 0 and 1" if self.dtype == bool else "whole numbers"
                raise InputError(f"{name} must hold only {kind}.")
        return self.encode(array.astype(self.dtype))

    def with_rows(self, array: Rows, name: str) -> Rows:
        """Check that an array has a row for each of one or more genomes."""
        if array.shape[1:] != self.shape or not array.ndim or not len(array):
            wanted = ", ".join(map(str, ("n", *self.shape)))
            raise InputError(
                f"{name} must have the shape ({wanted}), not {array.shape}. "
                "For one genome, pass [genome] or genome[None]."
            )
        return array

    def described(self) -> dict[str, object]:
        """The settings as JSON data."""

        def plain(value: object) -> object:
            if isinstance(value, np.ndarray):
                return value.tolist() if value.size <= 100 else f"data {array_digest(value)}"
            return value.described() if isinstance(value, Space) else repr(value)

        return json.loads(
            json.dumps({"kind": type(self).__name__} | self.settings(), default=plain)
        )

    def content(self) -> object:
        """What two spaces of one kind must share to be equal, however they were written."""
        return json.dumps(self.described())

    @functools.cached_property
    def _content(self) -> object:
        return self.content()

    def __eq__(self, other: object) -> bool:
        return self is other or (type(other) is type(self) and self._content == other._content)

    def __hash__(self) -> int:
        return hash(self._content)

    def __repr__(self) -> str:
        def brief(value: object) -> str:
            if isinstance(value, np.ndarray):
                return np.array2string(value, threshold=6, separator=", ")
            return repr(value)

        settings = ", ".join(f"{k}={brief(v)}" for k, v in self.settings().items())
        return f"{type(self).__name__}({settings})"


def check_not_traced(values: object, name: str) -> None:
    """Refuse a traced argument of a space, which is part of the compiled program."""
    if has_tracers(values):
        raise InputError(
            f"{name} must be known outside jit and vmap, as a space is static. Make the space "
            "outside them. To start from a traced genome, call init(key, space, genomes=start)."
        )


def regular_array(values: object, name: str) -> np.ndarray:
    """`values` as a NumPy array, if they are regular."""
    check_not_traced(values, name)
    try:
        return np.asarray(values)
    except ValueError:
        raise InputError(f"{name} must be a regular array, with rows of one length.") from None


class Packed(Node, trusted=True):
    """Genomes as rows of words, the form that jaxga's operators are fastest on.

    Index it by rows, like an array. Each operator returns the form that it was given.

    Attributes:
        words: uint32[n, words]. For bits, locus i is bit i % 32 of word i // 32.
        space: the space of the genomes.
    """

    words: Array
    space: Space = static()

    @property
    def genomes(self) -> Genomes:
        """The genomes in your own types."""
        if isinstance(self.words, np.ndarray):
            return self.space.decode(self.words)
        if not has_tracers(self.words) and any(s.dtype == object for _, s, _ in self.space.parts()):
            return self.space.decode(np.asarray(self.words))
        return _decode(self.space, self.words)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the rows."""
        return cls(jnp.concatenate([part.words for part in parts]), parts[0].space)

    @classmethod
    def where(cls, condition: ArrayLike, first: Self, second: Self) -> Self:
        """The rows of `first` where the condition holds, and those of `second` elsewhere."""
        chosen = jnp.where(jnp.asarray(condition)[..., None], first.words, second.words)
        return cls(chosen, first.space)

    def __len__(self) -> int:
        return len(self.words)

    def __getitem__(self, rows: object) -> Self:
        words = jnp.asarray(self.words) if has_tracers(rows) else self.words
        return type(self)(words[rows], self.space)


@jit
def _decode(space: Space, words: Array) -> Genomes:
    return space.decode(words)
