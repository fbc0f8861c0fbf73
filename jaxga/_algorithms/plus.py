"""The (mu + lambda) evolutionary algorithm."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga._algorithms.base import Algorithm, State, check_mutation
from jaxga._bits import random
from jaxga._core.codec import RANK_WORDS
from jaxga._core.node import Rate, rate, static
from jaxga._core.scores import Scores, best_first
from jaxga.operators._mutation import BitFlipMutation, Mutation, mutate
from jaxga.operators._sampling import MAX_POPULATION


class MuPlusLambda(Algorithm):
    """Mutate random parents, and keep the best of parents and children. A child wins a tie.

    The defaults are the (1+1) EA, and `mutation=jaxga.SingleFlipMutation()` makes that
    single-flip local search. Results describe the children, which are what is evaluated.
    A parent keeps its score, so under noise a lucky one stays: use the SGA there.

    Args:
        population_size: lambda, the children in each generation.
        parents: mu, the survivors.
        mutation_rate: the chance that a bit flips, or an optax schedule. None is 1 / length.
        mutation: an operator, or a function `f(key, genome, rate) -> genome`.
    """

    population_size: int = static(default=1)
    parents: int = static(default=1)
    mutation_rate: Rate | None = rate(default=None)
    mutation: Mutation | Callable[..., Any] = BitFlipMutation()

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole("parents", 1, MAX_POPULATION)
        check_mutation(self.mutation, self.mutation_rate)

    def _memory(self, population: Array, length: int) -> dict[str, Any]:
        # Until mu genomes have been evaluated, copies of the first ones stand in, ranked last.
        stand_ins = population[jnp.arange(self.parents) % self.population_size]
        return {"parents": stand_ins, "ranks": jnp.zeros((self.parents, RANK_WORDS), jnp.uint32)}

    def _breed(self, stream: random.Stream, state: State, scores: Scores) -> tuple[Array, Any, Any]:
        pick_stream, mutate_stream = random.split(stream, 2)
        genomes = jnp.concatenate([state.population, state.memory["parents"]])
        ranks = jnp.concatenate([scores.ranks(), state.memory["ranks"]])
        survivors = best_first(list(ranks.T[: 1 + len(scores.words)]), self.parents)
        parents = genomes[survivors]

        picks = random.integers(pick_stream, (self.population_size,), self.parents)
        children = mutate(
            self.mutation, mutate_stream, parents[picks], state.length, self.mutation_rate
        )
        return children, {"parents": parents, "ranks": ranks[survivors]}, 0
