"""Estimation-of-distribution algorithms: a probability of 1 for each locus, learnt by sampling."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga import _bits
from jaxga._algorithms.base import Algorithm, State
from jaxga._base.checks import InputError
from jaxga._bits import random, rounded
from jaxga._core.batching import trial_by_trial
from jaxga._core.node import Rate, rate, static
from jaxga._core.problem import count_ones
from jaxga._core.scores import Scores, rank_sums
from jaxga.operators._selection import truncate


class PBIL(Algorithm):
    """Population-based incremental learning. With `learning_rate=1` it is UMDA.

    Args:
        population_size: the genomes sampled in each generation.
        learning_rate: how far the probabilities move to the frequencies of the selected genomes.
        fraction: the share of the population that is selected.
        margin: how near a probability may come to 0 or 1. None is 1 / length, at most 1/4.
    """

    learning_rate: Rate = rate(default=0.1)
    fraction: Rate = rate(default=0.25)
    margin: Rate | None = rate(default=None, high=0.5)

    def _memory(self, population: Array, length: int) -> dict[str, Any]:
        return {"probabilities": jnp.full(length, 0.5, jnp.float32)}

    def _breed(self, stream: random.Stream, state: State, scores: Scores) -> tuple[Array, Any, Any]:
        tie_stream, sample_stream = random.split(stream, 2)
        chosen = truncate(tie_stream, scores, self.fraction)
        ones = count_ones(jnp.where(chosen[:, None], state.population, 0), state.length)
        share = 1 / chosen.sum(dtype=jnp.int32).astype(jnp.float32)
        old = state.memory["probabilities"]
        step = (rounded(ones.astype(jnp.float32) * share) - old) * jnp.asarray(self.learning_rate)
        probabilities = _within(old + rounded(step), self.margin)
        population = _bits.bernoulli_columns(sample_stream, probabilities, self.population_size)
        return population, {"probabilities": probabilities}, 0


class NaturalGradientEDA(Algorithm):
    """Natural-gradient ascent on the probabilities, by any optax optimiser.

    The natural gradient of the expected utility is the mean of u * (genome - probabilities).
    The utility u rises evenly with rank from -1 to 1, so the scale of fitness does not matter.

    Args:
        population_size: the genomes sampled in each generation, from 2 to 65,536.
        optimiser: such as `optax.adam(0.02)`. None is plain gradient ascent.
        learning_rate: multiplies the optimiser's steps. Unlike its own rate, this can be swept.
        margin: how near a probability may come to 0 or 1. None is 1 / length, at most 1/4.
    """

    optimiser: Any = static(default=None)
    learning_rate: Rate = rate(default=1.0, high=1000.0)
    margin: Rate | None = rate(default=None, high=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole("population_size", 2, 2**16)  # The utilities must sum within int32.
        if self.optimiser is not None and not callable(getattr(self.optimiser, "init", None)):
            raise InputError(
                f"optimiser must be from optax, such as optax.adam(0.02), not {self.optimiser!r}."
            )

    def _memory(self, population: Array, length: int) -> dict[str, Any]:
        probabilities = jnp.full(length, 0.5, jnp.float32)
        inner = self.optimiser.init(probabilities) if self.optimiser else ()
        return {"probabilities": probabilities, "optimiser": inner}

    def _breed(self, stream: random.Stream, state: State, scores: Scores) -> tuple[Array, Any, Any]:
        n, old, inner = self.population_size, state.memory["probabilities"], ()
        # The utilities sum to 0, so the probabilities drop out of the gradient.
        utilities = lax.bitcast_convert_type(rank_sums(scores.keys) - (n - 1), jnp.uint32)
        sums = _bits.weigh_columns(state.population, utilities).T.reshape(-1)[: state.length]
        step = lax.bitcast_convert_type(sums, jnp.int32).astype(jnp.float32) / (n * (n - 1))
        step = rounded(step)
        if self.optimiser:
            before = state.memory["optimiser"]
            step, inner = trial_by_trial(self.optimiser.update)(-step, before, old)
            inner = jax.tree.map(lambda new, was: new.astype(was.dtype), inner, before)
        step = rounded(step).astype(jnp.float32) * jnp.asarray(self.learning_rate)
        probabilities = _within(old + rounded(step), self.margin)
        population = _bits.bernoulli_columns(stream, probabilities, n)
        return population, {"probabilities": probabilities, "optimiser": inner}, 0


def _within(probabilities: Array, margin: Any) -> Array:
    margin = min(1 / len(probabilities), 0.25) if margin is None else margin
    return jnp.clip(probabilities, margin, 1 - margin)
