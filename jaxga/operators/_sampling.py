"""From fitness to weights, and from weights to indices, in exact arithmetic."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxga._base import checks
from jaxga._bits import divided, exact_sum, largest, power_of_two, random, running, total
from jaxga._core.scores import normalised
from jaxga._core.scoring import score

MAX_POPULATION = 2**20
"""`sus` counts pointers exactly up to this many."""


def sigma_scale(fitness: Any) -> Array:
    """The weights max(0, 1 + (f - mean) / sd): [n] -> float32[n].

    Equal values all get 1. NaN and -inf get 0, and are left out of the mean and sd.

    >>> from jaxga import operators
    >>> operators.sigma_scale([1, 1, 3, 3]).tolist()
    [0.0, 0.0, 2.0, 2.0]
    """
    return sigma_weights(score(fitness).merit())


def sigma_weights(merit: Array) -> Array:
    """Sigma scaling of values from 0 to 1, with NaN for those that get no weight."""
    usable = ~jnp.isnan(merit)
    count = total(usable).astype(jnp.float32)
    # Measured from the best, equal values are exactly 0, and so is their spread.
    gap = jnp.where(usable, largest(jnp.where(usable, merit, 0)) - merit, 0)
    deviation = jnp.where(usable, exact_sum(gap) / count - gap, 0)
    spread = jnp.sqrt(exact_sum(deviation * deviation) / count)
    weights = jnp.where(spread > 0, jnp.maximum(0, 1 + divided(deviation, spread)), 1)
    return jnp.where(usable, weights, 0)


def sus(key: random.Key, weights: Any, count: int) -> Array:
    """Stochastic universal sampling: float[n] weights -> int32[count] indices, ascending.

    Each index comes up its expected number of times, rounded down or up. Weights that are
    negative or not finite count as 0, and if all are 0 they count as equal.

    >>> from jaxga import operators
    >>> operators.sus(0, [7, 2, 1], 10).tolist()
    [0, 0, 0, 0, 0, 0, 0, 1, 1, 2]
    """
    count = checks.whole("count", count, 1, MAX_POPULATION)
    return pointers(random.Stream(random.raw(key)), jnp.asarray(weights, jnp.float32), count)


def pointers(stream: random.Stream, weights: Array, count: int) -> Array:
    """`sus`, on a stream."""
    ends = _wheel(weights)
    whole = ends[-1]
    offset = (random.uniform(stream, ()) * whole.astype(jnp.float32)).astype(jnp.int32)
    # Pointer j is at (offset + j * whole) / count. To count those before each end without
    # 64 bits, estimate end * count / whole in floats, and mend it by the remainder, which is
    # small enough to survive int32 wrapping.
    quotient = (ends.astype(jnp.float32) * (count / whole.astype(jnp.float32))).astype(jnp.int32)
    remainder = ends * count - quotient * whole - jnp.minimum(offset, whole - 1)
    passed = quotient + sum((remainder > k * whole).astype(jnp.int32) for k in (-1, 0, 1)) - 1
    starts = jnp.zeros(count, jnp.int32).at[passed].add(1, mode="drop")
    return running(lax.add, 0, starts)


def roulette(stream: random.Stream, weights: Array, count: int) -> Array:
    """`count` independent indices, each with a probability in proportion to its weight."""
    ends = _wheel(weights)
    spins = (random.uniform(stream, (count,)) * ends[-1].astype(jnp.float32)).astype(jnp.int32)
    spins = jnp.minimum(spins, ends[-1] - 1)
    return jnp.searchsorted(ends, spins, side="right").astype(jnp.int32)


def _wheel(weights: Array) -> Array:
    """Cumulative whole-number weights, with a total between 2**27 and 2**29.

    Scaling by powers of two keeps small whole-number weights in exact proportion.
    """
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 0)
    weights, exponent = normalised(weights)
    weights = jnp.where(exponent > -126, weights, 0.5)  # Only zeros have the lowest exponent.
    width = 30 - len(weights).bit_length()
    rough = total(jnp.ceil(weights * 2.0**width))
    scale = power_of_two(width + lax.clz(rough) - 3)
    return running(lax.add, 0, (weights * scale).astype(jnp.int32))
