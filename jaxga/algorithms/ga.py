"""The GA for every space, and what it shares with NSGA-II and NSGA-III."""

import dataclasses
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import Algorithm, Ancestry, Fitness, InputError, State, operators, rate
from jaxga.operators import (
    Crossover,
    CrossoverLike,
    MutationLike,
    RepairLike,
    SBXCrossover,
    SelectionLike,
    TournamentSelection,
    crossover,
    fittest,
    mutate,
    novel,
    repair,
    repeats,
    select,
    split,
)
from jaxga.random import Key
from jaxga.spaces import Integers, Packed, Permutations, Reals, Space, Trees
from jaxga.typing import PyTree, Rate


class Elitist(Algorithm, trusted=True):
    """Parents and children compete to survive. A subclass says who survives, and who mates."""

    mutation_rate: Rate | None = rate(default=None)
    crossover: CrossoverLike = "auto"
    mutation: MutationLike = "auto"
    repair: RepairLike = None
    distinct: bool = True
    parents: int | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True, "within": (1, 2**20)}
    )

    _for_numbers: ClassVar[Crossover] = SBXCrossover()
    _omitted_defaults: ClassVar = {"parents": None}

    def __post_init__(self) -> None:
        super().__post_init__()
        operators.check(
            crossover=self.crossover,
            mutation=self.mutation,
            mutation_rate=self.mutation_rate,
            repair=self.repair,
        )
        if not isinstance(self.distinct, bool | np.bool_):
            raise InputError(f"distinct must be true or false, not {self.distinct!r}.")

    @property
    def _survivors(self) -> int:
        return self.parents or self.population_size

    def choose(
        self, key: Key, state: State, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        """The indices of the survivors, and of `count` mates among those.

        The `repeated` genomes survive only if there are too few others.
        """
        raise NotImplementedError

    def _crossover(self, space: Space) -> CrossoverLike:
        are_numbers = all(isinstance(part, Reals | Integers) for _, part, _ in space.parts())
        return self._for_numbers if self.crossover == "auto" and are_numbers else self.crossover

    def first_population(self, key: Key, state: State, given: int) -> Packed:
        return repair(state.packed, self.repair)

    def start(self, state: State) -> PyTree:
        # Until enough genomes have been evaluated, copies of the first stand in, ranked last.
        stand_ins = state.packed[np.arange(self._survivors) % self.population_size]
        memory = {"parents": stand_ins, "fitness": Fitness.worst(self._survivors)}
        return memory | Ancestry.start(state, self._survivors)

    def report(self, state: State) -> dict[str, Array]:
        return Ancestry.report(state)

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        return state.memory["parents"], state.memory["fitness"]

    def breed(self, key: Key, state: State, fitness: Fitness) -> tuple[Packed, PyTree]:
        choosing, crossing, mutating = split(key, 3)
        n = self.population_size
        pool = _pool(state)
        fitness = Fitness.concatenate([fitness, state.memory["fitness"]])
        repeated = repeats(pool) if self.distinct else jnp.zeros(len(pool), bool)

        # Half as many children again are bred, as spares that stand in for repeats.
        pairs = math.ceil(n * (0.75 if self.distinct else 0.5))
        kept, mates = self.choose(choosing, state, fitness, repeated, 2 * pairs)
        parents = pool[kept]
        chance = _usual_rate(state.space) if self.mutation_rate is None else self.mutation_rate
        children = crossover(crossing, parents[mates], self._crossover(state.space))
        children = mutate(mutating, children, chance, self.mutation)
        is_filling = state.generation + 1 < math.ceil(self._survivors / n)
        if self._survivors > n:  # Every first parent is random.
            drawn = state.space.sample(split(key, 4)[3], len(children))
            children = Packed.where(is_filling[None], drawn, children)
        children = repair(children, self.repair)
        memory: PyTree = {"parents": parents, "fitness": fitness[kept]}
        if "ancestry" in state.memory:
            are_spare = repeats(Packed.concatenate([parents, children]))[len(parents) :]
            rows = jnp.argsort(are_spare & self.distinct, stable=True)[:n]  # As `novel` picks.
            others = mates[
                operators.partners(crossing, parents[mates], self._crossover(state.space))
            ]
            pairs_of = (jnp.where(is_filling, -1, kept[own[rows]]) for own in (mates, others))
            memory["ancestry"] = state.memory["ancestry"].bred(state, *pairs_of, kept)
        return novel(children, parents, n) if self.distinct else children[:n], memory


def _pool(state: State) -> Packed:
    return Packed.concatenate([state.packed, state.memory["parents"]])


def _usual_rate(space: Space) -> float:
    """One change to a genome. That changes an order or a tree much, so only half get one."""
    return min((0.5 if isinstance(space, Permutations | Trees) else 1) / space.length, 0.5)


class GA(Elitist, trusted=True):
    """A genetic algorithm with good defaults on every space.

    The best of the parents and their children survive. Results describe the
    children, which are what is evaluated. A parent keeps its fitness, so under noise a lucky one
    stays: use `SGA(crossover="auto", mutation="auto")` there.

    Args:
        population_size: the children in each generation, and by default the number of parents.
        mutation_rate: the chance that a locus mutates, or a schedule. None is 1 / length, and
            half of that for a permutation or a tree.
        crossover: an operator, a function `f(key, a, b) -> (child, child)`, None, or a dict with
            one for some parts of the space. "auto" is the usual operator of each space.
            If all parts are numbers, it is `SBXCrossover(eta=5, probability=1)`.
        mutation: the same, with a function `f(key, genome, rate) -> genome`.
        repair: a JAX function `f(genome) -> genome`, applied to each genome before it is evaluated.
            This and each operator may be plain Python, inside `jaxga.on_host`.
        distinct: whether to keep duplicates out. One is evaluated only when a generation breeds
            too few new genomes, and survives only when there are too few others.
        parents: the number of survivors. With more parents than children, the first generations
            are random until there are enough.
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
        operators.check(selection=self.selection)

    def choose(
        self, key: Key, state: State, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        kept = fittest(_pool(state), fitness, self._survivors, repeated)
        return kept, select(key, fitness[kept], count, self.selection)
