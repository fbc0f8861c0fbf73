"""The simple genetic algorithm."""

import jax.numpy as jnp
from jax import Array

from jaxga import _kernels
from jaxga._checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels.random import Key
from jaxga._tracing.node import PyTree, Rate, check_whole, rate, static
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import (
    BitFlipMutation,
    Clamping,
    Crossover,
    Selection,
    SUSSelection,
    UniformCrossover,
    crossover,
    mutate,
    select,
    split,
)
from jaxga.operators._selection import SelectionLike
from jaxga.operators._variation import CrossoverLike, MutationLike, check_mutation, check_operator
from jaxga.spaces import Bits, Packed


class SGA(Algorithm):
    """The simple GA: evaluate, sigma-scale, SUS, crossover, clamped mutation.

    Args:
        population_size: the number of genomes.
        mutation_rate: the chance that a bit flips, or an optax schedule. None is 1 / length.
        crossover: an operator, a function `f(key, a, b) -> (child, child)` on bool[length]
            genomes, or None for mutation alone.
        clamping: a `Clamping`, or None.
        selection: an operator, or a function `f(key, merit, count) -> indices`, where `merit`
            is the fitness scaled to lie from 0 to 1, with higher better.
        mutation: an operator, or a function `f(key, genome, rate) -> genome`.
        elites: how many of the best genomes pass on unchanged. They are evaluated again.

    >>> import jaxga
    >>> ga = jaxga.SGA(population_size=50, mutation_rate=0.01, elites=1)
    >>> problem = jaxga.problems.onemax(20)
    >>> state = ga.init(0, problem.length)
    >>> for generation in range(40):
    ...     state, info = ga.step(generation, state, problem)
    >>> int(info.best_fitness)
    20
    """

    mutation_rate: Rate | None = rate(default=None)
    crossover: CrossoverLike = UniformCrossover()
    clamping: Clamping | None = None
    selection: SelectionLike = SUSSelection()
    mutation: MutationLike = BitFlipMutation()
    elites: int = static(default=0)

    exact_on_bits = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole(self, "elites", 0, self.population_size - 1)
        check_operator("selection", self.selection, Selection, "SUSSelection")
        check_operator("crossover", self.crossover, Crossover, "UniformCrossover")
        check_mutation(self.mutation, self.mutation_rate)
        if not isinstance(self.clamping, Clamping | None):
            raise InputError(f"clamping must be jaxga.Clamping() or None, not {self.clamping!r}.")

    def start(self, state: State) -> PyTree:
        if self.clamping is None:
            return {}
        if not isinstance(state.space, Bits):
            raise InputError(f"Clamping is for bits, not {state.space}. Leave it out.")
        return {"flagged_for": jnp.zeros(state.length, jnp.int32)}

    def breed(self, key: Key, state: State, fitness: Fitness) -> Bred:
        selecting, crossing, mutating = split(key, 3)
        population, memory, clamped = state.packed, {}, None
        if self.clamping is not None:
            flagged_for = self.clamping.update(state.memory["flagged_for"], population)
            memory, clamped = {"flagged_for": flagged_for}, self.clamping.clamped(flagged_for)

        parents = select(selecting, fitness, self.population_size - self.elites, self.selection)
        children = crossover(crossing, population[parents], self.crossover)
        children = mutate(mutating, children, self.mutation_rate, self.mutation, clamped=clamped)

        if self.elites:
            children = Packed.concatenate([population[fitness.order(self.elites)], children])
        return children, memory

    def report(self, state: State) -> dict[str, Array]:
        if self.clamping is None:
            return {}
        clamped = self.clamping.clamped(state.memory["flagged_for"])
        return {"clamped": clamped, "clamped_loci": _kernels.total(clamped)}
