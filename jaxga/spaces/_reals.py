"""Bounded reals."""

import contextlib
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.narrowing import MIN_STEPS
from jaxga._kernels import forbid_gradient, prevent_fma, random
from jaxga.spaces._grid import Grid
from jaxga.spaces._numbers import Numbers, Shape
from jaxga.spaces._space import Rows, regular_array
from jaxga.typing import Genomes, PyTree, Values


class Reals(Numbers):
    """Floats from `low` to `high`, both included.

    Args:
        low: a number, or an array with a bound for each locus.
        high: the same.
        shape: the shape of a genome, such as 10 or () for one number. None is that of the bounds.
        log: whether to search on a log scale, as suits a learning rate from 1e-5 to 1.
        dtype: "float32" or "float64". For the second, a JAX function needs `jax_enable_x64`.
            None is float32, unless the bounds are too close together for that.
        step: if given, only `low`, `low + step` and so on are searched.
    """

    def __init__(
        self,
        low: ArrayLike,
        high: ArrayLike,
        shape: Shape = None,
        *,
        log: bool = False,
        dtype: jax.typing.DTypeLike | None = None,
        step: float | None = None,
    ) -> None:
        if dtype is None:
            dtype = "float64" if step is None and _are_close(low, high) else "float32"
        name = dtype if isinstance(dtype, str) else np.dtype(dtype).name
        if name not in ("float32", "float64"):
            raise InputError(f"dtype must be float32 or float64, not {name}.")
        self.dtype, self.log = np.dtype(name), checks.flag("log", log)
        super().__init__(low, high, shape)
        exact, info = (self.low.astype(float), self.high.astype(float)), np.finfo(self.dtype)
        if max(-exact[0].min(), exact[1].max()) > float(info.max) / 4:
            raise InputError(
                f"The bounds are beyond what {name} can search, {float(info.max) / 4:.1e} in size. "
                "Search a smaller range, and scale it in your function."
            )
        if self.log and exact[0].min() < info.tiny:
            raise InputError(f"With log=True, low must be above 0 (at least {info.tiny:.1e}).")
        self.grid = None if step is None else Grid(*exact, step, self.dtype)
        self.is_discrete = self.grid is not None
        if self.grid is not None:
            if self.log:
                raise InputError("Give log=True or a step, not both. Or use Integers(log=True).")
            exact, self.words = (exact[0], self.grid.high), self.length
            self.rule += f", a whole number of steps of {self.grid.step:g} above the lower one"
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
        if self.grid is None:
            self._check_precision(*exact)

    def _check_precision(self, low: np.ndarray, high: np.ndarray) -> None:
        """Refuse a range that holds no float, and warn of one that holds few."""
        size = np.maximum(*map(np.abs, self.ends))
        step = np.maximum(np.spacing(size), np.finfo(self.dtype).tiny).astype(float)
        if self.log:  # Neither the logarithm nor the number itself may be coarse.
            step = np.maximum(step, np.finfo(self.dtype).eps)
        width = self.ends[1].astype(float) - self.ends[0]
        is_coarse = (width < MIN_STEPS * step) & ~self._is_pinned
        if not is_coarse.any():
            return
        mend = "Search the distance from an offset, or in other units"
        if self.dtype == np.float32:
            mend += ", or pass dtype='float64'"
        at = np.where(is_coarse, width / step, np.inf).argmin()
        where = f"between {low[0, at].item()!r} and {high[0, at].item()!r}"
        if (self.low > self.high).any():
            raise InputError(f"No {self.dtype} lies {where}. {mend}.")
        count = int(width[0, at] / step[0, at]) + 1
        warnings.warn(
            f"{self.dtype} holds only about {count:,} values {where}. {mend}.", stacklevel=3
        )

    def numbers(self, words: Rows) -> Rows:
        return super().numbers(words) if self.grid is None else self.grid.values(words)

    def is_legal(self, words: Values) -> Values:
        if self.grid is None:
            return super().is_legal(words)
        return (words <= self.grid.counts.view("uint32")).all(-1)

    def encode(self, genomes: PyTree) -> PyTree:
        if self.grid is not None:
            return self.grid.words(genomes.reshape(len(genomes), -1))
        if isinstance(genomes, np.ndarray):
            return super().encode(genomes)
        return forbid_gradient(super().encode)(genomes)

    def decode(self, words: Values) -> PyTree:
        values = super().decode(words)
        if not isinstance(values, np.ndarray) or not self._is_pinned.any():
            return values
        # Where low equals high, Python gets that very number, and not the nearest float32.
        is_pinned, exact = (x.reshape(self.shape) for x in (self._is_pinned, self._exact_low))
        return np.where(is_pinned, exact, values)

    def settings(self) -> dict[str, object]:
        wide = {"dtype": "float64"} if self.dtype.itemsize == 8 else {}
        stepped = {} if self.grid is None else {"step": self.grid.step}
        return super().settings() | ({"log": True} if self.log else {}) | wide | stepped

    def draw(self, stream: random.Stream, count: int) -> Array:
        if self.grid is not None:
            return random.up_to(stream, (count, self.length), self.grid.counts).view("uint32")
        share = random.uniform(stream, (count, self.length)).astype(self.dtype)
        return self.at(self.ends[0] + prevent_fma(share * (self.ends[1] - self.ends[0])))

    def checked(self, genomes: Genomes, name: str) -> PyTree:
        flat = super().checked(genomes, name).reshape(-1, self.length)
        low, high = (bound.astype(self.dtype) for bound in self.outer)
        return jnp.where((low <= flat) & (flat <= high), jnp.clip(flat, self.low, self.high), flat)

    def read(self, genomes: Genomes, name: str) -> np.ndarray:
        array = self.with_rows(regular_array(genomes, name), name)
        if array.dtype.kind not in "biuf":
            raise InputError(f"{name} must hold only numbers.")
        flat = array.reshape(-1, self.length)
        if self.grid is not None:
            return self.encode(np.where(self.grid.holds(flat.astype(float)), flat, np.nan))
        inside = (self.outer[0] <= flat) & (flat <= self.outer[1])
        return self.encode(
            np.where(inside, flat.clip(self.low, self.high), np.nan).astype(self.dtype)
        )

    def coordinates(self, words: Array, near: Array) -> Array:
        values = self.numbers(jnp.asarray(words))
        return jnp.log(values) if self.log else values

    def at(self, coordinates: Array) -> Array:
        coordinates = coordinates.astype(self.dtype)
        values = jnp.exp(coordinates) if self.log else coordinates
        return self.encode(jnp.clip(values, self.low, self.high))

    def grain(self, coordinates: Array) -> Array:
        return jnp.full_like(coordinates, 0 if self.grid is None else self.grid.step)

    def placed(self, words: Array, old: Array, new: Array) -> Array:
        # A step from a large number to a tiny one would lose the tiny one's digits.
        kept = self.numbers(jnp.asarray(words))
        return self.encode(jnp.where(new == old, kept, self.numbers(self.at(new))))

    def moved(self, words: Array, step: Array) -> Array:
        values = self.numbers(jnp.asarray(words))
        step = step.astype(self.dtype)
        values = values * jnp.exp(step) if self.log else values + step
        return self.encode(jnp.clip(values, self.low, self.high))


def _are_close(low: ArrayLike, high: ArrayLike) -> bool:
    """Whether few float32 lie between some pair of bounds. Bounds that are not valid are not."""
    with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
        first, last = np.broadcast_arrays(np.asarray(low, float), np.asarray(high, float))
        step = np.maximum(np.spacing(np.maximum(abs(first), abs(last)).astype("f4")), 2.0**-126)
        return bool(((first < last) & (last - first < MIN_STEPS * step)).any())
    return False
