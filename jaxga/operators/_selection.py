"""Selection: a key and scores give the indices of parents, in random order."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxga._base.checks import InputError
from jaxga._bits import random, rounded
from jaxga._core.batching import trial_by_trial
from jaxga._core.node import Node, Rate, rate, static
from jaxga._core.scores import Scores, beats, best_first, rank_sums
from jaxga.operators._sampling import pointers, roulette, sigma_weights


class Selection(Node):
    """The base of the selection operators."""

    def _select(self, stream: random.Stream, scores: Scores, count: int) -> Array:
        raise NotImplementedError


class SUSSelection(Selection):
    """The paper's selection: sigma scaling, then stochastic universal sampling."""

    def _select(self, stream: random.Stream, scores: Scores, count: int) -> Array:
        return _sample_evenly(stream, sigma_weights(scores.merit()), count)


class RouletteSelection(Selection):
    """Independent spins of a wheel of sigma-scaled weights, so the sign of fitness is free."""

    def _select(self, stream: random.Stream, scores: Scores, count: int) -> Array:
        return roulette(stream, sigma_weights(scores.merit()), count)


class TournamentSelection(Selection):
    """Each parent is the best of `size` genomes, drawn with replacement."""

    size: int = static(default=2)

    def __post_init__(self) -> None:
        self._check_whole("size", 1, 1024)

    def _select(self, stream: random.Stream, scores: Scores, count: int) -> Array:
        entrants = random.integers(stream, (self.size, count), len(scores.gap))
        while len(entrants) > 1:  # A knockout. With an odd number, one entrant plays twice.
            half = -(-len(entrants) // 2)
            first, second = entrants[:half], entrants[-half:]
            upset = beats([k[second] for k in scores.keys], [k[first] for k in scores.keys])
            entrants = jnp.where(upset, second, first)
        return entrants[0]


class RankSelection(Selection):
    """Linear ranking, sampled by SUS. Tied genomes share their mean rank.

    Args:
        pressure: from 0 to 1. The best genome expects 1 + pressure children, and the worst
            1 - pressure.
    """

    pressure: Rate = rate(default=1.0)

    def _select(self, stream: random.Stream, scores: Scores, count: int) -> Array:
        middle = max(len(scores.gap) - 1, 1)
        lead = (rank_sums(scores.keys) - middle).astype(jnp.float32)
        return _sample_evenly(stream, middle + rounded(lead * jnp.asarray(self.pressure)), count)


class TruncationSelection(Selection):
    """The best `fraction` of the population, at least one genome, breed equally."""

    fraction: Rate = rate(default=0.5)

    def _select(self, stream: random.Stream, scores: Scores, count: int) -> Array:
        draw_stream, tie_stream = random.split(stream, 2)
        chosen = truncate(tie_stream, scores, self.fraction)
        return _sample_evenly(draw_stream, chosen.astype(jnp.float32), count)


def truncate(stream: random.Stream, scores: Scores, fraction: Any) -> Array:
    """bool[n]: the best `fraction` of the genomes, to the nearest whole one. Ties fall by lot."""
    n = len(scores.gap)
    order = best_first([*scores.keys, random.words(stream, (n,))], n)
    kept = lax.iota(jnp.float32, n) < jnp.maximum(jnp.round(jnp.float32(n) * fraction), 1)
    return jnp.zeros(n, bool).at[order].set(kept, unique_indices=True)


def select(
    selection: Selection | Callable[..., Any], stream: random.Stream, scores: Scores, count: int
) -> Array:
    """int32[count] parents, from one of our operators or from `f(key, merit, count)`."""
    if isinstance(selection, Selection):
        return selection._select(stream, scores, count)
    draw_stream, order_stream = random.split(stream, 2)
    merit = jnp.nan_to_num(scores.merit(), nan=0.0)
    call = trial_by_trial(lambda k, m: jnp.asarray(selection(random.typed(k), m, count)))
    parents = call(random.keys(draw_stream, ()), merit)
    if parents.shape != (count,) or not jnp.issubdtype(parents.dtype, jnp.integer):
        raise InputError(
            f"selection must return {count} integer indices, not {parents.dtype}{parents.shape}."
        )
    indices = lax.iota(jnp.int32, len(merit))[parents]
    return random.shuffle(order_stream, indices, len(merit))


def _sample_evenly(stream: random.Stream, weights: Array, count: int) -> Array:
    pointer_stream, order_stream = random.split(stream, 2)
    return random.shuffle(order_stream, pointers(pointer_stream, weights, count), len(weights))
