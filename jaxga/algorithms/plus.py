"""The (mu + lambda) and the (mu, lambda) evolutionary algorithms."""

import jax.numpy as jnp
from jax import Array

from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import rate, static
from jaxga.algorithms._ancestry import Ancestry
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import MutationLike, check, fittest, mutate, split
from jaxga.operators._sampling import MAX_POPULATION
from jaxga.spaces import Packed
from jaxga.typing import PyTree, Rate


class MuPlusLambda(Algorithm, trusted=True):
    """Mutate random parents, and keep the best of parents and children. A child wins a tie.

    The defaults are the (1+1) EA, and `mutation=jaxga.SingleFlipMutation()` makes that
    single-flip local search. Results describe the children, which are what is evaluated.
    A parent keeps its score, so under noise a lucky one stays: use the SGA there.

    Args:
        population_size: lambda, the children in each generation.
        parents: mu, the survivors.
        mutation_rate: the chance that a locus mutates, or an optax schedule. None is 1 / length.
        mutation: an operator, or a function `f(key, genome, rate) -> genome`. "auto" is the
            usual one for the space, which for bits is `BitFlipMutation`.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.MuPlusLambda(), jaxga.problems.onemax(30), target=30)
    >>> int(results.best_genome_fitness[0])
    30
    """

    population_size: int = static(default=1)
    parents: int = static(default=1, within=(1, MAX_POPULATION))
    mutation_rate: Rate | None = rate(default=None)
    mutation: MutationLike = "auto"

    exact_on_bits = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check(mutation=self.mutation, mutation_rate=self.mutation_rate)

    def start(self, state: State) -> PyTree:
        # Until mu genomes have been evaluated, copies of the first ones stand in, ranked last.
        stand_ins = state.population[jnp.arange(self.parents) % self.population_size]
        memory = {"parents": stand_ins, "ranks": Fitness.worst(self.parents)}
        return memory | Ancestry.start(state, self.parents)

    def _survivors_among(self, pool: Packed, fitness: Fitness) -> Array:
        """Their places among the children, and then the parents."""
        return fittest(pool, fitness, self.parents)

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        picking, mutating = split(key, 2)
        pool = Packed(jnp.concatenate([state.population, state.memory["parents"]]), state.space)
        fitness = Fitness.concatenate([fitness, state.memory["ranks"]])
        survivors = self._survivors_among(pool, fitness)
        parents = pool[survivors]

        picks = random.integers(picking, (self.population_size,), self.parents)
        children = mutate(mutating, parents[picks], self.mutation_rate, self.mutation)
        memory: PyTree = {"parents": parents.words, "ranks": fitness[survivors]}
        if "ancestry" in state.memory:
            places = survivors[picks]
            memory["ancestry"] = state.memory["ancestry"].bred(state, places, places, survivors)
        return children, memory

    def report(self, state: State) -> dict[str, Array]:
        return Ancestry.report(state)

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        return Packed(state.memory["parents"], state.space), state.memory["ranks"]


class MuCommaLambda(MuPlusLambda, trusted=True):
    """Comma selection: the best of the children are the next parents, even if they are worse.

    So it can leave a local optimum, and a lucky value does not stay. Its arguments are those of
    `MuPlusLambda`. On n bits, the (1, lambda) EA needs more than about 2.2 ln n children, or it
    loses its best faster than it improves (Rowe and Sudholt, 2014).

    >>> import jaxga
    >>> results = jaxga.run(jaxga.MuCommaLambda(), jaxga.problems.onemax(30), target=30)
    >>> int(results.best_genome_fitness[0])
    30
    """

    population_size: int = static(default=20)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.parents > self.population_size:
            raise InputError(
                f"The {self.parents} parents are chosen among the children, so population_size "
                f"must be at least that, not {self.population_size}."
            )

    def _survivors_among(self, pool: Packed, fitness: Fitness) -> Array:
        n = self.population_size
        return fittest(pool[:n], fitness[:n], self.parents)
