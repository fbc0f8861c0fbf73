"""Bounded integers and reals."""

import math
import warnings
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._digests import array_digest
from jaxga._kernels import random, rounded, without_gradient
from jaxga._narrowing import FEWEST_STEPS
from jaxga.spaces._space import Space, as_array
from jaxga.typing import Genomes, PyTree, Values

Shape = int | Iterable[int] | None


class Ends(NamedTuple):
    """The bounds as coordinates, and the range by which operators measure their steps."""

    low: Values
    high: Values
    width: Values


class WordEach(Space):
    """A space whose words are the bits of its numbers. NumPy gets them back with 64 bits."""

    def numbers(self, words: Values) -> PyTree:
        """uint32[..., words] -> [..., length]."""
        return words.view(self.dtype)

    def encode(self, genomes: PyTree) -> PyTree:
        flat = genomes.reshape(len(genomes), -1)
        return (np.ascontiguousarray(flat) if isinstance(flat, np.ndarray) else flat).view("uint32")

    def decode(self, words: Values) -> PyTree:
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
            self.shape = checked_shape(np.broadcast_shapes(*(b.shape for b in bounds)), shape)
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

    def content(self) -> object:
        bounds = (np.broadcast_to(bound + 0.0, self.shape).astype(float) for bound in self.given)
        others = {k: v for k, v in self.settings().items() if k not in ("low", "high")}
        return *map(array_digest, bounds), repr(others)

    def is_legal(self, words: Values) -> Values:
        values = self.numbers(words)
        return ((self.low <= values) & (values <= self.high)).all(-1)

    def coordinates(self, words: Array, near: Array) -> Array:
        """uint32[n, words] -> float[n, length], most precise close to the genomes `near`."""
        raise NotImplementedError

    def ends_near(self, near: Array) -> Ends:
        """The bounds, in the coordinates that go with the genomes `near`."""
        return Ends(*self.ends, self.ends[1] - self.ends[0])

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

    def _origin(self, near: Array) -> Values:
        """float32 counts only to 2**24. So in a wider range, coordinates start from `near`."""
        is_wide = self.ends[1] > 2**24
        return jnp.where(is_wide, self.numbers(near), self.low) if is_wide.any() else self.low

    def coordinates(self, words: Array, near: Array) -> Array:
        return (self.numbers(words) - self._origin(near)).astype(jnp.float32)

    def ends_near(self, near: Array) -> Ends:
        origin = self._origin(near)
        low, high = ((end - origin).astype("float32") for end in (self.low, self.high))
        return Ends(low, high, high - low)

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
        self._is_pinned = exact[0] == exact[1]
        self.low = np.where(self._is_pinned, low, inner_low)
        self.high = np.where(self._is_pinned, low, inner_high)
        self._exact_low = exact[0]
        self.outer = np.minimum(low, exact[0]), np.maximum(high, exact[1])
        self.ends = (np.log(self.low), np.log(self.high)) if self.log else (self.low, self.high)
        self._check_precision(*exact)

    def _check_precision(self, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse a range that holds no float, and warn of one that holds few."""
        size = np.maximum(*map(np.abs, self.ends))
        step = np.maximum(np.spacing(size), np.finfo(self.dtype).tiny).astype(float)
        if self.log:  # Neither the logarithm nor the number itself may be coarse.
            step = np.maximum(step, np.finfo(self.dtype).eps)
        width = self.ends[1].astype(float) - self.ends[0]
        is_coarse = (width < FEWEST_STEPS * step) & ~self._is_pinned
        if not is_coarse.any():
            return
        mend = "Search the distance from an offset, or in other units"
        if self.dtype == np.float32:
            mend += ", or set jax_enable_x64 and pass dtype='float64'"
        at = np.where(is_coarse, width / step, np.inf).argmin()
        where = f"between {low[0, at].item()!r} and {high[0, at].item()!r}"
        if (self.low > self.high).any():
            raise InputError(f"No {self.dtype} lies {where}. {mend}.")
        count = int(width[0, at] / step[0, at]) + 1
        warnings.warn(
            f"{self.dtype} holds only about {count:,} values {where}. {mend}.", stacklevel=3
        )

    def encode(self, genomes: PyTree) -> PyTree:
        if isinstance(genomes, np.ndarray):
            return super().encode(genomes)
        return without_gradient(super().encode)(genomes)

    def decode(self, words: Values) -> PyTree:
        values = super().decode(words)
        if not isinstance(values, np.ndarray) or not self._is_pinned.any():
            return values
        # Where low equals high, Python gets that very number, and not the nearest float32.
        is_pinned, exact = (x.reshape(self.shape) for x in (self._is_pinned, self._exact_low))
        return np.where(is_pinned, exact, values)

    def settings(self) -> dict[str, object]:
        wide = {"dtype": "float64"} if self.dtype.itemsize == 8 else {}
        return super().settings() | ({"log": True} if self.log else {}) | wide

    def draw(self, stream: random.Stream, count: int) -> Array:
        share = random.uniform(stream, (count, self.length)).astype(self.dtype)
        return self.at(self.ends[0] + rounded(share * (self.ends[1] - self.ends[0])))

    def checked(self, genomes: Genomes, name: str) -> PyTree:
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

    def coordinates(self, words: Array, near: Array) -> Array:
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


def checked_shape(default: tuple[int, ...], shape: Shape) -> tuple[int, ...]:
    sizes = default if shape is None else shape if isinstance(shape, Iterable) else (shape,)
    found = tuple(_checks.whole("shape", size, 1, 2**27) for size in sizes)
    _checks.whole("The number of loci", math.prod(found), 1, 2**27)
    return found
