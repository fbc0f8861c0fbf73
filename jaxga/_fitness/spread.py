"""How a population's values lie below the best one, in 32 bits whatever their own type."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._fitness.decoding import SIGN, decode, float_bits
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.ranking import best_of, highest
from jaxga._kernels import (
    exact_sum,
    fma_invariant,
    gpu_barrier,
    power_of_two,
    reduce_max,
    reduce_sum,
    stored,
)
from jaxga._tracing.node import has_tracers


class Mean(NamedTuple):
    """The mean of the finite values, in parts that lose nothing without 64-bit types.

    It is `top`, less (total + rest) * 2**exponent / size.
    """

    top: tuple[Array, ...]
    total: Array
    rest: Array
    exponent: Array
    size: Array

    def value(self, encoding: Encoding) -> Array:
        """float64 on the host, or float32 while tracing."""
        sign = 1 if encoding.minimise else -1
        if has_tracers(self):
            gap = jnp.ldexp(self.total / self.size.astype(jnp.float32), self.exponent)
            return decode(self.top, encoding, approximate=True).astype(jnp.float32) + sign * gap
        with np.errstate(all="ignore"):
            top = encoding.decode([np.asarray(word) for word in self.top]).astype(np.float64)
            total = np.asarray(self.total, np.float64) + np.asarray(self.rest)
            half = np.ldexp(total / np.asarray(self.size), np.asarray(self.exponent) - 1)
            return (top / 2 + sign * half) * 2  # Halves, as the gap may exceed the float range.


class Spread(NamedTuple):
    """What proportional selection and the records need to know of a population's values.

    Attributes:
        gap: float32[n], how far each value is from the best finite one, scaled into [0, 1).
            It is NaN for NaN, and infinite for an infinite value.
        nans: how many values are NaN.
        infinities: how many are infinitely good.
    """

    gap: Array
    mean: Mean
    nans: Array
    infinities: Array


def normalised(values: Array, widest: Array | None = None) -> tuple[Array, Array]:
    """Scale finite float32[n] >= 0 exactly, so that the largest, `widest`, is in [1/2, 1).

    Returns the values and the power of two that they were divided by.
    """
    bits = lax.bitcast_convert_type(values, jnp.int32)
    most = reduce_max(bits) if widest is None else lax.bitcast_convert_type(widest, jnp.int32)
    exponent = (most >> 23) - 126
    scaled = jnp.where((bits >> 23) > jnp.maximum(exponent, 0), bits - (exponent << 23), 0)
    return lax.bitcast_convert_type(scaled, jnp.float32), exponent


def without_penalties(gap: Array) -> Array:
    """The gaps, in which a penalty such as 1e15 is infinite, and the others have its room.

    A penalty lies a billion times further from the best than all values that are not like it.
    """
    others = reduce_max(jnp.where(gap < 0.25, gap, 0))
    is_near = jnp.isfinite(gap) & (gap < 0.25)
    near, _ = normalised(jnp.where(is_near, gap, 0), others)
    far = jnp.where(jnp.isfinite(gap), jnp.inf, gap)
    return jnp.where((others > 0) & (others < 2.0**-30), jnp.where(is_near, near, far), gap)


def finite_gaps(gap: Array) -> Array:
    """float32[n] from 0 to 1, in which a failure is 1 and does not squeeze the others together.

    A failure is NaN or infinite, or else a value such as 1e10, far beyond all that differ from it.
    """
    gap = jnp.nan_to_num(gap, nan=1, posinf=1, neginf=0)
    worst = reduce_max(jnp.where(gap < 1, gap, 0))
    others = reduce_max(jnp.where(gap < 0.999 * worst, gap, 0))
    is_failure = (others > 0) & (others < 2.0**-14 * worst)
    return jnp.where(is_failure, jnp.minimum(gap / (1.5 * others), 1), gap)


@fma_invariant
def spread_of(words: Sequence[Array], encoding: Encoding) -> Spread:
    """The spread of values that are given as words."""
    if encoding.dtype.kind == "f":
        if jax.dtypes.canonicalize_dtype(encoding.dtype) == encoding.dtype:
            return _of_floats(words, encoding)
        words = stored(words)
        return _refined(_of_floats(words, encoding), words, encoding)
    top, bottom, _ = highest(words, [~word for word in words])
    gap = (top[-1] - words[-1]).astype(jnp.float32)
    if len(words) == 2:
        borrow = (top[1] < words[1]).astype(jnp.uint32)
        gap += (top[0] - words[0] - borrow).astype(jnp.float32) * 2.0**32
    widest = (top[0] - ~bottom[0]).astype(jnp.float32) if len(words) == 1 else None
    gap, exponent = normalised(gap, widest)
    mean = Mean(tuple(top), exact_sum(gap), jnp.float32(0), exponent, jnp.int32(len(gap)))
    return Spread(gap, mean, jnp.int32(0), jnp.int32(0))


def _of_floats(words: Sequence[Array], encoding: Encoding) -> Spread:
    float_type = jax.dtypes.canonicalize_dtype(encoding.dtype)

    def halved(words: Sequence[Array]) -> Array:  # A difference of halves cannot overflow.
        with np.errstate(over="ignore"):  # `_refined` mends that.
            values = jnp.asarray(decode(words, encoding, approximate=True), float_type)
        return values * (-0.5 if encoding.minimise else 0.5)

    halves = halved(words)
    finite = jnp.isfinite(halves)
    top, bottom, (count, nans, infinities) = highest(
        [jnp.where(finite, word, 0) for word in words],
        [jnp.where(finite, ~word, 0) for word in words],
        counting=[finite, jnp.isnan(halves), halves == jnp.inf],
    )
    gap, power = jnp.where(finite, halved(top) - halves, 0), jnp.int32(1)
    widest = jnp.where(count > 0, halved(top) - halved([~word for word in bottom]), 0)
    if halves.dtype.itemsize == 8:
        _, more = jnp.frexp(widest)
        gap, widest = (jnp.ldexp(x, -more).astype(jnp.float32) for x in (gap, widest))
        power += more
    gap, exponent = normalised(gap, jnp.abs(widest))
    # Its sum then shares a kernel with the searches for the best and for a penalty.
    gap = gpu_barrier(jnp.where(finite, gap, -halves.astype(jnp.float32)))
    total = exact_sum(jnp.where(jnp.isfinite(gap), gap, 0))
    mean = Mean(tuple(top), total, jnp.float32(0), exponent + power, count)
    return Spread(gap, mean, nans, infinities)


def _refined(rough: Spread, words: Sequence[Array], encoding: Encoding) -> Spread:
    """The gaps of float64 values, which rounding to float32 would blur under a large offset."""
    high, low = float_bits(words, encoding)
    exponent = (high >> 20 & 0x7FF).astype(jnp.int32)
    finite = exponent < 0x7FF
    largest_exponent = reduce_max(jnp.where(finite, exponent, 0))

    # Each value, relative to the largest, is exactly the sum of these float32 pieces.
    scale = jnp.where((high >= SIGN) != encoding.minimise, -1.0, 1.0).astype(jnp.float32)
    scale *= power_of_two(jnp.clip(exponent - largest_exponent, -127, 0))
    leading = jnp.where(exponent > 0, high & 0xFFFFF | 1 << 20, 0)
    digits = ((leading, 2.0**-20), (low >> 16, 2.0**-36), (low & 0xFFFF, 2.0**-52))
    pieces = [part.astype(jnp.float32) * unit * scale for part, unit in digits]
    if encoding.kind == "python":  # What an integer beyond 2**53 differs from its float by.
        rest = lax.bitcast_convert_type(words[2] ^ SIGN, jnp.int32).astype(jnp.float32)
        pieces.append(rest * power_of_two(jnp.clip(1023 - largest_exponent, -127, 0)))

    best, pieces = best_of([jnp.where(finite, word, 0) for word in words])[1], stored(pieces)
    gap = stored(jnp.where(finite, jnp.abs(sum(piece[best] - piece for piece in pieces)), 0))
    gap = jnp.where(finite, normalised(gap)[0], rough.gap)
    return rough._replace(gap=gap, infinities=reduce_sum(gap == -jnp.inf))
