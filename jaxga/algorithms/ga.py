"""The GA for every space, and what it shares with NSGA-II and NSGA-III."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import best_first
from jaxga._kernels import random
from jaxga._tracing.guard import call_users
from jaxga._tracing.node import PyTree, Rate, rate
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import (
    Crossover,
    SBXCrossover,
    Selection,
    TournamentSelection,
    crossover,
    mutate,
    repeats,
    select,
    split,
)
from jaxga.operators._operator import packed_result
from jaxga.operators._repeats import true_first
from jaxga.operators._selection import SelectionLike
from jaxga.operators._variation import CrossoverLike, MutationLike, check_mutation, check_operator
from jaxga.spaces import Integers, Packed, Permutations, Reals, Space
from jaxga.spaces._space import Genomes


class Elitist(Algorithm):
    """Parents and children compete to survive. A subclass says who survives, and who mates."""

    mutation_rate: Rate | None = rate(default=None)
    crossover: CrossoverLike = "auto"
    mutation: MutationLike = "auto"
    repair: Callable[[Genomes], Genomes] | None = None
    distinct: bool = True

    _for_numbers: ClassVar[Crossover] = SBXCrossover()

    def __post_init__(self) -> None:
        super().__post_init__()
        check_operator("crossover", self.crossover, Crossover, "UniformCrossover")
        check_mutation(self.mutation, self.mutation_rate)
        _checks.flag("distinct", self.distinct)
        if self.repair is not None and not callable(self.repair):
            raise InputError(f"repair must be a function of one genome, not {self.repair!r}.")

    def choose(
        self, key: random.Stream, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        """The indices of `population_size` survivors, and of `count` mates among those.

        The `repeated` genomes survive only if there are too few others.
        """
        raise NotImplementedError

    def _crossover(self, space: Space) -> CrossoverLike:
        are_numbers = all(isinstance(part, Reals | Integers) for _, part, _ in space.parts())
        return self._for_numbers if self.crossover == "auto" and are_numbers else self.crossover

    def first_population(self, key: random.Key, state: State, given: int) -> Genomes:
        return self._repaired(state.packed)

    def start(self, state: State) -> PyTree:
        return {"parents": state.packed, "fitness": Fitness.worst(self.population_size)}

    def survivors(self, state: State) -> tuple[Genomes, Fitness]:
        return state.memory["parents"], state.memory["fitness"]

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        choosing, crossing, mutating = split(key, 3)
        pool, n = Packed.concatenate([state.packed, state.memory["parents"]]), self.population_size
        fitness = Fitness.concatenate([fitness, state.memory["fitness"]])
        repeated = repeats(pool) if self.distinct else jnp.zeros(len(pool), bool)
        count = 2 * -(-n * (3 if self.distinct else 2) // 4)  # Spare children stand in for repeats.
        kept, mates = self.choose(choosing, fitness, repeated, count)
        parents, fitness = pool[kept], fitness[kept]

        chance = _usual_rate(state.space) if self.mutation_rate is None else self.mutation_rate
        children = crossover(crossing, parents[mates], self._crossover(state.space))
        children = self._repaired(mutate(mutating, children, chance, self.mutation))
        if self.distinct:
            children = children[
                true_first(~repeats(Packed.concatenate([parents, children]))[n:], n)
            ]
        return children[:n], {"parents": parents, "fitness": fitness}

    def _repaired(self, genomes: Packed) -> Packed:
        repair, space = self.repair, genomes.space
        if repair is None:
            return genomes
        every = jax.vmap(lambda words: packed_result("repair", space, repair(space.decode(words))))
        return Packed(call_users("repair", every, genomes.words, watch=[repair]), space)


def _usual_rate(space: Space) -> float:
    """One change to a genome. A move in an order changes much, so only half of those get one."""
    return min((0.5 if isinstance(space, Permutations) else 1) / space.length, 0.5)


class GA(Elitist):
    """A genetic algorithm with good defaults on every space.

    The best `population_size` of the parents and their children survive. Results describe the
    children, which are what is evaluated. A parent keeps its fitness, so under noise a lucky one
    stays: use the SGA there.

    Args:
        population_size: the number of parents, and of children in each generation.
        mutation_rate: the chance that a locus mutates, or a schedule. None is 1 / length, and
            half of that for a permutation.
        crossover: an operator, a function `f(key, a, b) -> (child, child)`, None, or a dict with
            one for some parts of the space. "auto" is the usual operator of each space.
            If all parts are numbers, it is `SBXCrossover(eta=5, probability=1)`.
        mutation: the same, with a function `f(key, genome, rate) -> genome`.
        repair: a JAX function `f(genome) -> genome`, applied to each genome before it is evaluated.
        distinct: whether to keep duplicates out. One is evaluated only when a generation breeds
            too few new genomes, and survives only when there are too few others.
        selection: an operator, or a function `f(key, merit, count) -> indices`.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.GA(), jaxga.problems.sphere(5), generations=100)
    >>> bool(results.best_genome_fitness[0] < 0.01)
    True
    """

    selection: SelectionLike = TournamentSelection(8)

    _for_numbers = SBXCrossover(5, 1)  # Wide steps make up for the strong selection.

    def __post_init__(self) -> None:
        super().__post_init__()
        check_operator("selection", self.selection, Selection, "TournamentSelection")

    def choose(
        self, key: random.Stream, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        first, *rest = fitness.rank
        kept = best_first([jnp.where(repeated, 0, first), *rest], self.population_size)
        return kept, select(key, fitness[kept], count, self.selection)
