"""Reals that are whole steps apart. A word holds the number of steps from the lower bound."""

import functools
from decimal import Decimal

import jax.numpy as jnp
import numpy as np

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._kernels import prevent_fma
from jaxga._tracing.node import namespace
from jaxga.spaces._space import Rows

_MAX_TABLE = 2**22
_SLACK = 1e-3
"""A number this share of a step from the grid is on it."""


class Grid:
    """The values `low`, `low + step` and so on.

    Attributes:
        counts: int32[1, length], the steps that fit between the bounds.
        high: the last value.
    """

    def __init__(self, low: np.ndarray, high: np.ndarray, step: object, dtype: np.dtype) -> None:
        self.low, self.step, self.dtype = low, checks.real("step", step, 1e-30), dtype
        counts, size = np.floor((high - low) / self.step + 1e-9), max(-low.min(), high.max())
        if self.step < 8 * np.spacing(dtype.type(size)) or counts.max() >= 2**31:
            raise InputError(
                f"A step of {self.step:g} is too fine for {dtype} near {size:g}. Leave it out, or "
                "count the steps with spaces.Integers."
            )
        written = (Decimal(repr(number)) for number in (self.step, *np.unique(low).tolist()))
        self._decimals = max(-int(number.as_tuple().exponent) for number in written)
        self.counts = counts.astype(np.int32)
        self.high = np.minimum(self._exact(self.counts, low), high)

    def _exact(self, counts: np.ndarray, low: np.ndarray) -> np.ndarray:
        """Three steps of 0.1 are 0.3, as a user would write it."""
        values = low + counts * self.step
        return values.round(max(self._decimals, 0)) if self._decimals <= 12 else values

    def values(self, words: Rows) -> Rows:
        """uint32[..., length] -> the numbers: float64 in NumPy, and of the space's type in JAX."""
        if isinstance(words, np.ndarray):
            return np.minimum(self._exact(words.view(np.int32), self.low[0]), self.high[0])
        counts, row = words.view(jnp.int32), (*[1] * (words.ndim - 1), -1)
        if self._table is not None:
            values, starts = self._table
            return jnp.asarray(values)[starts.reshape(row) + counts]
        low, high = (end.astype(self.dtype).reshape(row) for end in (self.low, self.high))
        return jnp.minimum(low + prevent_fma(counts.astype(self.dtype) * self.step), high)

    @functools.cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray] | None:
        """All the values, and where each locus's begin. In float32, 9 * 0.1 would exceed 0.9."""
        ends = np.concatenate([self.low, self.high, self.counts]).T
        distinct, which = np.unique(ends, axis=0, return_inverse=True)
        sizes = distinct[:, 2].astype(np.int64) + 1
        if sizes.sum() > _MAX_TABLE:
            return None
        rows = [np.minimum(self._exact(np.arange(n + 1), low), high) for low, high, n in distinct]
        starts = (sizes.cumsum() - sizes)[which.ravel()]
        return np.concatenate(rows).astype(self.dtype), starts.astype(np.int32)

    def words(self, values: Rows) -> Rows:
        """[n, length] -> the words of the nearest values. NaN gets a word that is not legal."""
        xp = namespace(values)
        counts = xp.round((values - self.low.astype(values.dtype)) / self.step)
        return xp.where(xp.isnan(counts), -1, counts).astype("int32").view("uint32")

    def holds(self, values: np.ndarray) -> np.ndarray:
        """Whether each number is a whole number of steps from `low`, but for rounding."""
        counts = (values - self.low) / self.step
        slack = _SLACK + 2 * np.spacing(abs(values).astype(self.dtype)) / self.step
        return (abs(counts - counts.round()) <= slack) & (abs(counts) < 2**31)
