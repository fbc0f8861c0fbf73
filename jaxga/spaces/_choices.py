"""Choices among options that have no order."""

import math
import numbers
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.names import without_addresses
from jaxga._kernels import random
from jaxga.spaces._numbers import Shape, WordEach, checked_shape
from jaxga.spaces._space import Space
from jaxga.typing import Genomes, PyTree, Values


class Choices(WordEach):
    """One of some `options` at each locus, with no order among them.

    A Python function and the results get the options themselves. A JAX function gets them too if
    all are numbers, and otherwise their places in the list. In an array, whole numbers among
    fractions become floats. Results hold any other option as text. Where two would look alike,
    that ends with the option's place in the list, as in `<lambda> #2`.

    Args:
        options: such as `["gini", "entropy"]`, `[None, 8]` or `[16, 32, 64]`.
        shape: the shape of a genome. The default is a single choice.
    """

    def __init__(self, options: Iterable[object], shape: Shape = ()) -> None:
        if isinstance(options, str | set | frozenset) or not isinstance(options, Iterable):
            raise InputError(f"options must be a list, not {options!r}.")
        self.options: list[Any] = [checks.plain(option) for option in options]
        self.labels = [
            getattr(o, "__name__", None) or without_addresses(repr(o)) for o in self.options
        ]
        self.texts = _distinct_texts(self.options, self.labels)
        if not self.options or len(set(map(_identity, self.options))) < len(self.options):
            raise InputError("options must list one value or more, each once.")
        self.shape = checked_shape((), shape)
        self.length = self.words = math.prod(self.shape)
        self.counts: int | np.ndarray = len(self.options)
        self.rule = f"each locus must be one of {', '.join(self.labels)}"
        self.table = self.listed = np.fromiter(self.options, object)
        self.dtype = np.dtype(object)
        kinds = {isinstance(option, bool) for option in self.options}
        if all(isinstance(option, numbers.Real) for option in self.options) and len(kinds) == 1:
            wide = np.array(self.options)
            with np.errstate(over="ignore"):
                narrow = wide.astype({"b": "bool", "i": "int32"}.get(wide.dtype.kind, "float32"))
            is_exact = wide.dtype.kind == "f" or (wide == narrow).all()
            if is_exact and np.isfinite(narrow).all() and len(np.unique(narrow)) == len(narrow):
                self.table, self.dtype = wide, narrow.dtype
            self.loss_in_jax = self._loss_in_jax()

    def _loss_in_jax(self) -> str:
        mend = "Choose among small numbers and convert them, or use problems.from_host."
        if self.dtype == object:
            return (
                f"The options {', '.join(self.labels[:5])} do not fit in 32 bits, so a JAX "
                f"function gets their places in the list. {mend}"
            )
        for option, narrow in zip(
            self.options, self.table.astype(self.dtype).tolist(), strict=True
        ):
            if (isinstance(option, int) and option != narrow) or (option and not narrow):
                return f"A JAX function gets the option {option} as {narrow}. {mend}"
        return ""

    def settings(self) -> dict[str, object]:
        is_plain = all(isinstance(o, int | float | str | None) for o in self.options)
        return {"options": self.options if is_plain else self.labels, "shape": self.shape}

    def __eq__(self, other: object) -> bool:  # Two options may look alike and differ.
        pairs = zip(self.options, getattr(other, "options", ()), strict=False)
        return super().__eq__(other) and all(a is b or np.array_equal(a, b) for a, b in pairs)

    __hash__ = Space.__hash__

    def draw(self, stream: random.Stream, count: int) -> Array:
        return random.integers(stream, (count, self.length), self.counts).view("uint32")

    def is_legal(self, words: Values) -> Values:
        return cast(Values, (words < self.counts).all(-1))

    def checked(self, genomes: Genomes, name: str) -> PyTree:
        array = self.with_rows(jnp.asarray(genomes), name)
        if self.dtype != object:
            return array.astype(self.dtype)
        if not jnp.issubdtype(array.dtype, jnp.integer):
            raise InputError(f"{name} must be places in the list of options, not {array.dtype}.")
        return array.astype(jnp.int32)

    def read(self, genomes: Genomes, name: str) -> np.ndarray:
        if isinstance(genomes, Array):
            return np.asarray(self.encode(self.checked(genomes, name)))
        rows = np.fromiter(genomes, object) if not self.shape else np.array(genomes, object)
        places = {_identity(option): place for place, option in enumerate(self.options)}

        def place(value: Unchecked) -> int:
            if (found := places.get(_identity(value := checks.plain(value)))) is not None:
                return found
            # An operator may have copied an option, and a copy may not equal the original.
            equal = [p for p, option in enumerate(self.options) if np.array_equal(option, value)]
            alike = [p for p, option in enumerate(self.options) if repr(option) == repr(value)]
            return (equal or (alike if len(alike) == 1 else [len(self.options)]))[0]

        found = np.asarray(np.frompyfunc(place, 1, 1)(self.with_rows(rows, name)))
        return found.astype(np.uint32).reshape(-1, self.length)

    def encode(self, genomes: PyTree) -> PyTree:
        flat = genomes.reshape(len(genomes), -1)
        if self.dtype == object:
            return flat.view("uint32")
        equal = flat[..., None] == self.table.astype(self.dtype)[None, None]
        return jnp.where(equal.any(-1), equal.argmax(-1), len(self.options)).astype(jnp.uint32)

    def for_results(self, words: np.ndarray) -> np.ndarray:
        if self.dtype != object:
            return self.decode(words)
        return np.array(self.texts)[words].reshape((*words.shape[:-1], *self.shape))

    def from_results(self, values: np.ndarray) -> PyTree:
        known = self.texts if self.dtype == object else self.table.tolist()
        given = values.ravel().tolist()
        if self.dtype == object:  # Release 1.2 wrote addresses.
            given = [text if text in known else without_addresses(text) for text in given]
        if unknown := [value for value in given if value not in known]:
            raise InputError(
                f"The results hold the choice {unknown[0]!r}, and this problem's options are "
                f"{known}. Pass the problem that was run, or run it again."
            )
        places = list(map(known.index, given))
        return self.table[places].reshape(values.shape) if values.ndim else self.listed[places[0]]

    def decode(self, words: Values) -> PyTree:
        if isinstance(words, np.ndarray):
            values: Values = self.table[words]
        elif self.dtype == object:
            values = lax.bitcast_convert_type(words, jnp.int32)
        else:
            values = jnp.asarray(self.table.astype(self.dtype))[words]
        return values.reshape((*words.shape[:-1], *self.shape))


def _identity(option: object) -> Hashable:
    """What tells an option from the others. An object may print like another, and differ."""
    is_plain = isinstance(option, numbers.Number | str | bytes | None)
    if isinstance(option, tuple | list):
        return type(option), *map(_identity, option)
    return repr(option) if is_plain else id(option)


def _distinct_texts(options: list[object], labels: list[str]) -> list[str]:
    """What results hold for each option. An option that is text stands for itself."""
    texts = [o if isinstance(o, str) else label for o, label in zip(options, labels, strict=True)]
    counts = Counter(texts)
    for place, option in enumerate(options):
        while not isinstance(option, str) and counts[texts[place]] > 1:
            texts[place] += f" #{place}"
            counts[texts[place]] += 1
    return texts
