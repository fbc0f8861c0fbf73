"""The rule behind `tolerance`: a trial has converged if a whole window brought too little."""

import jax.numpy as jnp
from jax import Array

from jaxga._common.integers import ceil_div
from jaxga._fitness.distance import distance
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga._kernels import exact_sum
from jaxga.algorithms._state import State


def window(state: State) -> int:
    """50 generations, or as many as make 100 evaluations for each locus if that is more."""
    return min(max(50, ceil_div(100 * state.length, len(state.population))), 2**30)


def has_gained(before: Array, after: Array, layout: Layout, tolerance: Array) -> Array:
    """Compare the rows of the best genome, or of the front, at the two ends of a window."""
    old, new = (Fitness(rows, Layout(layout.encodings, True)) for rows in (before, after))
    was, now = before[:, 0].max(), after[:, 0].max()
    tolerance = jnp.asarray(tolerance, jnp.float32)
    if len(layout.encodings) == 1:
        has_moved = (new > old)[0] & ~(distance(new, old)[0] <= tolerance)
    else:
        has_moved = _advance(old, new) > tolerance
    less_violation = old.violation[before[:, 0].argmax()] - new.violation[after[:, 0].argmax()]
    is_nearer = (now > was) & ((now == FEASIBLE) | ~(less_violation <= tolerance))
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
