"""NSGA-II and NSGA-III."""

import itertools
import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels, pareto
from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.spread import finite_gaps
from jaxga._kernels import random
from jaxga._tracing.node import assign, has_tracers, replace
from jaxga.algorithms._kept_fitness import forgotten
from jaxga.algorithms._protocol import Score
from jaxga.algorithms._state import State
from jaxga.algorithms.ga import Elitist
from jaxga.operators import SBXCrossover
from jaxga.spaces import Packed
from jaxga.spaces._space import regular_array
from jaxga.typing import PyTree


class NSGA2(Elitist, trusted=True):
    """NSGA-II (Deb, Pratap, Agarwal and Meyarivan, 2002), for two or three objectives.

    Parents and children survive by their front, and then by their crowding distance. Each parent
    is the one of two that dominates the other, or else the less crowded. The arguments are those
    of `GA`, without `selection`.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.NSGA2(20), jaxga.problems.lotz(4), generations=20)
    >>> results.front_fitness[0].values.tolist()
    [[4.0, 0.0], [3.0, 1.0], [2.0, 2.0], [1.0, 3.0], [0.0, 4.0]]
    """

    def choose(
        self, key: random.Key, state: State, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        fitness = pareto.comparable(fitness, repeated)
        order, crowding = pareto.ordered(fitness, self._survivors)
        return order[: self._survivors], mates(
            key, fitness, crowding, order, self._survivors, count
        )


def mates(
    key: random.Key, fitness: Fitness, crowding: Array, order: Array, kept: int, count: int
) -> Array:
    """Places among the first `kept` of `order`: of two, the dominant, or else the less crowded."""
    entrants = random.integers(key, (2, count), kept)
    first, second = _kernels.stored(order[entrants])
    a, b = fitness[first], fitness[second]
    upset = (b > a) | (~(a > b) & (crowding[second] > crowding[first]))
    return jnp.where(upset, entrants[1], entrants[0])


class NSGA3(Elitist, trusted=True):
    """NSGA-III (Deb and Jain, 2014), for three objectives or more.

    Within a front, genomes survive where the fewest others lie along the same reference direction.
    The other arguments are those of `GA`, without `selection`. On numbers, "auto" is the authors'
    crossover, `SBXCrossover(eta=30, probability=1)`.

    Args:
        directions: a row for each direction, with a number of 0 or more for each objective. Higher
            is farther from that objective's best. None is the finest even grid that has at most as
            many as there are parents.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.NSGA3(), jaxga.problems.dtlz(2), generations=100)
    >>> bool(abs((results.front_fitness**2).sum("objective").median() - 1) < 0.05)
    True
    """

    directions: Unchecked = None

    _for_numbers = SBXCrossover(30, 1)
    _omitted_defaults: ClassVar = {"parents": None, "directions": None}

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.directions is None or has_tracers(self.directions):
            return
        rows = regular_array(self.directions, "directions")
        is_table = rows.dtype.kind in "iuf" and rows.ndim == 2 and rows.size
        if not is_table or not (np.isfinite(rows) & (rows >= 0)).all() or not rows.any(1).all():
            raise InputError(
                "directions must be rows of numbers that are 0 or more, and not all 0."
            )
        assign(self, "directions", (rows / np.linalg.norm(rows, axis=1)[:, None]).astype("f4"))

    # Your directions need not hold the ends of the front, which give the objectives their scale.
    # So those ends are remembered. Otherwise the scale would shrink, and the front with it.

    def start(self, state: State) -> PyTree:
        ends = {} if self.directions is None else {"ends": Fitness.worst(2 * state.objectives)}
        return super().start(state) | ends

    def rescore(self, state: State, score: Score) -> PyTree:
        parents = {name: own for name, own in state.memory.items() if name != "ends"}
        ends = {name: forgotten(own) for name, own in state.memory.items() if name == "ends"}
        return super().rescore(replace(state, memory=parents), score) | ends

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> tuple[Packed, PyTree]:
        if self.directions is None:
            return super().breed(key, state, fitness)
        known = Fitness.concatenate([state.memory["ends"], fitness])
        gaps, in_front = _gaps(pareto.comparable(known)), pareto.first_ranks(known, 1) == 0
        bests = jnp.where(in_front[:, None], gaps, jnp.inf).argmin(0)
        ends = {"ends": known[jnp.concatenate([bests, _extremes(gaps, in_front)[1]])]}
        children, memory = super().breed(key, replace(state, memory=state.memory | ends), fitness)
        return children, memory | ends

    def choose(
        self, key: random.Key, state: State, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        surviving, mating = random.split(key, 2)
        fitness = pareto.comparable(fitness, repeated)
        kept = self._by_niche(surviving, fitness, state.memory.get("ends"))
        first, second = random.integers(mating, (2, count), self._survivors)
        feasibility = jnp.asarray(fitness.feasibility)[kept]
        return kept, jnp.where(feasibility[second] > feasibility[first], second, first)

    def _by_niche(self, key: random.Stream, fitness: Fitness, ends: Fitness | None) -> Array:
        n, objectives = len(fitness), len(fitness.encodings)
        if objectives == 1:
            raise InputError("NSGA3 needs several objectives. For one, use jaxga.GA.")
        rank = _kernels.stored(pareto.first_ranks(fitness, self._survivors))
        known, in_front = fitness, rank == 0
        if ends is not None:
            known = Fitness.concatenate([fitness, pareto.comparable(ends)])
            in_front = jnp.pad(in_front, (0, len(ends)), constant_values=True)
        points = _kernels.stored(normalised(_gaps(known), in_front)[:n])
        lines = self.directions
        if lines is None:
            lines = directions(objectives, self._survivors)
        if lines.shape[1] != objectives:
            raise InputError(
                f"Each of the directions needs a number for each of the {objectives} objectives. "
                "Without any, jaxga.NSGA3 spreads its own."
            )
        niche = (points @ lines.T).argmax(1).astype(jnp.int32)
        nearest = jnp.asarray(lines)[niche]
        distance = ((points - (points * nearest).sum(1, keepdims=True) * nearest) ** 2).sum(1)

        # The paper adds one genome at a time to the emptiest niche: its closest if it is empty,
        # and a random one if not. Sorting by how many of its niche go before each does the same.
        def least(values: Array) -> Array:
            return jnp.full(len(lines), jnp.inf, jnp.float32).at[niche].min(values)[niche]

        distance = jnp.where(
            rank.astype("float32") == least(rank.astype("float32")), distance, jnp.inf
        )
        (turn, lot), places = random.pairs(key, (n,)), lax.iota(jnp.int32, n)
        turn = jnp.where(distance == least(distance), 0, turn | 1)
        niches, _, _, order = lax.sort((niche, rank, turn, places), num_keys=3)
        starts = jnp.where(jnp.pad(niches[1:] != niches[:-1], (1, 0)), places, 0)
        ahead = places - _kernels.cumulative(lax.max, 0, starts)
        return lax.sort((rank[order], ahead, lot, order), num_keys=3)[3][: self._survivors]


def even_grid(objectives: int, most: int) -> tuple[int, np.ndarray]:
    """Das and Dennis's finest grid of at most so many points: how many parts, and the points."""
    parts = next(p for p in itertools.count(1) if math.comb(objectives + p, p + 1) > most)
    bars = np.array(list(itertools.combinations(range(parts + objectives - 1), objectives - 1)))
    return parts, (np.diff(bars, prepend=-1, append=parts + objectives - 1) - 1) / parts


def directions(objectives: int, most: int) -> np.ndarray:
    """Unit vectors through Das and Dennis's grid, with an inner layer if it has no inner point."""

    parts, points = even_grid(objectives, most)
    if parts < objectives <= most - len(points):
        points = np.vstack(
            [points, (even_grid(objectives, most - len(points))[1] + 1 / objectives) / 2]
        )
    return (points / np.linalg.norm(points, axis=1, keepdims=True)).astype(np.float32)


def _gaps(fitness: Fitness) -> Array:
    """float32[n, objectives]: how far each value is from the best."""
    return jnp.stack([finite_gaps(each.spread.gap) for each in fitness.objectives], -1)


def _extremes(gaps: Array, in_front: Array) -> tuple[Array, Array]:
    """The gaps as shares of the front's worst, and the front's nearest point to each axis."""
    worst = jnp.where(in_front[:, None], gaps, 0).max(0)
    gaps = gaps / jnp.where(worst > 0, worst, jnp.maximum(gaps.max(0), 1e-30))[None]
    gaps = jnp.minimum(gaps, 1e9)
    weights = np.where(np.eye(gaps.shape[1], dtype=bool), np.float32(1e-3), np.float32(1))
    off_axis = jnp.where(in_front[:, None], (gaps[:, None] * weights[None]).max(-1), jnp.inf)
    return gaps, off_axis.argmin(0)


def normalised(gaps: Array, in_front: Array) -> Array:
    """Scale float32[n, objectives] so that the extreme points' plane cuts each axis at 1.

    Where those points give no such plane, the front's worst values take its place.
    """
    objectives, (gaps, extremes) = gaps.shape[1], _extremes(gaps, in_front)
    system = jnp.concatenate([gaps[extremes], jnp.ones((objectives, 1), jnp.float32)], 1)
    for axis in range(objectives):  # The extreme points are nearly diagonal, and need no pivoting.
        row = system[axis] / system[axis, axis]
        system = _kernels.stored((system - system[:, axis, None] * row[None]).at[axis].set(row))
    slopes = system[:, -1]
    is_plane = (jnp.isfinite(slopes) & (slopes > 1e-6) & (slopes < 1e6)).all()
    return gaps * jnp.where(is_plane, slopes, 1)[None]
