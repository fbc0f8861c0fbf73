"""From fitness to weights, and from weights to indices, in exact arithmetic."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._fitness.distance import rescaled_values
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.spread import normalised
from jaxga._kernels import (
    MAX_ALL_PAIRS,
    by_batch_size,
    by_platform,
    cumulative,
    exact_divide,
    exact_sum,
    gpu_barrier,
    power_of_two,
    prevent_fma,
    random,
    reduce_max,
    reduce_sum,
)

MAX_POPULATION = 2**20
"""`sus` counts pointers exactly up to this many."""


def sigma_scale(
    fitness: Fitness | Array, *, coefficient: ArrayLike | None = None, cap: ArrayLike | None = None
) -> Array:
    """The weights max(0, 1 + (f - mean) / sd): [n] -> float32[n].

    Equal values all get 1. NaN and -inf get 0, and are left out of the mean and sd.

    Args:
        coefficient: multiplies the sd, so that a larger one selects more weakly. None is 1.
        cap: the largest weight. None sets no limit.

    >>> from jaxga import operators
    >>> operators.sigma_scale([1, 1, 3, 3]).tolist()
    [0.0, 0.0, 2.0, 2.0]
    """
    fitness = fitness if isinstance(fitness, Fitness) else Fitness.of(fitness)
    merit = fitness.merit()
    usable = ~jnp.isnan(merit)
    count = reduce_sum(usable).astype(jnp.float32)
    # Measured from the best, equal values are exactly 0, and so is their spread.
    best = reduce_max(jnp.where(usable, merit, 0)) if fitness.layout.constrained else 1
    gap = jnp.where(usable, best - merit, 0)
    deviation = jnp.where(usable, prevent_fma(exact_sum(gap) / count) - gap, 0)
    spread = jnp.sqrt(exact_sum(deviation * deviation) / count)
    if coefficient is not None:
        spread *= jnp.asarray(coefficient, jnp.float32)
    weights = jnp.where(spread > 0, jnp.maximum(0, 1 + exact_divide(deviation, spread)), 1)
    if cap is not None:
        weights = jnp.minimum(weights, jnp.asarray(cap, jnp.float32))
    return jnp.where(usable, weights, 0)


def proportional_weights(fitness: Fitness) -> Array:
    """float32[n] in proportion to the values. See `ProportionalSelection` for the exceptions."""
    merit = fitness.merit()
    if fitness.encodings[0].minimise:
        raise InputError(
            "ProportionalSelection needs a fitness to maximise. Maximise one such as "
            "1 / (1 + cost), or use jaxga.RouletteSelection()."
        )
    usable = ~jnp.isnan(merit)
    counts = usable & (fitness.violation == 0)
    values = rescaled_values(fitness, counts)
    are_weights = counts.any() & (jnp.isfinite(values) & (values >= 0)).all()
    weights = jnp.where(are_weights, values, jnp.where(usable, merit - jnp.nanmin(merit), 0))
    return jnp.where((weights > 0).any(), weights, usable.astype(jnp.float32))


def sus(
    key: random.Key, weights: Array, count: int, *, shuffle: bool = False, scaled: bool = False
) -> Array:
    """Stochastic universal sampling: float[n] weights -> int32[count] indices.

    Each index comes up its expected number of times, rounded down or up. Weights that are
    negative or not finite count as 0, and if all are 0 they count as equal. The indices ascend,
    unless `shuffle` puts them in a random order, as mating needs. `scaled` says that the weights
    come from `sigma_scale` with its defaults, which spares an accelerator two passes over them.

    >>> from jaxga import operators
    >>> operators.sus(0, [7, 2, 1], 10).tolist()
    [0, 0, 0, 0, 0, 0, 0, 1, 1, 2]
    """
    count = checks.whole("count", count, 1, MAX_POPULATION)
    weights = jnp.asarray(weights, jnp.float32)
    if weights.ndim != 1 or not weights.size:
        raise InputError(
            f"weights must have one value for each genome, not the shape {weights.shape}."
        )
    ends = by_platform(weights, cpu=_wheel, accelerator=_sigma_wheel if scaled else _wheel)
    if not shuffle:
        return _pointers(random.stream_of(key, 0), ends, count)
    spinning, ordering = random.split(key, 2)
    return random.shuffle(ordering, _pointers(spinning, ends, count), len(weights))


def _pointers(stream: random.Stream, ends: Array, count: int) -> Array:
    whole = ends[-1]
    offset = (gpu_barrier(random.uniform(stream, ())) * whole.astype(jnp.float32)).astype(jnp.int32)
    # Pointer j is at (offset + j * whole) / count. To count those before each end without
    # 64 bits, estimate end * count / whole in floats, and mend it by the remainder, which is
    # small enough to survive int32 wrapping.
    quotient = (ends.astype(jnp.float32) * (count / whole.astype(jnp.float32))).astype(jnp.int32)
    remainder = ends * count - quotient * whole - jnp.minimum(offset, whole - 1)
    passed = quotient + sum((remainder > k * whole).astype(jnp.int32) for k in (-1, 0, 1)) - 1

    def by_tally(passed: Array) -> Array:
        return cumulative(lax.add, 0, jnp.zeros(count, jnp.int32).at[passed].add(1, mode="drop"))

    def by_pairs(passed: Array) -> Array:
        is_before = passed[:, None] <= lax.iota(jnp.int32, count)[None]
        # Without the barrier, a GPU may add these up again for each word of each child.
        return gpu_barrier(is_before.sum(0, dtype=jnp.int32))

    if max(count, len(ends)) > MAX_ALL_PAIRS:
        return by_tally(passed)
    on_gpu = by_batch_size(by_pairs, by_tally, count * len(ends))
    return by_platform(passed, cpu=by_tally, accelerator=on_gpu, tpu=by_tally)


def roulette(stream: random.Stream, weights: Array, count: int) -> Array:
    """`count` independent indices, each with a probability in proportion to its weight."""
    ends = _wheel(weights)
    spins = (random.uniform(stream, (count,)) * ends[-1].astype(jnp.float32)).astype(jnp.int32)
    spins = jnp.minimum(spins, ends[-1] - 1)
    return by_platform(
        cpu=lambda: jnp.searchsorted(ends, spins, side="right"),
        accelerator=lambda: jnp.searchsorted(ends, spins, side="right", method="scan_unrolled"),
    ).astype(jnp.int32)


def _wheel(weights: Array) -> Array:
    """Cumulative whole-number weights, with a total between 2**27 and 2**29.

    Scaling by powers of two keeps small whole-number weights in exact proportion.
    """
    weights = jnp.where(jnp.isfinite(weights) & (weights > 0), weights, 0)
    weights, exponent = normalised(weights)
    weights = jnp.where(exponent > -126, weights, 0.5)  # Only zeros have the lowest exponent.
    width = 30 - len(weights).bit_length()
    rough = reduce_sum(jnp.ceil(weights * 2.0**width))
    scale = power_of_two(width + lax.clz(rough) - 3)
    return cumulative(lax.add, 0, (weights * scale).astype(jnp.int32))


def _sigma_wheel(weights: Array) -> Array:
    """The same for sigma-scaled weights. Their mean is under 2, so their scale is known."""
    unit = 2 ** (28 - len(weights).bit_length())
    ends = cumulative(lax.add, 0, (weights * unit).astype(jnp.int32))
    return jnp.where(ends[-1] > 0, ends, unit * (1 + lax.iota(jnp.int32, len(weights))))
