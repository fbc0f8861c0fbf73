"""What the evolution strategies share: a mean, mirrored samples around it, and bounds."""

import math
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness, have_failed
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.spaces import Box, Dict, Integers, Perturbations, Reals, Space
from jaxga.spaces._around import FAR
from jaxga.spaces._perturbations import blocks_of
from jaxga.typing import PyTree

_FARTHEST = 8.0
"""A genome counts as at most so many step sizes away. Only a migrant is ever farther."""


class Strategy(Algorithm, trusted=True):
    """A search that moves the mean of a normal distribution, and samples it in mirrored pairs.

    Step sizes are in units: the range of a bounded locus, and 1 for a locus of `Around`.

    A sample beyond a bound is scored at the bound. Those steps are then shorter than their mirror
    images, which pushes the mean away from the bound. So once bounds are active, the search learns
    from the steps as they were drawn, as if the fitness function itself had clipped them.
    """

    population_size: int = static(default=64, within=(2, 2**20))

    spaces = (Reals, Integers, Dict)
    holds_genomes = False
    in_results = ("centre",)
    _active_after: ClassVar[int] = 64
    """Bounds are active once the mean has lain within a step size of one for so many generations.
    A mean that merely started there has mostly left by then."""

    def step_sizes(self, box: Box) -> Array:
        """float[length], in units: the `sigma` of the subclass, or else the space's own."""
        if (sigma := vars(self)["sigma"]) is not None:
            return jnp.full(box.low.shape[1], sigma, box.low.dtype)
        return jnp.asarray(np.where(box.is_bounded, 0.1, box.width / 5)[0], box.low.dtype)

    def first_population(self, key: random.Key, state: State, given: int) -> Perturbations:
        (placing, sampling), box = random.split(key, 2), Box(state.space)
        mean = box.points(state.packed[:1])[0] if given else box.start(placing)
        scale = self.step_sizes(box) * units(box)
        return self.around(sampling, state.space, mean, scale)

    def around(self, key: random.Key, space: Space, mean: Array, scale: Array) -> Perturbations:
        """A population around the mean."""
        return Perturbations.draw(key, space, mean, scale, self.population_size)

    def start(self, state: State) -> PyTree:
        box, rows = Box(state.space), state.rows
        mean = rows.centre if isinstance(rows, Perturbations) else box.points(rows).mean(0)
        memory = {"mean": mean, "sigma": self.step_sizes(box), "centre": box.genomes(mean[None])[0]}
        memory["failed_for"] = jnp.int32(0)
        if _has_bounds(box).any():  # A start that the user put near a bound is no accident.
            is_given = _is_at_bound(box, memory) & ~box.is_bounded[0]
            memory["on_bound_for"] = jnp.where(is_given, jnp.int32(self._active_after), 0)
        return memory

    def moments(self, state: State, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of z and of z**2, where z is a genome's step in step sizes."""
        box, memory = Box(state.space), state.memory
        per_step = (1 / (memory["sigma"] * units(box)))[None]
        is_active = self._where_active(box, memory) if "on_bound_for" in memory else None

        def add(sums: tuple[Array, Array], rows: PyTree) -> tuple[tuple[Array, Array], None]:
            points = box.points(state.rows[rows])
            if is_active is not None:
                points = jnp.where(is_active[None], _as_drawn(state, box, rows), points)
            z = jnp.clip((points - memory["mean"][None]) * per_step, -_FARTHEST, _FARTHEST)
            z = jnp.where(box.is_fixed, 0, z) if box.is_fixed.any() else z
            weighed = weights[rows][:, None].astype(z.dtype) * z
            # A plain sum down these columns would be ordered by the number of cores.
            first, second = _kernels.reduce_last_axis(lax.add, 0, weighed.T, (weighed * z).T)
            return (sums[0] + first, sums[1] + second), None

        zeros = jnp.zeros_like(memory["mean"])
        if len(blocks := blocks_of(state.rows)) == 1 and _kernels.current_platform() != "cpu":
            return add((zeros, zeros), slice(None))[0]  # That needs no gather.
        return lax.scan(add, (zeros, zeros), blocks)[0]

    def moved(
        self, key: random.Key, state: State, fitness: Fitness, step: Array, sigma: Array
    ) -> Bred:
        """The next population and memory, after a step of the mean in units."""
        box, memory, counts = Box(state.space), state.memory, {}
        sigma, low, high = jnp.maximum(sigma, 1e-30), box.low[0], box.high[0]
        if "on_bound_for" in memory:
            old, is_active = memory["on_bound_for"], self._where_active(box, memory)
            new = jnp.where(_is_at_bound(box, memory), old + 1, 0)
            counts["on_bound_for"] = jnp.where(is_active, old, new)
            if isinstance(state.rows, Perturbations):
                beyond = jnp.where(is_active, _steps_beyond(state.length) * sigma * units(box), 0)
                low, high = low - beyond, high + beyond
        mean = jnp.clip(memory["mean"] + step * units(box), low, high)
        # If every genome so far has failed, the ranks show no way out. So it leaps at random.
        has_failed = ~_kernels.reduce_max(~have_failed(fitness))
        is_lost = has_failed & (memory["failed_for"] == state.generation)
        counts["failed_for"] = memory["failed_for"] + is_lost.astype(jnp.int32)
        mean = jnp.where(is_lost, _leap(state, box), mean)
        if box.is_discrete.any():
            sigma = jnp.maximum(sigma, box.least_deviation(mean[None])[0] / units(box))
        population = self.around(key, state.space, mean, sigma * units(box))
        centre = box.genomes(mean[None])[0]
        return population, {"mean": mean, "sigma": sigma, "centre": centre, **counts}

    def _where_active(self, box: Box, memory: PyTree) -> Array:
        """bool[length]: all the loci that have bounds, once the mean has kept to any of those."""
        longest = _kernels.reduce_max(memory["on_bound_for"])
        return _has_bounds(box) & (longest >= self._active_after)


def check_sigma(algorithm: Algorithm, is_learnt: bool) -> None:
    """Refuse a step size of 0, and a schedule for one that the algorithm goes on to learn."""
    sigma = vars(algorithm)["sigma"]
    if isinstance(sigma, float) and not sigma:
        raise InputError("sigma must be above 0, or the samples could not differ.")
    if is_learnt and callable(sigma):
        raise InputError(
            f"{type(algorithm).__name__} learns its step sizes, so sigma is a number. OpenES takes "
            "a schedule."
        )


def _has_bounds(box: Box) -> np.ndarray:
    """bool[length]: the reals that a sample can leave. `Around` puts a missing bound at `FAR`."""
    has_end = box.is_bounded | (box.low > -FAR / 2) | (box.high < FAR / 2)
    return (has_end & ~box.is_discrete & ~box.is_fixed)[0]


def _is_at_bound(box: Box, memory: PyTree) -> Array:
    """bool[length]: where the mean lies within a step size of a bound, or beyond it."""
    room = jnp.minimum(memory["mean"] - box.low[0], box.high[0] - memory["mean"])
    return _has_bounds(box) & (room < memory["sigma"] * units(box))


def _leap(state: State, box: Box) -> Array:
    """The mean after a step of a third of the range, in the direction of the first sample."""
    mean, sigma = state.memory["mean"], state.memory["sigma"] * units(box)
    z = (_as_drawn(state, box, jnp.zeros(1, jnp.int32))[0] - mean) / sigma
    return jnp.clip(mean + z * box.width[0] / 3, box.low[0], box.high[0])


def _steps_beyond(length: int) -> float:
    """How many step sizes the mean may lie beyond an active bound.

    With few, some samples still fall inside, so the search can leave the bound again. But among
    many loci each one's mean wanders widely, and a near limit would keep pushing it inside.
    """
    return max(2, math.log(length))


def _as_drawn(state: State, box: Box, rows: PyTree) -> Array:
    """Some samples as they were before any was moved to a bound."""
    if isinstance(population := state.rows, Perturbations):
        return population.points(rows)
    # An island holds only the genomes. One that lies on a bound is the mirror image of its twin.
    twins = jnp.minimum(lax.iota(jnp.int32, len(population)) ^ 1, len(population) - 1)[rows]
    own, twin = box.points(population[rows]), box.points(population[twins])
    mirrored = 2 * state.memory["mean"][None] - twin
    own = jnp.where(own <= box.low, jnp.minimum(mirrored, own), own)
    return jnp.where(own >= box.high, jnp.maximum(mirrored, own), own)


def units(box: Box) -> np.ndarray:
    """float[length]: the range of each bounded locus, and 1 for any other."""
    return np.where(box.is_bounded & (box.width > 0), box.width, 1)[0]
