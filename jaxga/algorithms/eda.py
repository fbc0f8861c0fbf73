"""Estimation-of-distribution algorithms: a probability of 1 for each locus, learnt by sampling."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels
from jaxga._common.checks import Unchecked
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import rank_sums
from jaxga._kernels import count_ones, prevent_fma, random
from jaxga._tracing.node import check_whole, rate, static
from jaxga.algorithms._optimisers import Optimiser, check_optimiser, descend
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators._selection import truncate
from jaxga.spaces import Bits, Packed
from jaxga.typing import PyTree, Rate


class PBIL(Algorithm, trusted=True):
    """Population-based incremental learning. With `learning_rate=1` it is UMDA.

    Args:
        population_size: the genomes sampled in each generation.
        learning_rate: how far the probabilities move to the frequencies of the selected genomes.
        fraction: the share of the population that is selected.
        margin: how near a probability may come to 0 or 1. None is 1 / length, at most 1/4.

    >>> import jaxga
    >>> int(jaxga.run(jaxga.PBIL(), jaxga.problems.onemax(30), target=30).best_genome_fitness[0])
    30
    """

    learning_rate: Rate = rate(default=0.1)
    fraction: Rate = rate(default=0.25)
    margin: Rate | None = rate(default=None, high=0.5)

    spaces = (Bits,)
    exact_on_bits = True

    def start(self, state: State) -> PyTree:
        return {"probabilities": jnp.full(state.length, 0.5, jnp.float32)}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        tie_stream, sample_stream = random.split(key, 2)
        chosen = truncate(tie_stream, fitness, jnp.asarray(self.fraction))
        ones = count_ones(jnp.where(chosen[:, None], state.population, 0), state.length)
        share = 1 / chosen.sum(dtype=jnp.int32).astype(jnp.float32)
        old = state.memory["probabilities"]
        step = (prevent_fma(ones.astype(jnp.float32) * share) - old) * jnp.asarray(
            self.learning_rate
        )
        probabilities = _within(old + prevent_fma(step), self.margin)
        population = _kernels.bernoulli_columns(sample_stream, probabilities, self.population_size)
        return Packed(population, state.space), {"probabilities": probabilities}


class NaturalGradientEDA(Algorithm, trusted=True):
    """Natural-gradient ascent on the probabilities, by any optax optimiser.

    The natural gradient of the expected utility is the mean of u * (genome - probabilities).
    The utility u rises evenly with rank from -1 to 1, so the scale of fitness does not matter.

    Args:
        population_size: the genomes sampled in each generation, from 2 to 65,536.
        optimiser: such as `optax.adam(0.02)`. None is plain gradient ascent.
        learning_rate: multiplies the optimiser's steps. Unlike its own rate, this can be swept.
        margin: how near a probability may come to 0 or 1. None is 1 / length, at most 1/4.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.NaturalGradientEDA(), jaxga.problems.onemax(30), target=30)
    >>> int(results.best_genome_fitness[0])
    30
    """

    optimiser: Optimiser | None = static(default=None)
    learning_rate: Rate = rate(default=1.0, high=1000.0)
    margin: Rate | None = rate(default=None, high=0.5)

    spaces = (Bits,)
    exact_on_bits = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole(self, "population_size", 2, 2**16)  # The utilities must sum within int32.
        check_optimiser(self.optimiser)

    def start(self, state: State) -> PyTree:
        probabilities = jnp.full(state.length, 0.5, jnp.float32)
        inner = self.optimiser.init(probabilities) if self.optimiser else ()
        return {"probabilities": probabilities, "optimiser": inner}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, old, inner = self.population_size, state.memory["probabilities"], ()
        # The utilities sum to 0, so the probabilities drop out of the gradient.
        utilities = lax.bitcast_convert_type(rank_sums(fitness.rank) - (n - 1), jnp.uint32)
        sums = _kernels.weigh_columns(state.population, utilities).T.reshape(-1)[: state.length]
        step = lax.bitcast_convert_type(sums, jnp.int32).astype(jnp.float32) / (n * (n - 1))
        step = prevent_fma(step)
        if self.optimiser:
            step, inner = descend(self.optimiser, -step, state.memory["optimiser"], old)
        step = prevent_fma(step).astype(jnp.float32) * jnp.asarray(self.learning_rate)
        probabilities = _within(old + prevent_fma(step), self.margin)
        population = _kernels.bernoulli_columns(random.stream_of(key), probabilities, n)
        return Packed(population, state.space), {"probabilities": probabilities, "optimiser": inner}


def _within(probabilities: Array, margin: Unchecked) -> Array:
    margin = min(1 / len(probabilities), 0.25) if margin is None else margin
    return jnp.clip(probabilities, margin, 1 - margin)
