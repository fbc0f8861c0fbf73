"""The covariance matrix adaptation evolution strategy."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common import resources
from jaxga._common.checks import InputError
from jaxga._fitness.distance import distance
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._kernels.platforms import chosen_devices
from jaxga._tracing.node import rate, replace, static
from jaxga.algorithms._cma_update import Rates, Search, rates_for, updated
from jaxga.algorithms._kept_fitness import forgotten
from jaxga.algorithms._protocol import Algorithm, Bred, Score
from jaxga.algorithms._state import State
from jaxga.algorithms._strategy import check_sigma
from jaxga.algorithms.es import SeparableCMAES
from jaxga.operators import split
from jaxga.spaces import Box, Dict, Integers, Packed, Perturbations, Reals
from jaxga.typing import PyTree, Rate, Values

_ACTIVE_AFTER = 8
"""A bound is active once the best sample has lain on it for this many generations in a row."""

_WIDEST_SCALE = 1e4
"""A search that closes in on 0 ends at 1e-16 of the range, or of this if that is less."""

_CLEAR_OF_ZERO = 30
"""A mean that lies so many standard deviations from 0 is closing in on another number."""

_HOPELESS = 1e-3
"""With doublings, a search ends if its values span this share of its lag behind an earlier one."""


class CMAES(Algorithm, trusted=True):
    """CMA-ES for reals, with the active update and the constants of Hansen's tutorial (2016).

    The search starts from the best of the `genomes` that you give, or else from the best of a
    uniform generation 0. Once it has converged or stalled, it starts again from a uniform one.
    Results record `step_size`, as a share of the range, and `restarts`. Their `centre` is the mean
    of the search that has found the best value, so a restart does not lose it.

    A sample beyond the bounds is moved to them. Once the best samples keep to a bound, samples are
    folded back smoothly instead, so that the search has a minimum there to close in on. Integers
    are rounded, and their steps never get so small that all samples round alike.

    Args:
        population_size: the samples in each generation. 4 + 3 ln(length) is the fastest on smooth
            functions, and more does better on rugged ones.
        sigma: the first standard deviation, as a share of each locus's range. On `Around`, 0.2
            is its scale.
        diagonal: whether to learn only a step size for each locus, as in sep-CMA-ES (Ros and
            Hansen, 2008). It is then a strategy like `SNES`: its cost is linear in the length,
            and it does not restart.
        doublings: each restart learns from twice as many samples at a time, up to so many times,
            and then the sizes begin again. That is IPOP-CMA-ES (Auger and Hansen, 2005), for many
            local optima. The samples are gathered over several generations.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.CMAES(), jaxga.problems.rosenbrock(4), target=1e-6)
    >>> results.stop_reason.item()
    'target'
    """

    population_size: int = static(default=16, within=(4, 2**20))
    sigma: Rate = rate(default=0.2)
    diagonal: bool = False
    doublings: int = static(default=0, within=(0, 10))

    spaces = (Reals, Integers, Dict)
    in_results = ("centre",)
    _omitted_defaults: ClassVar = {"diagonal": False, "doublings": 0}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sigma(self, is_learnt=True)
        if self.diagonal and self.doublings:
            raise InputError("With diagonal=True there are no restarts. Leave doublings out.")

    @property
    def holds_genomes(self) -> bool:  # type: ignore[override]
        return not self.diagonal

    @property
    def _separable(self) -> SeparableCMAES:
        return replace(SeparableCMAES(self.population_size), sigma=self.sigma)

    def first_population(self, key: random.Key, state: State, given: int) -> Packed | Perturbations:
        if self.diagonal:
            return self._separable.first_population(key, state, given)
        return state.packed[np.arange(self.population_size) % given] if given else state.packed

    def start(self, state: State) -> PyTree:
        if self.diagonal:
            return self._separable.start(state)
        dtype, n = Box(state.space).low.dtype, self.population_size
        resources.require(
            6 * dtype.itemsize * state.length**2,
            resources.free_bytes(chosen_devices()),
            f"CMAES's covariance matrix of {state.length:,} reals",
            "Use CMAES(diagonal=True), jaxga.SNES() or jaxga.DE(), which have none.",
        )
        search = self._new_search(Box(state.space).points(state.packed)[0])
        memory = {
            "search": search._replace(age=jnp.int32(0)),
            "best": Fitness.worst(),
            "on_bound_for": jnp.zeros(state.length, jnp.int32),
            "folded_by": jnp.zeros((n, state.length), dtype),
            "stalled": jnp.int32(0),
            "restarts": jnp.int32(0),
            "centre": state.packed[0],
            "centre_best": Fitness.worst(),  # The best of the search whose centre that is.
        }
        if self.doublings:
            points = jnp.zeros((n << self.doublings, state.length), dtype)
            memory["gathered"] = points, points, Fitness.worst(len(points))
            memory |= {"batches": jnp.int32(0), "record": Fitness.worst()}
        return memory

    def _new_search(self, mean: Array) -> Search:
        zeros, unit = jnp.zeros_like(mean), jnp.eye(len(mean), dtype=mean.dtype)
        sigma = jnp.asarray(self.sigma, mean.dtype)
        return Search(mean, sigma, unit, unit, zeros, zeros, jnp.int32(1))

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        if self.diagonal:
            return self._separable.breed(key, state, fitness)
        (sampling, restarting), n, box = split(key, 2), self.population_size, Box(state.space)
        samples = box.points(state.packed), state.memory["folded_by"], fitness
        if self.doublings:
            memory = self._gather_and_update(state.memory, box, samples)
        else:
            memory = self._update(state.memory, box, samples, n, rates_for(n, state.length))

        search = memory["search"]
        steps = random.normal(sampling, (n, state.length)).astype(search.mean.dtype)
        drawn = search.mean[None] + search.sigma * _width(box) * (steps @ search.factor.T)
        is_folding = memory["on_bound_for"].max() >= _ACTIVE_AFTER
        folded = jnp.where(is_folding, _fold_into_bounds(drawn, box), drawn)
        if box.is_discrete.any():  # It learns from the samples as they were before rounding.
            spare = 2 * box.least_deviation(search.mean[None])
            inside = jnp.clip(drawn, box.low - spare, box.high + spare)
            drawn = jnp.where(box.is_discrete, inside, drawn)
            folded = jnp.where(box.is_discrete, box.points(box.genomes(drawn)), folded)
        fresh = state.space.sample(restarting, n)
        genomes = Packed.where((search.age == 0)[None], fresh, box.genomes(folded))
        return genomes, memory | {"folded_by": drawn - folded} | _centre(memory, box, is_folding)

    def _gather_and_update(self, memory: PyTree, box: Box, samples: PyTree) -> PyTree:
        """Keep a generation's samples, and learn once there are as many as this restart needs."""
        n, level = self.population_size, memory["restarts"] % (self.doublings + 1)
        rows, batches = memory["batches"] * n + lax.iota(jnp.int32, n), memory["batches"] + 1
        pairs = zip(memory["gathered"], samples, strict=True)
        memory = memory | {"gathered": tuple(old.at[rows].set(new) for old, new in pairs)}

        def of_level(*each: Values) -> Array:
            padded = (np.pad(x, (0, len(each[-1]) - len(x))) if np.ndim(x) else x for x in each)
            return jnp.asarray(np.array(list(padded)), box.low.dtype)[level]

        def learn() -> PyTree:
            sizes = (rates_for(n << k, box.low.size) for k in range(self.doublings + 1))
            after = self._update(
                memory, box, memory["gathered"], batches * n, Rates(*map(of_level, *sizes))
            )
            record = Fitness.where(
                after["best"] > memory["record"], after["best"], memory["record"]
            )
            return after | {"batches": jnp.int32(0), "record": record}

        is_due = (batches == 1 << level) | (memory["search"].age == 0)
        return lax.cond(is_due, learn, lambda: memory | {"batches": batches})

    def _update(
        self, memory: PyTree, box: Box, samples: PyTree, n: int | Array, rates: Rates
    ) -> PyTree:
        """The memory after the first n samples. A search that has ended has the age 0."""
        (points, folded_by, fitness), width = samples, _width(box)
        order = fitness.order(
            last=lax.iota(jnp.int32, len(points)) >= n if self.doublings else None
        )
        points, best, worst = points[order], fitness[order[0]], fitness[order[n - 1]]
        is_new, is_real = memory["search"].age == 0, (box.high > box.low) & ~box.is_discrete

        was_folding = memory["on_bound_for"].max() >= _ACTIVE_AFTER
        on_bound = ((points <= box.low) | (points >= box.high)) & is_real
        on_bound_for = jnp.where(on_bound[0], memory["on_bound_for"] + 1, 0)
        on_bound_for = jnp.where(was_folding, memory["on_bound_for"], on_bound_for)
        was_moved = on_bound.any(1) & ~was_folding
        search = updated(memory["search"], points + folded_by[order], width, was_moved, rates)
        search = jax.tree.map(
            lambda a, b: jnp.where(is_new, a, b), self._new_search(points[0]), search
        )
        if box.is_discrete.any():
            search = _with_discrete_margin(search, box, points[0])

        improved = is_new | (best > memory["best"])
        stalled = memory["stalled"] + 1 + 9 * (best == worst).astype(jnp.int32)
        stalled = jnp.where(improved, 0, stalled)
        reach = search.sigma * jnp.sqrt(jnp.diag(search.covariance))
        size, floor = abs(search.mean) / width[0], 1e-9 * np.minimum(_WIDEST_SCALE / width[0], 1)
        # Floats get ever finer towards 0, so a search that may be closing in on it needs a floor.
        is_tiny = (size < floor) & (size > _CLEAR_OF_ZERO * reach)
        least = np.finfo(width.dtype).eps * jnp.where(is_tiny, size, size + floor)
        ends = stalled > 120 + 30 * box.low.size // n
        if is_real.any() or not box.is_discrete.any():
            ends |= ((reach < least) | ~is_real[0]).all()
        ends |= ~jnp.isfinite(search.sigma * search.factor.sum())
        if self.doublings:
            record = memory["record"]
            is_behind = (record > best) & (worst.violation == 0) & (best > worst)
            ends |= is_behind & (distance(best, worst) < _HOPELESS * distance(record, best))
        return memory | {
            "search": search._replace(age=jnp.where(ends, 0, search.age)),
            "on_bound_for": jnp.where(ends, 0, on_bound_for),
            "best": Fitness.where(improved, best, memory["best"]),
            "stalled": stalled,
            "restarts": memory["restarts"] + ends.astype(jnp.int32),
        }

    def rescore(self, state: State, score: Score) -> PyTree:
        """It keeps no genomes, only some records that decide on a restart."""
        stale = state.memory.keys() & {"best", "centre_best", "record"}
        return state.memory | {name: forgotten(state.memory[name]) for name in stale}

    def report(self, state: State) -> dict[str, Array]:
        if self.diagonal:
            return self._separable.report(state)
        return {"step_size": state.memory["search"].sigma, "restarts": state.memory["restarts"]}


def _centre(memory: PyTree, box: Box, is_folding: Array) -> PyTree:
    """The entries for the centre. A search that has ended leaves its last one."""
    search = memory["search"]
    leads = (memory["best"] >= memory["centre_best"]) & (search.age > 0)
    mean = jnp.where(is_folding, _fold_into_bounds(search.mean[None], box), search.mean[None])
    return {
        "centre": Packed.where(leads, box.genomes(mean)[0], memory["centre"]),
        "centre_best": Fitness.where(leads, memory["best"], memory["centre_best"]),
    }


def _width(box: Box) -> np.ndarray:
    return np.where(box.high > box.low, box.width, 1)


def _with_discrete_margin(search: Search, box: Box, best: Array) -> Search:
    """Keep each discrete locus's steps long enough to leave its value now and then.

    Where they are about that short, the mean sits on the best sample's value. It would otherwise
    drift to the edge between two values, and the samples' fitness would be noise to the reals.
    """
    least = box.least_deviation(best[None])[0]
    deviations = search.sigma * _width(box)[0] * jnp.sqrt(jnp.diag(search.covariance))
    mean = jnp.where(
        box.is_discrete[0], jnp.clip(search.mean, box.low[0], box.high[0]), search.mean
    )
    mean, stretch = (
        jnp.where(deviations < 2 * least, best, mean),
        jnp.maximum(least / deviations, 1),
    )
    covariance = search.covariance * jnp.outer(stretch, stretch)
    return search._replace(
        mean=mean, covariance=covariance, factor=search.factor * stretch[:, None]
    )


def _fold_into_bounds(points: Array, box: Box) -> Array:
    """Map any points into the box. They are mirrored just beyond each bound, and bent near it.

    The bend is a parabola, which turns a slope at the bound into a smooth minimum.
    """
    low, high = box.low, box.high
    below, above = (np.minimum(box.width / 10, np.maximum(abs(end), 100)) for end in (low, high))
    start, end = low - below, high + above
    period = np.where(high > low, 2 * (end - start), 1)
    points = jnp.where(points < start, 2 * start - points, points)
    points = jnp.where(points > end, 2 * end - points, points)
    far = start + abs((points - start + period / 2) % period - period / 2)
    points = jnp.where((points < start) | (points > end), far, points)
    inside = jnp.where(points < low + below, low + _bend(points - start, below), points)
    return jnp.where(points > high - above, high - _bend(end - points, above), inside)


def _bend(distance: Array, margin: np.ndarray) -> Array:
    return distance * (distance / np.where(margin > 0, 4 * margin, 1))
