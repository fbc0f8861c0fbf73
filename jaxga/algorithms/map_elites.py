"""MAP-Elites."""

import functools
import math
from collections.abc import Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from tqdm import tqdm

from jaxga import _kernels, operators
from jaxga._common import checks, resources
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.integers import ceil_div
from jaxga._fitness.distance import NEAR, float32_terms, minus
from jaxga._fitness.extras import MissingExtra, extra_words
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import assign, derived, has_tracers, rate, static
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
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
from jaxga.spaces import Packed, Reals
from jaxga.typing import PyTree, Rate, Values

_MAX_CELLS = 2**24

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

    Args:
        population_size: the children in each generation.
        features: by the name of an extra, `(low, high, cells)`. With `centroids`, `(low, high)`.
        centroids: for many features, in place of a grid: a number of evenly spread cells, or their
            centres with a row for each. A genome belongs to the nearest, by shares of the ranges.
        mutation_rate: as in `GA`.
        crossover: as in `GA`, but on reals alone "auto" is `IsoLineCrossover()`.
        mutation: as in `GA`, but after that crossover "auto" is none.
        repair: as in `GA`.
        offset: a value that no useful genome is worse than.
        draws: each parent is the newest of so many random elites, since a map grows where it last
            grew. With 1 all elites breed alike, as in the original.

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
    _offset_rest: Values = derived()  # What float32 drops of the offset.
    _centres: Values | None = derived()  # The centroids, as shares of the ranges.

    in_results = ("map_fitness", "map_genome")

    def __post_init__(self) -> None:
        parts = {
            name: getattr(self, name)
            for name in ("crossover", "mutation", "mutation_rate", "repair")
        }
        operators.check(**parts)
        assign(self, "features", _checked_features(self.features, is_grid=self.centroids is None))
        if self.centroids is not None and not has_tracers(self.centroids):
            assign(self, "centroids", _checked_centroids(self.centroids, *self._ranges))
        is_known = not callable(self.offset) and not has_tracers(self.offset)
        offset = checks.real("offset", self.offset) if is_known else 0
        assign(self, "_offset_rest", float32_terms(offset)[1:])
        assign(self, "_centres", None)
        given = self.centroids
        if isinstance(given, np.ndarray) and given.dtype == np.float64:
            low, high = self._ranges
            assign(self, "_centres", ((given - low) / (high - low)).astype(np.float32))
            assign(self, "centroids", None)  # Their lost digits need no warning.
        super().__post_init__()
        assign(self, "centroids", given)
        checks.whole("The number of cells", math.prod(self._shape), 1, _MAX_CELLS)

    @property
    def _ranges(self) -> np.ndarray:
        """[2, 1, features]: the low and the high ends."""
        return np.array([own[:2] for _, own in self.features]).T[:, None]

    @property
    def _shape(self) -> tuple[int, ...]:
        if self.centroids is not None:
            return (len(self.centroids),)
        return tuple(cells for _, (_, _, cells) in self.features)

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        axes = tuple(dict(self.features)) if self.centroids is None else ("cell",)
        return dict.fromkeys(self.in_results, axes)

    @property
    def coordinates(self) -> Mapping[str, tuple[str, np.ndarray]]:  # type: ignore[override]
        if self.centroids is not None:
            pairs = zip(dict(self.features), np.asarray(self.centroids).T, strict=True)
            return {name: ("cell", centres) for name, centres in pairs}
        return {
            name: (name, low + (np.arange(cells) + 0.5) * (high - low) / cells)
            for name, (low, high, cells) in self.features
        }

    def first_population(self, key: random.Key, state: State, given: int) -> Packed:
        return repair(state.packed, self.repair)

    def start(self, state: State) -> PyTree:
        return {
            "map_genome": state.packed[jnp.zeros(self._shape, jnp.int32)],
            "map_fitness": Fitness.worst(self._shape),
            "since": jnp.full(math.prod(self._shape), -1, jnp.int32),
            "qd_score": jnp.float32(0),
        }

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        words = state.memory["map_genome"].words.reshape(-1, state.space.words)
        return Packed(words, state.space), state.memory["map_fitness"].reshape(-1)

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        (elites, kept), since = self.survivors(state), state.memory["since"]
        order = fitness.order()
        cells, n = self._cells(fitness)[order], self.population_size
        # A place beyond the last cell is dropped by each write.
        turns = lax.iota(jnp.int32, n)
        is_first = jnp.full(len(since), n, jnp.int32).at[cells].min(turns)[cells] == turns
        wins = is_first & ((since[cells] < 0) | (fitness[order] > kept[cells]))
        cells = jnp.where(wins, cells, len(since))
        elites = Packed(elites.words.at[cells].set(state.packed[order].words), state.space)
        kept, since = kept.at[cells].set(fitness[order]), since.at[cells].set(state.generation)

        offset = jnp.asarray(self.offset, jnp.float32), *jnp.asarray(self._offset_rest)
        gains = minus(kept.words, kept.encodings[0], offset)
        gains = -gains if fitness.encodings[0].minimise else gains
        return self._children(key, state, fitness, elites, since), {
            "map_genome": Packed(elites.words.reshape(*self._shape, -1), state.space),
            "map_fitness": kept.reshape(*self._shape),
            "since": since,  # The generation in which each elite came, or -1.
            "qd_score": jnp.where(since >= 0, gains, 0).sum(),
        }

    def _cells(self, fitness: Fitness) -> Array:
        """int32[n]: each genome's cell, or the number of cells if it may not take one."""
        extras, (low, high) = fitness.extras, self._ranges
        for name in dict(self.features):
            if name not in extras or extras[name].ndim != 1:
                raise MissingExtra(
                    f"The feature {name!r} must be one number among the function's extras, which "
                    f"are: {fitness.layout.describe_extras()}. "
                    f"Return jaxga.Outcome(value, extras={{{name!r}: ...}})."
                )
        words = extra_words(fitness.rows, fitness.layout)
        columns = [minus(*words[name], [*float32_terms(own[0])]) for name, own in self.features]
        found = jnp.stack(columns, 1)  # Each is measured from its low end.
        start, width = low.astype(np.float32), (high - low).astype(np.float32)
        if self.centroids is None:
            sizes = np.array(self._shape, np.float32)[None]
            # Dividing last keeps a feature that lies on an edge in the cell that starts there.
            places = jnp.floor(_kernels.exact_divide(found * sizes, jnp.asarray(width)))
            indices = jnp.clip(places, 0, sizes - 1).astype(jnp.int32).T
            cells = jnp.ravel_multi_index(tuple(indices), self._shape, mode="clip")
        else:
            shares = jnp.clip(found / width, 0, 1)
            centres = (self.centroids - start) / width if self._centres is None else self._centres
            cells = ((shares[:, None] - centres[None].astype(jnp.float32)) ** 2).sum(-1).argmin(1)
        has_failed = ~(fitness.spread.gap < jnp.inf)  # It is NaN, or the worse infinity.
        may_enter = ~has_failed & ~jnp.isnan(found).any(1) & (fitness.violation == 0)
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
        if mating == "auto" and all(isinstance(part, Reals) for _, part, _ in elites.space.parts()):
            mating = IsoLineCrossover()
        if isinstance(mating, IsoLineCrossover) and mutation == "auto":
            mutation = None
        children = mutate(
            mutating, crossover(crossing, parents, mating), self.mutation_rate, mutation
        )
        children = Packed.where(has_parents[None], children[:n], elites.space.sample(drawing, n))
        return repair(children, self.repair)

    def report(self, state: State) -> dict[str, Array]:
        filled = state.memory["since"] >= 0
        coverage = _kernels.reduce_sum(filled).astype(jnp.float32) * (1 / len(filled))
        return {"coverage": coverage, "qd_score": state.memory["qd_score"]}


def _checked_features(features: Unchecked, is_grid: bool) -> tuple[tuple[str, Unchecked], ...]:
    form = "(low, high, cells)" if is_grid else "(low, high)"
    if not isinstance(features, Mapping | tuple) or not features:
        raise InputError(f"features must be a dict with {form} for each name, not {features!r}.")
    checked = []
    for name, own in dict(features).items():
        if not isinstance(own, Sequence) or len(own) != len(form.split()):
            raise InputError(f"The feature {name!r} must be {form}, not {own!r}.")
        low, high = (float(checks.real(f"A bound of {name!r}", end)) for end in own[:2])
        if not low < high:
            raise InputError(f"The feature {name!r} needs a low below its high, not {own!r}.")
        cells = [checks.whole(f"The cells of {name!r}", count) for count in own[2:]]
        checked.append((name, (low, high, *cells)))
    return tuple(checked)


def _checked_centroids(centroids: Unchecked, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    if not np.ndim(centroids):
        count = checks.whole("centroids", centroids, 1, 100_000)
        centroids = low + _spread_evenly(count, low.size) * (high - low)
    is_far_out = (high - low < NEAR * abs(low)).any()
    centroids = np.asarray(centroids, np.float64 if is_far_out else np.float32)
    if centroids.shape[1:] != (low.size,) or not np.isfinite(centroids).all():
        raise InputError(f"centroids must be a number, or rows of {low.size} finite numbers.")
    return centroids


@functools.cache
def _spread_evenly(count: int, features: int) -> np.ndarray:
    """Points in the unit cube, by Lloyd's algorithm: each moves to the mean of what is nearest."""
    from scipy.spatial import KDTree

    samples = random.host_words(random.key_data(0), (20 * count, features)) * 2.0**-64
    centres = samples[:count].copy()
    # With many features, finding the nearest centres takes nearly quadratic time.
    for _ in tqdm(range(10), "Placing centroids", unit="round", delay=1, leave=False):
        nearest = KDTree(centres, leafsize=64).query(samples, workers=resources.cores())[1]
        sums = centres.copy()  # Each centre counts as a sample of its own, so that none is empty.
        np.add.at(sums, nearest, samples)
        centres = sums / (1 + np.bincount(nearest, minlength=count))[:, None]
    return centres
