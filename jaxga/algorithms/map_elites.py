"""MAP-Elites."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels, operators
from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.integers import ceil_div
from jaxga._fitness.distance import float32_terms, minus
from jaxga._fitness.fitness import Fitness, have_failed
from jaxga._kernels import random
from jaxga._tracing.node import assign, derived, has_tracers, rate, replace, static
from jaxga.algorithms._emitters import Emitters
from jaxga.algorithms._kept_fitness import forgotten
from jaxga.algorithms._map_cells import (
    axes_of,
    checked_centroids,
    checked_features,
    grid_cells,
    positions,
    ranges_of,
)
from jaxga.algorithms._protocol import Algorithm, Bred, Score
from jaxga.algorithms._state import State
from jaxga.algorithms.islands import check_fixed_size
from jaxga.operators import (
    CrossoverLike,
    IsoLineCrossover,
    MutationLike,
    RepairLike,
    crossover,
    mutate,
    repair,
)
from jaxga.operators._repeats import true_first
from jaxga.spaces import Around, Packed, Reals
from jaxga.typing import PyTree, Rate, Values

_MAX_CELLS = 2**24

_ISO_AROUND = 0.04
"""`Around` counts five scales as its range, so this is a fifth of its scale."""

_RANDOM_GENERATIONS = 10
"""While the map is empty, so many generations are random. Then the least violations breed."""


class MAPElites(Algorithm, trusted=True):
    """MAP-Elites (Mouret and Clune, 2015): the best genome for each cell of a map of features.

    The features are extras of the fitness function's `Outcome`. Parents come from the filled
    cells, and a child takes its cell if that is empty or holds a worse genome. A feature beyond its
    range counts as the nearest end. A genome that is infeasible, or whose fitness or feature is
    NaN, takes no cell. Nor does one whose fitness is infinitely bad.

    Results end with `map_fitness`, `map_genome` and `map_extras.NAME`. They record `coverage`, the
    share of cells that are filled, and `qd_score`, the sum of what those are better than `offset`.
    Any number of `genomes` may seed it. They are evaluated first, a population at a time.

    Args:
        population_size: the children in each generation. With an emitter it is that of all copies.
        features: by the name of an extra, `(low, high, cells)`. With `centroids`, `(low, high)`.
            For an extra that is a vector, a list of those. Its dimensions are `NAME_0` and so on.
        centroids: for many features, in place of a grid: a number of evenly spread cells, or their
            centres with a row for each. A genome belongs to the nearest, by shares of the ranges.
        mutation_rate: as in `GA`.
        crossover: as in `GA`, but on reals alone "auto" is `IsoLineCrossover()`. On `Around`
            its noise is a fifth of the scale.
        mutation: as in `GA`, but after that crossover "auto" is none.
        repair: as in `GA`.
        offset: a value that no useful genome is worse than.
        draws: each parent is the newest of so many random elites, since a map grows where it last
            grew. With 1 all elites breed alike, as in the original.
        emitter: an algorithm that makes the children, in place of the operators. It maximises their
            improvement over the thresholds of their cells. With `CMAES` that is CMA-MAE (Fontaine
            and Nikolaidis, 2023).
        emitters: the number of its copies. One that improves no cell for 10 generations restarts
            at a random elite.
        learning_rate: how far a threshold moves towards each value that beats it, from `offset`.
            With 1 that is CMA-ME, and with 0 the emitters only optimise.

    >>> import jaxga
    >>> def simulate(genome):
    ...     return jaxga.Outcome(genome[:3].sum(), extras={"ones": genome.sum()})
    >>> elites = jaxga.MAPElites(20, features={"ones": (0, 6, 6)})
    >>> problem = jaxga.problems.from_function(simulate, 5)
    >>> jaxga.run(elites, problem, generations=50).map_fitness.values.tolist()
    [[0.0, 1.0, 2.0, 3.0, 3.0, 3.0]]
    """

    features: Unchecked = static(default=())
    centroids: Unchecked = None
    mutation_rate: Rate | None = rate(default=None)
    crossover: CrossoverLike = "auto"
    mutation: MutationLike = "auto"
    repair: RepairLike = None
    offset: float = 0.0
    draws: int = static(default=4, within=(1, 1024))
    emitter: Algorithm | None = None
    emitters: int = static(default=15)
    learning_rate: Rate = rate(default=0.01)
    _offset_rest: Values = derived()  # What float32 drops of the offset.
    _centres: Values | None = derived()  # The centroids, as shares of the ranges.

    in_results = ("map_fitness", "map_genome")
    _omitted_defaults: ClassVar = {"emitter": None, "emitters": 15, "learning_rate": 0.01}

    def __post_init__(self) -> None:
        names = "crossover", "mutation", "mutation_rate", "repair"
        operators.check(**{name: getattr(self, name) for name in names})
        assign(self, "features", checked_features(self.features, is_grid=self.centroids is None))
        if self.centroids is not None and not has_tracers(self.centroids):
            assign(self, "centroids", checked_centroids(self.centroids, *ranges_of(self.features)))
        is_known = not callable(self.offset) and not has_tracers(self.offset)
        offset = checks.real("offset", self.offset) if is_known else 0
        assign(self, "_offset_rest", float32_terms(offset)[1:])
        assign(self, "_centres", None)
        if self.emitter is not None:
            self._check_emitter()
        given = self.centroids
        if isinstance(given, np.ndarray) and given.dtype == np.float64:
            low, high = ranges_of(self.features)
            assign(self, "_centres", ((given - low) / (high - low)).astype(np.float32))
            assign(self, "centroids", None)  # Their lost digits need no warning.
        super().__post_init__()
        assign(self, "centroids", given)
        checks.whole("The number of cells", math.prod(self._shape), 1, _MAX_CELLS)

    def _check_emitter(self) -> None:
        if not isinstance(self.emitter, Algorithm):
            raise InputError(f"emitter must be such as jaxga.CMAES(36), not {self.emitter!r}.")
        if (self.crossover, self.mutation, self.mutation_rate) != ("auto", "auto", None):
            raise InputError(
                "An emitter makes all the children. Give it the operators, or drop them."
            )
        check_fixed_size(self.emitter, "An emitter")
        count = checks.whole("emitters", self.emitters, 1, 4096)
        assign(self, "population_size", count * self.emitter.population_size)

    @property
    def _emitters(self) -> Emitters | None:
        if self.emitter is None:
            return None
        return Emitters(self.emitter, self.emitters, self.learning_rate)

    @property
    def _shape(self) -> tuple[int, ...]:
        if self.centroids is not None:
            return (len(self.centroids),)
        return tuple(axis.cells for axis in axes_of(self.features))

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        names = tuple(axis.name for axis in axes_of(self.features))
        return dict.fromkeys(self.in_results, names if self.centroids is None else ("cell",))

    @property
    def coordinates(self) -> Mapping[str, tuple[str, np.ndarray]]:  # type: ignore[override]
        if self.centroids is not None:
            pairs = zip(axes_of(self.features), np.asarray(self.centroids).T, strict=True)
            return {axis.name: ("cell", centres) for axis, centres in pairs}
        return {
            name: (name, low + (np.arange(cells) + 0.5) * (high - low) / cells)
            for name, low, high, cells in axes_of(self.features)
        }

    def first_population(self, key: random.Key, state: State, given: int) -> Packed:
        genomes = state.packed
        if self._emitters:  # Those that the user gave are scored as they are.
            own = self._emitters.first_population(key, state, given)
            genomes = Packed.where(np.arange(len(genomes)) < given, genomes, own)
        return repair(genomes, self.repair)

    def start(self, state: State) -> PyTree:
        return {
            "map_genome": state.packed[jnp.zeros(self._shape, jnp.int32)],
            "map_fitness": Fitness.worst(self._shape),
            "since": jnp.full(math.prod(self._shape), -1, jnp.int32),
            "qd_score": jnp.float32(0),
        } | (self._emitters.start(state, math.prod(self._shape)) if self._emitters else {})

    def keep_genomes(self, memory: PyTree, genomes: Packed) -> PyTree:
        return memory | {"waiting": repair(genomes, self.repair)}

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        words = state.memory["map_genome"].words.reshape(-1, state.space.words)
        return Packed(words, state.space), state.memory["map_fitness"].reshape(-1)

    def rescore(self, state: State, score: Score) -> PyTree:
        """The elites enter an empty map, since their features may have changed too."""
        (elites, _), since = self.survivors(state), state.memory["since"]
        empty = {"map_fitness": forgotten(state.memory["map_fitness"]), "since": 0 * since - 1}
        fitness = score(elites)
        cells = jnp.where(since >= 0, self._cells(fitness), len(since))
        return self._entered(state.memory | empty, elites, fitness, cells, since)

    def _entered(
        self, memory: PyTree, genomes: Packed, fitness: Fitness, cells: Array, times: Array
    ) -> PyTree:
        """The memory after each genome, from the generation in `times`, has tried for its cell."""
        old, since, order = memory["map_fitness"].reshape(-1), memory["since"], fitness.order()
        cells, n = cells[order], len(order)
        # A place beyond the last cell is dropped by each write.
        turns = lax.iota(jnp.int32, n)
        is_first = jnp.full(len(since), n, jnp.int32).at[cells].min(turns)[cells] == turns
        wins = is_first & ((since[cells] < 0) | (fitness[order] > old[cells]))
        cells = jnp.where(wins, cells, len(since))
        words = memory["map_genome"].words.reshape(len(since), -1)
        words = words.at[cells].set(genomes[order].words).reshape(*self._shape, -1)
        kept, since = old.at[cells].set(fitness[order]), since.at[cells].set(times[order])
        return memory | {
            "map_genome": Packed(words, genomes.space),
            "map_fitness": kept.reshape(*self._shape),
            "since": since,  # The generation in which each elite came, or -1.
            "qd_score": jnp.where(since >= 0, self._gains(kept), 0).sum(),
        }

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        (_, old), own_cells, n = self.survivors(state), self._cells(fitness), self.population_size
        now = jnp.full(n, state.generation)
        memory = self._entered(state.memory, state.packed, fitness, own_cells, now)
        (elites, _), since = self.survivors(replace(state, memory=memory)), memory["since"]

        waiting = memory.get("waiting", ())
        if emitters := self._emitters:
            improvements, thresholds = emitters.improvements(
                state.memory, fitness, own_cells, old, self._gains
            )
            is_seeding = bool(len(waiting)) & (state.generation <= ceil_div(len(waiting), n))
            children, own = emitters.breed(key, state, improvements, elites, since >= 0, is_seeding)
            children, memory = repair(children, self.repair), memory | thresholds | own
        else:
            children = self._children(key, state, fitness, elites, since)
        if len(waiting):
            rows = jnp.minimum(state.generation, ceil_div(len(waiting), n)) * n + np.arange(
                n, dtype="i4"
            )
            children = Packed.where(rows < len(waiting), waiting[rows], children)
        return children, memory

    def _gains(self, fitness: Fitness) -> Array:
        """float32: by how much each value is better than the offset."""
        offset = jnp.asarray(self.offset, jnp.float32), *jnp.asarray(self._offset_rest)
        gains = minus(fitness.words, fitness.encodings[0], offset)
        return -gains if fitness.encodings[0].minimise else gains

    def _cells(self, fitness: Fitness) -> Array:
        """int32[n]: each genome's cell, or the number of cells if it may not take one."""
        found, (low, high) = positions(self.features, fitness), ranges_of(self.features)
        if self.centroids is None:
            cells = grid_cells(self.features, found)
        else:
            start, width = low.astype(np.float32), (high - low).astype(np.float32)
            shares = jnp.clip(found / width, 0, 1)
            centres = (self.centroids - start) / width if self._centres is None else self._centres
            cells = ((shares[:, None] - centres[None].astype(jnp.float32)) ** 2).sum(-1).argmin(1)
        may_enter = ~have_failed(fitness) & ~jnp.isnan(found).any(1) & (fitness.violation == 0)
        return jnp.where(may_enter, cells.astype(jnp.int32), math.prod(self._shape))

    def _children(
        self, key: random.Key, state: State, fitness: Fitness, elites: Packed, since: Array
    ) -> Packed:
        (picking, crossing, mutating, drawing), n = random.split(key, 4), self.population_size
        filled = _kernels.reduce_sum(since >= 0)
        picks = random.integers(picking, (self.draws, n + n % 2), jnp.maximum(filled, 1))
        cells = true_first(since >= 0, len(since))[picks]
        parents = elites[jnp.take_along_axis(cells, since[cells].argmax(0)[None], 0)[0]]
        has_parents = filled > 0
        if fitness.layout.constrained:
            is_lost = ~has_parents & (state.generation >= _RANDOM_GENERATIONS)
            nearest = fitness.order(ceil_div(n, 5))
            chosen = nearest[random.integers(picking, (len(parents),), len(nearest), draw=1)]
            parents = Packed.where(is_lost[None], state.packed[chosen], parents)
            has_parents |= is_lost
        mating, mutation = self.crossover, self.mutation
        parts = [part for _, part, _ in elites.space.parts()]
        if mating == "auto" and all(isinstance(part, Reals) for part in parts):
            are_around = all(isinstance(part, Around) for part in parts)
            mating = IsoLineCrossover(_ISO_AROUND) if are_around else IsoLineCrossover()
        if isinstance(mating, IsoLineCrossover) and mutation == "auto":
            mutation = None
        children = mutate(
            mutating, crossover(crossing, parents, mating), self.mutation_rate, mutation
        )
        children = Packed.where(has_parents[None], children[:n], elites.space.sample(drawing, n))
        return repair(children, self.repair)

    def may_converge(self, state: State, tolerance: Array) -> Array:
        """Emitters explore until the thresholds have risen, and only then refine the best elite."""
        if self.emitter is None:
            return jnp.bool_(True)
        lead = state.memory["lead"][self.survivors(state)[1].best()]
        return (lead <= tolerance) | (jnp.asarray(self.learning_rate) == 0)

    def report(self, state: State) -> dict[str, Array]:
        filled = state.memory["since"] >= 0
        coverage = _kernels.reduce_sum(filled).astype(jnp.float32) * (1 / len(filled))
        return {"coverage": coverage, "qd_score": state.memory["qd_score"]}
