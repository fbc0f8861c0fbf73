"""Bounded integers."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._kernels import prevent_fma, random
from jaxga.spaces._numbers import Ends, Numbers, Shape
from jaxga.typing import Values


class Integers(Numbers):
    """Whole numbers from `low` to `high`, both included.

    Args:
        low: a number, or an array with a bound for each locus.
        high: the same.
        shape: the shape of a genome, such as 10 or () for one number. None is that of the bounds.
        log: whether to search on a log scale, as suits a size from 1 to 1,000.
    """

    dtype = np.dtype(np.int32)

    is_discrete = True

    def __init__(
        self, low: ArrayLike, high: ArrayLike, shape: Shape = None, *, log: bool = False
    ) -> None:
        super().__init__(low, high, shape)
        self.log = checks.flag("log", log)
        if self.log and self.low.min() < 1:
            raise InputError(f"With log=True, low must be 1 or more, not {self.low.min()}.")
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
        if self.log:
            self.ends = np.log(self.low, dtype=np.float32), np.log(self.high, dtype=np.float32)
        self.is_wide = self.ends[1] > 2**24

    def settings(self) -> dict[str, object]:
        return super().settings() | ({"log": True} if self.log else {})

    def draw(self, stream: random.Stream, count: int) -> Array:
        if self.log:  # Each number gets the stretch of the log scale that rounds to it.
            low, high = (np.log(end, dtype="f4") for end in (self.low - 0.5, self.high + 0.5))
            return self.at(
                low + prevent_fma(random.uniform(stream, (count, self.length)) * (high - low))
            )
        return self.encode(
            self.low + random.up_to(stream, (count, self.length), self.high - self.low)
        )

    def _origin(self, near: Array) -> Values:
        """float32 counts only to 2**24. So in a wider range, coordinates start from `near`."""
        if not self.is_wide.any():
            return self.low
        return jnp.where(self.is_wide, self.numbers(near), self.low)

    def coordinates(self, words: Array, near: Array) -> Array:
        if self.log:
            return jnp.log(self.numbers(words).astype(jnp.float32))
        return (self.numbers(words) - self._origin(near)).astype(jnp.float32)

    def ends_near(self, near: Array) -> Ends:
        if self.log:
            return super().ends_near(near)
        origin = self._origin(near)
        low, high = ((end - origin).astype("float32") for end in (self.low, self.high))
        return Ends(low, high, high - low)

    def at(self, coordinates: Array) -> Array:
        if self.log:
            whole = jnp.round(jnp.exp(coordinates)).astype(jnp.int32)
            return self.encode(jnp.clip(whole, self.low, self.high))
        return self.moved(jnp.asarray(self.encode(self.low)), coordinates)

    def grain(self, coordinates: Array) -> Array:
        return jnp.log1p(jnp.exp(-coordinates)) if self.log else jnp.ones_like(coordinates)

    def moved(self, words: Array, step: Array) -> Array:
        values = self.numbers(words)
        if self.log:
            step = values.astype(jnp.float32) * jnp.expm1(step)
        whole = jnp.round(step).astype(jnp.int32)  # XLA saturates this.
        return self.encode(values + jnp.clip(whole, self.low - values, self.high - values))
