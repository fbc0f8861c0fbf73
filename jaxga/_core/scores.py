"""The scores of a population, in the one form that algorithms see, whatever the fitness type."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._base.checks import InputError
from jaxga._bits import exact_sum, largest, total
from jaxga._core.codec import FEASIBLE, RANK_WORDS, WIDTHS, Codec
from jaxga._core.node import Node, is_traced, static

SIGN = np.uint32(1 << 31)


class Mean(Node):
    """The mean of the finite values, in parts that lose nothing without 64-bit types.

    It is `top`, less (total + rest) * 2**exponent / count.
    """

    top: tuple[Array, ...]
    total: Array
    rest: Array
    exponent: Array
    count: Array

    def value(self, codec: Codec) -> Any:
        """float64 on the host, or float32 while tracing."""
        sign = 1 if codec.minimise else -1
        if is_traced(self):
            gap = jnp.ldexp(self.total / self.count.astype(jnp.float32), self.exponent)
            return decode(self.top, codec, approximate=True).astype(jnp.float32) + sign * gap
        with np.errstate(all="ignore"):
            top = codec.decode([np.asarray(word) for word in self.top]).astype(np.float64)
            total = np.asarray(self.total, np.float64) + np.asarray(self.rest)
            half = np.ldexp(total / np.asarray(self.count), np.asarray(self.exponent) - 1)
            return (top / 2 + sign * half) * 2  # Halves, as the gap may exceed the float range.


class Scores(Node):
    """Exact ranks for comparing genomes, and scaled gaps for weighing them.

    Attributes:
        words: the values as `Codec` words, each uint32[n].
        gap: float32[n], how far each value is from the best finite one, scaled into [0, 1).
            It is NaN for NaN, and infinite for an infinite value.
        feasibility: uint32[n] feasibility words, or None without constraints.
    """

    words: tuple[Array, ...]
    gap: Array
    mean: Mean
    feasibility: Array | None
    codec: Codec = static()

    @property
    def keys(self) -> tuple[Array, ...]:
        """The words to compare, in order."""
        return self.words if self.feasibility is None else (self.feasibility, *self.words)

    def ranks(self) -> Array:
        """uint32[n, 4]: the keys, padded to a shape that suits every problem."""
        zeros = jnp.zeros_like(self.words[0])
        feasibility = ~zeros if self.feasibility is None else self.feasibility
        return jnp.stack([feasibility, *self.words, zeros, zeros][:RANK_WORDS], -1)

    def constrained(self, violation: Any) -> "Scores":
        """Rank by `violation` first, where 0 or less is feasible and NaN is worst."""
        if isinstance(violation, np.ndarray):  # A tiny float64 must not round to feasible.
            info = np.finfo(np.float32)
            exact = violation.astype(np.float64)
            violation = np.where(exact > 0, np.clip(exact, info.tiny, info.max), exact.clip(0))
        violation = jnp.asarray(violation).astype(jnp.float32)
        violation = jnp.where(jnp.isnan(violation), jnp.inf, violation)
        bits = lax.bitcast_convert_type(jnp.where(violation > 0, violation, 0), jnp.uint32)
        return self._replace(feasibility=jnp.where(jnp.isnan(self.gap), 0, ~bits))

    def violation(self) -> Array:
        """float32[n]: 0 for a feasible genome."""
        if self.feasibility is None:
            return jnp.zeros_like(self.gap)
        return lax.bitcast_convert_type(~self.feasibility, jnp.float32)

    def merit(self) -> Array:
        """float32[n] from 0 to 1 that rises with fitness, or NaN for a genome that must not breed.

        Infeasible genomes lie below all feasible ones, spaced by their violation.
        """
        allowed = jnp.ones(self.gap.shape, bool)
        if self.feasibility is not None:
            allowed = self.feasibility == FEASIBLE
        infinite = allowed & (self.gap == -jnp.inf)
        usable = jnp.isfinite(self.gap) | (self.gap == -jnp.inf)
        gap = jnp.where(largest(infinite), 1 - infinite.astype(jnp.float32), self.gap)
        if self.feasibility is not None:
            gap, _ = normalised(jnp.where(allowed & usable, gap, 0))
            violation = self.violation()
            usable &= jnp.isfinite(violation)
            excess, _ = normalised(jnp.where(usable, violation, 0))
            gap = jnp.where(allowed, gap, 1 + excess) / 2
        return jnp.where(usable, 1 - gap, jnp.nan)


def normalised(values: Array) -> tuple[Array, Array]:
    """Scale finite float32[n] >= 0 exactly, so that the largest is in [1/2, 1).

    Returns the values and the power of two that they were divided by.
    """
    bits = lax.bitcast_convert_type(values, jnp.int32)
    exponent = (largest(bits) >> 23) - 126
    scaled = jnp.where((bits >> 23) > jnp.maximum(exponent, 0), bits - (exponent << 23), 0)
    return lax.bitcast_convert_type(scaled, jnp.float32), exponent


def best_index(keys: Sequence[Array]) -> Array:
    """The first genome that no other beats."""

    def better(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, ...]:
        ahead = beats(first, second)
        return tuple(jnp.where(ahead, a, b) for a, b in zip(first, second, strict=True))

    ranked = (*keys, ~lax.iota(jnp.uint32, len(keys[0])))
    return (~lax.reduce(ranked, (np.uint32(0),) * len(ranked), better, (0,))[-1]).astype(jnp.int32)


def best_first(keys: Sequence[Array], count: int) -> Array:
    """int32[count]: the best genomes in order, with ties in their old order."""
    if count == 1:
        return best_index(keys)[None]
    indices = lax.iota(jnp.int32, len(keys[0]))
    return lax.sort((*(~key for key in keys), indices), num_keys=len(keys))[-1][:count]


def beats(first: Sequence[Array] | Array, second: Sequence[Array] | Array) -> Array:
    """Whether the keys `first` are strictly better than the keys `second`."""
    ahead = first[-1] > second[-1]
    for word in reversed(range(len(first) - 1)):
        ahead = (first[word] > second[word]) | ((first[word] == second[word]) & ahead)
    return ahead


def rank_sums(keys: Sequence[Array]) -> Array:
    """int32[n]: twice each genome's rank from 0 (the worst), with ties sharing their mean."""
    n = len(keys[0])
    places = lax.iota(jnp.int32, n)
    *ordered, order = lax.sort((*keys, places), num_keys=len(keys))
    rises = beats([key[1:] for key in ordered], [key[:-1] for key in ordered])
    first = lax.cummax(jnp.where(jnp.pad(rises, (1, 0)), places, 0))
    last = lax.cummin(jnp.where(jnp.pad(rises, (0, 1)), places, n - 1), reverse=True)
    return jnp.zeros(n, jnp.int32).at[order].set(first + last, unique_indices=True)


def decode(words: Sequence[Any], codec: Codec, approximate: bool = False) -> Any:
    """Values from their words: a JAX array, or NumPy where JAX lacks the type.

    While tracing, such values become float32 if `approximate`, and are an error if not.
    """
    dtype = np.dtype("float64" if codec.kind == "python" else codec.kind)
    native = jax.dtypes.canonicalize_dtype(dtype) == dtype
    if not is_traced(words) and (not native or codec.kind == "python"):
        return codec.decode([np.asarray(word) for word in words])[()]
    high, *others = (~word if codec.minimise else word for word in words[: WIDTHS[codec.kind]])
    negative = high < SIGN
    low = others[0] if others else jnp.zeros_like(high)
    if dtype.kind == "f":
        high, low = jnp.where(negative, ~high, high ^ SIGN), jnp.where(negative, ~low, low)
    elif dtype.kind == "i":
        high ^= SIGN
    if dtype.itemsize == 4:
        return lax.bitcast_convert_type(high, dtype)
    if native:
        return lax.bitcast_convert_type(jnp.stack([low, high], -1), dtype)
    if not approximate:
        raise InputError(
            "This fitness needs 64 bits, which JAX has turned off. Call this outside jit, "
            "use the algorithm's step, or set jax_enable_x64."
        )
    if dtype.kind == "f":
        exponent = ((high >> 20) & 0x7FF).astype(jnp.int32)
        digits = ((high << 12 >> 9) | (low >> 29)).astype(jnp.float32)
        size = jnp.ldexp(1 + digits * 2.0**-23, exponent - 1023)
        size = jnp.where((exponent == 0x7FF) & (digits > 0), jnp.nan, size)
        return jnp.where(negative, -size, size)
    # Split the two's complement so that a small negative number does not cancel away.
    flip = jnp.where(negative & (dtype.kind == "i"), np.uint32(0xFFFFFFFF), np.uint32(0))
    size = (high ^ flip).astype(jnp.float32) * 2.0**32 + (low ^ flip).astype(jnp.float32)
    return jnp.where(flip > 0, -size - 1, size)


def assemble(words: Sequence[Array], gap: Array, top: Array, power: Any, codec: Codec) -> Scores:
    """Make scores from words, gaps in units of 2**power, and the index of the best finite value."""
    finite = jnp.isfinite(gap)
    scaled, exponent = normalised(jnp.where(finite, gap, 0))
    mean = Mean(
        top=tuple(word[top] for word in words),
        total=exact_sum(scaled),
        rest=jnp.float32(0),
        exponent=exponent + power,
        count=total(finite),
    )
    return Scores(tuple(words), jnp.where(finite, scaled, gap), mean, None, codec)
