"""Survival by hypervolume."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels, pareto
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.spread import finite_gaps
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.algorithms._state import State
from jaxga.algorithms.ga import Elitist
from jaxga.algorithms.nsga import mates
from jaxga.operators import SBXCrossover
from jaxga.operators._repeats import true_first
from jaxga.typing import PyTree

_FAR = 1e6  # With two objectives the reference point is so far that the ends of a front stay.
_REFERENCE = 1.5  # With three it is here, where the front spans 0 to 1.


class SMSEMOA(Elitist, trusted=True):
    """SMS-EMOA (Beume, Naujoks and Emmerich, 2007): better fronts than NSGA-II's, at more cost.

    Whole fronts survive while they fit. From the next, the genome that adds the least hypervolume
    is removed, one at a time. Parents are chosen as in `NSGA2`. It takes two or three objectives.

    The arguments are those of `GA`, without `selection`. By default 100 parents have 20 children in
    each generation. On numbers, "auto" is `SBXCrossover(eta=30, probability=1)`.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.SMSEMOA(parents=3), jaxga.problems.one_min_max(4), generations=9)
    >>> results.front_fitness[0].values.tolist()
    [[4.0, 0.0], [2.0, 2.0], [0.0, 4.0]]
    """

    population_size: int = static(default=20)
    parents: int | None = dataclasses.field(
        default=100, kw_only=True, metadata={"static": True, "within": (1, 2**20)}
    )

    _for_numbers = SBXCrossover(30, 1)

    def choose(
        self, key: random.Key, state: State, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        if len(fitness.encodings) not in (2, 3):
            raise InputError(
                "SMSEMOA is for two or three objectives. For one, use jaxga.GA, and for more, "
                "jaxga.NSGA3."
            )
        fitness, most = pareto.comparable(fitness, repeated), self.population_size
        rank, crowding = _kernels.stored(pareto.ranked(fitness, self._survivors))
        last = rank[_kernels.stable_argsort(rank)[self._survivors - 1]]
        surplus = _kernels.reduce_sum(rank <= last) - self._survivors
        points = _kernels.stored(_scaled(fitness, rank == last))
        thinned = _thinned_by_boxes if points.shape[1] == 2 else _thinned_by_columns
        stays = thinned(points, rank == last, surplus, most)
        kept = true_first((rank < last) | stays, self._survivors)
        return kept, mates(key, fitness, crowding, kept, self._survivors, count)


def _scaled(fitness: Fitness, members: Array) -> Array:
    """float32[n, objectives]: from 0 for the members' best value to 1 for their worst."""
    # The others take a member's values, so that one far away does not cost the members' digits.
    alike = fitness[jnp.where(members, lax.iota(jnp.int32, len(members)), members.argmax())]
    gaps = jnp.stack([finite_gaps(each.spread.gap) for each in alike.objectives], -1)
    return gaps / jnp.maximum(gaps.max(0), 1e-30)[None]


def _thinned_by_boxes(points: Array, members: Array, surplus: Array, most: int) -> Array:
    """bool[n]: the members less `surplus`. Each alone covers a box, up to its two neighbours."""
    n, places = len(points), lax.iota(jnp.int32, len(points))
    order = lax.sort((~members, points[:, 0], -points[:, 1], places), num_keys=3)[-1]
    stays = members[order]
    x, y = (jnp.append(jnp.where(stays, own, _FAR), jnp.float32(_FAR)) for own in points[order].T)

    def remove(turn: Array, state: PyTree) -> PyTree:
        stays, before, after = state
        boxes = jnp.where(stays, (x[after] - x[:n]) * (y[before] - y[:n]), jnp.inf)
        least = jnp.where(turn < surplus, boxes.argmin().astype(jnp.int32), -1)
        before, after = (jnp.where(own == least, own[least], own) for own in (before, after))
        return stays & (places != least), before, after

    links = jnp.where(places > 0, places - 1, n), places + 1
    stays = _fori_scan(remove, most, (stays, *links))[0]
    return jnp.zeros(n, bool).at[order].set(stays, unique_indices=True)


def _thinned_by_columns(points: Array, members: Array, surplus: Array, most: int) -> Array:
    """The same for three objectives. The points' x and y cut the volume into upright columns.

    In each column, the lowest member that covers it adds the stretch up to the second lowest.
    """
    n, places = len(points), lax.iota(jnp.int32, len(points))
    edges, orders = lax.sort((points.T, jnp.tile(places, (3, 1))), num_keys=1)
    x, y, z = jnp.pad(edges, ((0, 0), (0, 1)), constant_values=_REFERENCE)
    # As integers, volumes add up alike in any order.
    areas = jnp.outer(jnp.diff(x), jnp.diff(y)) * 2.0**29
    along, upwards = (jnp.zeros(n, jnp.int32).at[own].set(places) for own in orders[1:])
    heights = jnp.where(along[orders[0], None] <= places[None], upwards[orders[0], None], n)

    def remove(turn: Array, stays: Array) -> Array:
        own = jnp.where(stays[orders[0], None], heights, n)
        first = _kernels.cumulative(lax.min, n, own)
        before = jnp.pad(first[:-1], ((1, 0), (0, 0)), constant_values=n)
        second = _kernels.cumulative(lax.min, n, jnp.maximum(own, before))
        volumes = jnp.round(areas * (z[second] - z[first])).astype(jnp.int32)
        adds = jnp.zeros(n + 1, jnp.int32).at[first].add(volumes)[upwards]
        least = jnp.where(stays, adds, 2**31 - 1).argmin().astype(jnp.int32)
        return stays & ((places != least) | (turn >= surplus))

    return _fori_scan(remove, most, members)


def _fori_scan(step: Callable[[Array, PyTree], PyTree], count: int, state: PyTree) -> PyTree:
    """A loop of a fixed length, so that an accelerator never waits for the host."""
    return lax.scan(lambda own, turn: (step(turn, own), None), state, lax.iota(jnp.int32, count))[0]
