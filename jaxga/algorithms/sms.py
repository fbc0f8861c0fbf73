"""Survival by hypervolume."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels, pareto
from jaxga._checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.algorithms.ga import Elitist
from jaxga.algorithms.nsga import even_grid, mates
from jaxga.operators import SBXCrossover
from jaxga.operators._repeats import true_first
from jaxga.typing import PyTree

_FAR = 1e6  # With two objectives the reference point is so far that the ends of a front stay.
_REFERENCE = 1.25
_RAYS_EACH, _MOST_RAYS = 16, 4096


class SMSEMOA(Elitist, trusted=True):
    """SMS-EMOA (Beume, Naujoks and Emmerich, 2007): better fronts than NSGA-II's, at more cost.

    Whole fronts survive while they fit. From the next, the genome that adds the least hypervolume
    is removed, one at a time. That volume is exact for two objectives. For more it is measured
    along 16 rays for each parent, which suits up to about five. Parents are chosen as in `NSGA2`.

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
        self, key: random.Key, fitness: Fitness, repeated: Array, count: int
    ) -> tuple[Array, Array]:
        if len(fitness.encodings) == 1:
            raise InputError("SMSEMOA needs several objectives. For one, use jaxga.GA.")
        fitness, most = pareto.comparable(fitness, repeated), self.population_size
        rank, crowding = _kernels.stored(pareto.ranked(fitness))
        last = rank[_kernels.ascending(rank)[self._survivors - 1]]
        surplus = _kernels.total(rank <= last) - self._survivors
        points = _kernels.stored(_scaled(fitness, rank == last))
        if points.shape[1] == 2:
            stays = _thinned_exactly(points, rank == last, surplus, most)
        else:
            rays = min(_RAYS_EACH * self._survivors, _MOST_RAYS)
            stays = _thinned_by_rays(points, rank == last, surplus, most, rays)
        kept = true_first((rank < last) | stays, self._survivors)
        return kept, mates(key, fitness, crowding, kept, self._survivors, count)


def _scaled(fitness: Fitness, members: Array) -> Array:
    """float32[n, objectives]: from 0 for the members' best value to 1 for their worst."""
    # The others take a member's values, so that one far away does not cost the members' digits.
    alike = fitness[jnp.where(members, lax.iota(jnp.int32, len(members)), members.argmax())]
    gaps = jnp.stack([each.spread.gap for each in alike.objectives], -1)
    gaps = jnp.nan_to_num(gaps, nan=1, posinf=1, neginf=0)
    return gaps / jnp.maximum(gaps.max(0), 1e-30)[None]


def _thinned_exactly(points: Array, members: Array, surplus: Array, most: int) -> Array:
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
    stays = _repeated(remove, most, (stays, *links))[0]
    return jnp.zeros(n, bool).at[order].set(stays, unique_indices=True)


def _thinned_by_rays(points: Array, members: Array, surplus: Array, most: int, count: int) -> Array:
    """The same, with the volume cut into thin cones that meet at the reference point.

    In each cone, only the member that reaches farthest adds volume: what it has beyond the second.
    """
    (n, objectives), places = points.shape, lax.iota(jnp.int32, len(points))
    parts, corners = even_grid(objectives, count)
    rays = (corners * parts + 0.5) / (parts + objectives / 2)
    per_ray = (1 / rays.T / objectives).astype(np.float32)
    reach = ((_REFERENCE - points)[:, :, None] * per_ray[None]).min(1)
    # The low digits of each volume say whose it is, and break ties.
    levels = jnp.round((reach / reach.max()) ** objectives * (2**30 // n)).astype(jnp.int32)
    volumes = _kernels.stored(levels * n + places[:, None])

    def remove(turn: Array, stays: Array) -> Array:
        own = jnp.where(stays[:, None], volumes, 0)
        first = own.max(0)
        second = jnp.where(own == first[None], 0, own).max(0)
        adds = jnp.zeros(n, jnp.float32).at[first % n].add((first // n - second // n).astype("f4"))
        least = jnp.where(stays, adds, jnp.inf).argmin().astype(jnp.int32)
        return stays & ((places != least) | (turn >= surplus))

    return _repeated(remove, most, members)


def _repeated(step: PyTree, count: int, state: PyTree) -> PyTree:
    """A loop of a fixed length, so that an accelerator never waits for the host."""
    return lax.scan(lambda own, turn: (step(turn, own), None), state, lax.iota(jnp.int32, count))[0]
