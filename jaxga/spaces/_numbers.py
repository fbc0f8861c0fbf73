"""Bounded integers and reals, and choices among options."""

import math
import numbers
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._kernels import random, rounded
from jaxga._tracing.node import Values
from jaxga.spaces._space import Genomes, Space, as_array

Shape = int | Iterable[int] | None


class WordEach(Space):
    """A space whose words are the bits of its numbers. NumPy gets them back with 64 bits."""

    def numbers(self, words: Values) -> Values:
        """uint32[..., words] -> [..., length]."""
        return words.view(self.dtype)

    def encode(self, genomes: Genomes) -> Values:
        flat = genomes.reshape(len(genomes), -1)
        return (np.ascontiguousarray(flat) if isinstance(flat, np.ndarray) else flat).view("uint32")

    def decode(self, words: Values) -> Genomes:
        if isinstance(words, np.ndarray):
            values = self.numbers(np.ascontiguousarray(words)).astype(f"{self.dtype.kind}8")
        else:
            values = self.numbers(words)
        return values.reshape((*words.shape[:-1], *self.shape))


class Numbers(WordEach):
    """What integers and reals share.

    Operators see them as coordinates: floats along the scale on which they are searched.

    Attributes:
        low: the lower bounds, [1, length].
        high: the upper bounds.
        ends: the same two as coordinates.
    """

    low: np.ndarray
    high: np.ndarray
    ends: tuple[np.ndarray, np.ndarray]

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: Shape) -> None:
        bounds = as_array(low, "low"), as_array(high, "high")
        for name, bound in zip(("low", "high"), bounds, strict=True):
            if bound.dtype.kind not in "iuf" or not np.isfinite(bound).all():
                raise InputError(
                    f"{name} must be finite numbers of at most 64 bits, not {bound}. "
                    "Give the widest range that makes sense."
                )
        try:
            self.shape = _shape(np.broadcast_shapes(*(b.shape for b in bounds)), shape)
            self.low, self.high = (np.broadcast_to(b, self.shape).reshape(1, -1) for b in bounds)
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"low and high have the shapes {bounds[0].shape} and {bounds[1].shape}, which do "
                f"not fit the shape {shape}. Give one bound for all loci, or one for each."
            ) from None
        if (wrong := self.low > self.high).any():
            raise InputError(
                f"low ({self.low[wrong][0]}) is above high ({self.high[wrong][0]}). Swap them."
            )
        self.given = tuple(bound.copy() for bound in bounds)
        self.length = math.prod(self.shape)
        self.words = self.length * self.dtype.itemsize // 4
        self.rule = "each number must lie within its bounds"

    def settings(self) -> dict[str, object]:
        return {"low": self.given[0], "high": self.given[1], "shape": self.shape}

    def is_legal(self, words: Values) -> Values:
        values = self.numbers(words)
        return ((self.low <= values) & (values <= self.high)).all(-1)

    def coordinates(self, words: Array) -> Array:
        """uint32[n, words] -> float[n, length]."""
        raise NotImplementedError

    def moved(self, words: Array, step: Array) -> Array:
        """Genomes moved along their coordinates, as far as the bounds allow."""
        raise NotImplementedError

    def placed(self, words: Array, old: Array, new: Array) -> Array:
        """Genomes moved from their `old` coordinates to `new` ones."""
        return self.moved(words, new - old)


class Integers(Numbers):
    """Whole numbers from `low` to `high`, both included.

    Args:
        low: a number, or an array with a bound for each locus.
        high: the same.
        shape: the shape of a genome, such as 10 or () for one number. None is that of the bounds.
    """

    dtype = np.dtype(np.int32)

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: Shape = None) -> None:
        super().__init__(low, high, shape)
        if (self.low % 1).any() or (self.high % 1).any():
            raise InputError("low and high must be whole numbers. For fractions use spaces.Reals.")
        width = self.high.astype(float) - self.low
        if self.low.min() < -(2**31) or max(self.high.max(), width.max()) >= 2**31:
            raise InputError(
                "low, high and their difference must fit in 32 bits, below 2**31 in size. "
                "Search a smaller range, and scale it in your function."
            )
        self.low, self.high = self.low.astype(np.int32), self.high.astype(np.int32)
        self.ends = np.zeros_like(width, np.float32), width.astype(np.float32)

    def draw(self, stream: random.Stream, count: int) -> Array:
        return self.encode(
            self.low + random.up_to(stream, (count, self.length), self.high - self.low)
        )

    def coordinates(self, words: Array) -> Array:
        return (self.numbers(words) - self.low).astype(jnp.float32)

    def moved(self, words: Array, step: Array) -> Array:
        values = self.numbers(words)
        whole = jnp.round(step).astype(jnp.int32)  # XLA saturates this.
        return self.encode(values + jnp.clip(whole, self.low - values, self.high - values))


class Reals(Numbers):
    """Floats from `low` to `high`, both included.

    Args:
        low: a number, or an array with a bound for each locus.
        high: the same.
        shape: the shape of a genome, such as 10 or () for one number. None is that of the bounds.
        log: whether to search on a log scale, as suits a learning rate from 1e-5 to 1.
        dtype: "float32", or "float64" if `jax_enable_x64` is set.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        shape: Shape = None,
        *,
        log: bool = False,
        dtype: jax.typing.DTypeLike = "float32",
    ) -> None:
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        if name not in ("float32", "float64") or jax.dtypes.canonicalize_dtype(name) != name:
            raise InputError(
                f"dtype must be float32, or float64 once jax_enable_x64 is set, not {name}."
            )
        self.dtype, self.log = np.dtype(name), _checks.flag("log", log)
        super().__init__(low, high, shape)
        exact, info = (self.low.astype(float), self.high.astype(float)), np.finfo(self.dtype)
        if max(-exact[0].min(), exact[1].max()) > float(info.max) / 4:
            raise InputError(
                f"The bounds are beyond what {name} can search, {float(info.max) / 4:.1e} in size. "
                "Search a smaller range, and scale it in your function."
            )
        if self.log and exact[0].min() < info.tiny:
            raise InputError(f"With log=True, low must be above 0 (at least {info.tiny:.1e}).")
        # A bound such as 0.1 is rounded inwards, so that no genome lies beyond it.
        low, high = (bound.astype(self.dtype) for bound in exact)
        inner_low = np.where(low < exact[0], np.nextafter(low, info.max), low)
        inner_high = np.where(high > exact[1], np.nextafter(high, -info.max), high)
        is_empty = inner_low > inner_high
        self.low = np.where(is_empty, low, inner_low)
        self.high = np.where(is_empty, low, inner_high)
        self.outer = np.minimum(low, exact[0]), np.maximum(high, exact[1])
        self.ends = (np.log(self.low), np.log(self.high)) if self.log else (self.low, self.high)

    def settings(self) -> dict[str, object]:
        wide = {"dtype": "float64"} if self.dtype.itemsize == 8 else {}
        return super().settings() | ({"log": True} if self.log else {}) | wide

    def draw(self, stream: random.Stream, count: int) -> Array:
        share = random.uniform(stream, (count, self.length)).astype(self.dtype)
        return self.at(self.ends[0] + rounded(share * (self.ends[1] - self.ends[0])))

    def checked(self, genomes: Genomes, name: str) -> Genomes:
        flat = super().checked(genomes, name).reshape(-1, self.length)
        low, high = (bound.astype(self.dtype) for bound in self.outer)
        return jnp.where((low <= flat) & (flat <= high), jnp.clip(flat, self.low, self.high), flat)

    def read(self, genomes: Genomes, name: str) -> np.ndarray:
        array = self.with_rows(as_array(genomes, name), name)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold only numbers.")
        flat = array.reshape(-1, self.length)
        inside = (self.outer[0] <= flat) & (flat <= self.outer[1])
        return self.encode(
            np.where(inside, flat.clip(self.low, self.high), np.nan).astype(self.dtype)
        )

    def coordinates(self, words: Array) -> Array:
        return jnp.log(self.numbers(words)) if self.log else self.numbers(words)

    def at(self, coordinates: Array) -> Array:
        """The genomes at these coordinates, or at the nearest bounds."""
        values = jnp.exp(coordinates) if self.log else coordinates
        return self.encode(jnp.clip(values, self.low, self.high))

    def placed(self, words: Array, old: Array, new: Array) -> Array:
        # A step from a large number to a tiny one would lose the tiny one's digits.
        return self.encode(jnp.where(new == old, self.numbers(words), self.numbers(self.at(new))))

    def moved(self, words: Array, step: Array) -> Array:
        values = self.numbers(words)
        step = step.astype(self.dtype)
        values = values * jnp.exp(step) if self.log else values + step
        return self.encode(jnp.clip(values, self.low, self.high))


class Choices(WordEach):
    """One of some `options` at each locus, with no order among them.

    A Python function and the results get the options themselves. A JAX function gets them too if
    all are numbers, and otherwise their places in the list.

    Args:
        options: such as `["gini", "entropy"]`, `[None, 8]` or `[16, 32, 64]`.
        shape: the shape of a genome. The default is a single choice.
    """

    def __init__(self, options: Iterable[object], shape: Shape = ()) -> None:
        if isinstance(options, str | set | frozenset) or not isinstance(options, Iterable):
            raise InputError(f"options must be a list, not {options!r}.")
        self.options = [_checks.plain(option) for option in options]
        self.labels = [getattr(o, "__name__", None) or repr(o) for o in self.options]
        self.texts = [
            o if isinstance(o, str) else t for o, t in zip(self.options, self.labels, strict=True)
        ]
        if not self.options or len(set(map(repr, self.options))) < len(self.options):
            raise InputError("options must list one value or more, each once.")
        self.shape = _shape((), shape)
        self.length = self.words = math.prod(self.shape)
        self.rule = f"each locus must be one of {', '.join(self.labels)}"
        self.table = np.fromiter(self.options, object)
        self.dtype = np.dtype(object)
        kinds = {isinstance(option, bool) for option in self.options}
        if all(isinstance(option, numbers.Real) for option in self.options) and len(kinds) == 1:
            wide = np.array(self.options)
            with np.errstate(over="ignore"):
                narrow = wide.astype({"b": "bool", "i": "int32"}.get(wide.dtype.kind, "float32"))
            is_exact = wide.dtype.kind == "f" or (wide == narrow).all()
            if is_exact and np.isfinite(narrow).all() and len(np.unique(narrow)) == len(narrow):
                self.table, self.dtype = wide, narrow.dtype

    def settings(self) -> dict[str, object]:
        is_plain = all(isinstance(o, int | float | str | None) for o in self.options)
        return {"options": self.options if is_plain else self.labels, "shape": self.shape}

    def __eq__(self, other: object) -> bool:  # Two options may look alike and differ.
        pairs = zip(self.options, getattr(other, "options", ()), strict=False)
        return super().__eq__(other) and all(a is b or np.all(a == b) for a, b in pairs)

    __hash__ = Space.__hash__

    def draw(self, stream: random.Stream, count: int) -> Array:
        return random.integers(stream, (count, self.length), len(self.options)).view("uint32")

    def is_legal(self, words: Values) -> Values:
        return (words < len(self.options)).all(-1)

    def checked(self, genomes: Genomes, name: str) -> Genomes:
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
        places = {repr(option): place for place, option in enumerate(self.options)}

        def place(value: object) -> int:
            value = _checks.plain(value)
            equal = (p for p, option in enumerate(self.options) if np.all(option == value))
            return places[repr(value)] if repr(value) in places else next(equal, len(places))

        found: Values = np.frompyfunc(place, 1, 1)(self.with_rows(rows, name))
        return found.astype(np.uint32).reshape(-1, self.length)

    def encode(self, genomes: Genomes) -> Values:
        flat = genomes.reshape(len(genomes), -1)
        if self.dtype == object:
            return flat.view("uint32")
        equal = flat[..., None] == self.table.astype(self.dtype)[None, None]
        return jnp.where(equal.any(-1), equal.argmax(-1), len(self.options)).astype(jnp.uint32)

    def decode(self, words: Values) -> Genomes:
        if isinstance(words, np.ndarray):
            values: Values = self.table[words]
        elif self.dtype == object:
            values = lax.bitcast_convert_type(words, jnp.int32)
        else:
            values = jnp.asarray(self.table.astype(self.dtype))[words]
        return values.reshape((*words.shape[:-1], *self.shape))


def _shape(default: tuple[int, ...], shape: Shape) -> tuple[int, ...]:
    sizes = default if shape is None else shape if isinstance(shape, Iterable) else (shape,)
    found = tuple(_checks.whole("shape", size, 1, 2**27) for size in sizes)
    _checks.whole("The number of loci", math.prod(found), 1, 2**27)
    return found
