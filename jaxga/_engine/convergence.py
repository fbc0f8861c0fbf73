"""The rule behind `tolerance`.

A trial has converged if a whole window of generations improved its best by too little, and its
population is no longer closing in on that best.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common.integers import ceil_div
from jaxga._fitness.distance import distance
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga._kernels import exact_sum
from jaxga.algorithms._state import State
from jaxga.typing import Values

_MIN_RECORDS = 3
"""A population is closing in if its median sets so many records in the second half of a window.
One that only fluctuates sets fewer than one on average."""

_NEARER = 1e-3
"""A violation has its own units. Whatever the tolerance, losing this share of it is a gain."""


class Tolerance(NamedTuple):
    """`mantissa * 2**exponent`, which may lie beyond the range of float32."""

    mantissa: Values
    exponent: Values

    @classmethod
    def of(cls, value: float) -> "Tolerance":
        """From a number. With 0, any gain counts."""
        mantissa, exponent = math.frexp(value) if value else (0, -1100)
        return cls(np.array(mantissa, np.float32), np.array(exponent, np.int32))

    @property
    def rounded(self) -> Array:
        """As a float32."""
        return jnp.ldexp(self.mantissa, self.exponent)


class Trend(NamedTuple):
    """How the populations have moved, for one objective.

    Attributes:
        median: the row of the best median fitness that a generation has had.
        median_records: how often that has improved in the second half of this window.
    """

    median: Array
    median_records: Array


def window(state: State) -> int:
    """50 generations, or as many as make 100 evaluations for each locus if that is more."""
    return min(max(50, ceil_div(100 * state.length, len(state.population))), 2**30)


def next_trend(
    trend: Trend, state: State, fitness: Fitness, tolerance: Tolerance, active: Array | None
) -> Trend:
    """The trend after the generation of this state."""
    now, size, layout = state.generation, window(state), fitness.layout
    middle = (len(fitness) if active is None else active) // 2
    median = fitness[fitness.order()[middle]].rows[: layout.ranked]
    # Generation 0 may be copies of the user's start, and says nothing of the search.
    is_record = (now > 0) & has_gained(trend.median[None], median[None], layout, tolerance)
    records = trend.median_records + is_record.astype(jnp.int32)
    return Trend(
        jnp.where(is_record, median, trend.median),
        jnp.where((now - 1) % size < size // 2, 0, records),
    )


def is_closing_in(trend: Trend, best: Array, layout: Layout, tolerance: Tolerance) -> Array:
    """Whether the populations still improve, and have yet to come near the best."""
    lags = has_gained(trend.median[None], best[None], layout, tolerance)
    return lags & (trend.median_records >= _MIN_RECORDS)


def has_gained(before: Array, after: Array, layout: Layout, tolerance: Tolerance) -> Array:
    """Whether the rows of one genome, or of a front, are better by more than the tolerance."""
    old, new = (Fitness(rows, Layout(layout.encodings, True)) for rows in (before, after))
    was, now = before[:, 0].max(), after[:, 0].max()
    if len(layout.encodings) == 1:
        gain = distance(new, old, jnp.asarray(tolerance.exponent))[0]
        has_moved = (new > old)[0] & ~(gain <= tolerance.mantissa)
    else:
        has_moved = _advance(old, new) > tolerance.rounded
    far, near = old.violation[before[:, 0].argmax()], new.violation[after[:, 0].argmax()]
    is_little = far - near <= jnp.minimum(tolerance.rounded, _NEARER * near)
    is_nearer = (now > was) & ((now == FEASIBLE) | ~is_little)
    return jnp.where(was == FEASIBLE, has_moved, is_nearer)


def _advance(old: Fitness, new: Fitness) -> Array:
    """How far the old front lies behind the new, less how far the new lies behind the old.

    A front that only trades some members for others as good is as often behind as ahead.
    """
    both, n = Fitness.concatenate([old, new]), len(old)
    gaps = jnp.stack([each.spread.gap for each in both.objectives], -1)
    counts = (both.rows[:, 0] == FEASIBLE) & jnp.isfinite(gaps).all(-1)
    low, high = (jnp.where(counts[:, None], sign * gaps, jnp.inf).min(0) * sign for sign in (1, -1))
    points = jnp.where((high > low)[None], (gaps - low[None]) / (high - low)[None], 0)

    def behind(lagging: slice, leading: slice) -> Array:
        """The mean over the leading genomes of how far the nearest lagging one is worse."""
        worse = (points[lagging][None] - points[leading][:, None]).max(-1)
        least = jnp.where(counts[lagging][None], worse, 1).min(1).clip(0, 1)
        members = jnp.maximum(counts[leading].sum(), 1).astype(jnp.float32)
        return exact_sum(jnp.where(counts[leading], least, 0) / 2) * 2 / members

    return behind(slice(n), slice(n, None)) - behind(slice(n, None), slice(n))
