"""The simple genetic algorithm of Burjorjee's *The Genoclique Fixing Hypothesis*.

A generation has five steps. `run` takes the first, and `SGA.breed` the others.

1. Evaluate each genome.
2. Sigma-scale the fitness: each genome weighs max(0, 1 + (f - mean) / sd).
3. Choose parents by stochastic universal sampling of those weights.
4. Cross the parents in pairs.
5. Mutate each bit, except at the loci that are clamped.
"""

import jax.numpy as jnp
from jax import Array

from jaxga import Algorithm, Ancestry, Fitness, InputError, State, operators, rate, static
from jaxga.operators import (
    BitFlipMutation,
    Clamping,
    CrossoverLike,
    MutationLike,
    SelectionLike,
    SUSSelection,
    UniformCrossover,
    crossover,
    mutate,
    select,
    split,
)
from jaxga.random import Key
from jaxga.spaces import Bits, Packed
from jaxga.typing import PyTree, Rate


class SGA(Algorithm, trusted=True):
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
    elites: int = static(default=0, within=(0, 2**20))

    exact_on_bits = True

    def breed(self, key: Key, state: State, fitness: Fitness) -> tuple[Packed, PyTree]:
        selecting, crossing, mutating = split(key, 3)
        population, memory, clamped = state.packed, dict[str, PyTree](), None
        if self.clamping is not None:
            clamping = self.clamping.at(state.generation)
            flagged_for = clamping.update(state.memory["flagged_for"], population)
            memory, clamped = {"flagged_for": flagged_for}, clamping.clamped(flagged_for)

        # By default, `select` is `sus(key, sigma_scale(fitness), count, shuffle=True)`.
        parents = select(selecting, fitness, self.population_size - self.elites, self.selection)
        children = crossover(crossing, population[parents], self.crossover)
        children = mutate(mutating, children, self.mutation_rate, self.mutation, clamped=clamped)

        if self.elites:
            children = Packed.concatenate([population[fitness.order(self.elites)], children])
        if "ancestry" in state.memory:
            mates = parents[operators.partners(crossing, population[parents], self.crossover)]
            elites = fitness.order(self.elites)
            pairs = (jnp.concatenate([elites, own]) for own in (parents, mates))
            memory["ancestry"] = state.memory["ancestry"].bred(state, *pairs)
        return children, memory

    def start(self, state: State) -> PyTree:
        if self.clamping is None:
            return Ancestry.start(state)
        if not isinstance(state.space, Bits):
            raise InputError(f"Clamping is for bits, not {state.space}. Leave it out.")
        return {"flagged_for": jnp.zeros(state.length, jnp.int32), **Ancestry.start(state)}

    def report(self, state: State) -> dict[str, Array]:
        if self.clamping is None:
            return Ancestry.report(state)
        flagged_for = state.memory["flagged_for"]
        return Ancestry.report(state) | {
            "clamped": self.clamping.clamped(flagged_for),
            "clamped_loci": self.clamping.count(flagged_for),
        }

    def __post_init__(self) -> None:
        super().__post_init__()
        operators.check(
            selection=self.selection,
            crossover=self.crossover,
            mutation=self.mutation,
            mutation_rate=self.mutation_rate,
        )
        if self.elites >= self.population_size:
            most = self.population_size - 1
            raise InputError(f"elites must be from 0 to {most:,}, not {self.elites:,}.")
        if not isinstance(self.clamping, Clamping | None):
            raise InputError(f"clamping must be jaxga.Clamping() or None, not {self.clamping!r}.")
