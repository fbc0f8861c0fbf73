"""Evolution strategies whose cost is linear in the number of reals."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import rank_sums
from jaxga._kernels import random
from jaxga._tracing.node import rate, static
from jaxga.algorithms._cma_update import rates_for
from jaxga.algorithms._optimisers import Optimiser, check_optimiser, descend, for_flat_vectors
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.spaces import Box, Dict, Integers, Perturbations, Reals
from jaxga.spaces._around import FAR
from jaxga.spaces._perturbations import blocks_of
from jaxga.typing import PyTree, Rate

_FARTHEST = 8.0
"""A genome counts as at most so many step sizes away. Only a migrant is ever farther."""

_ACTIVE_AFTER = 8
"""Bounds are active once the mean has lain within a step size of one for so many generations."""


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

    def step_sizes(self, box: Box) -> Array:
        """float[length], in units: the `sigma` of the subclass, or else the space's own."""
        if (sigma := vars(self)["sigma"]) is not None:
            return jnp.full(box.low.shape[1], sigma, box.low.dtype)
        return jnp.asarray(np.where(box.is_bounded, 0.1, box.width / 5)[0], box.low.dtype)

    def first_population(self, key: random.Key, state: State, given: int) -> Perturbations:
        (placing, sampling), box = random.split(key, 2), Box(state.space)
        mean = box.points(state.packed[:1])[0] if given else box.start(placing)
        scale = self.step_sizes(box) * _units(box)
        return Perturbations.draw(sampling, state.space, mean, scale, self.population_size)

    def start(self, state: State) -> PyTree:
        box, rows = Box(state.space), state.rows
        mean = rows.centre if isinstance(rows, Perturbations) else box.points(rows).mean(0)
        memory = {"mean": mean, "sigma": self.step_sizes(box), "centre": box.genomes(mean[None])[0]}
        memory["failed_for"] = jnp.int32(0)
        if _has_bounds(box).any():  # A start that the user put near a bound is no accident.
            is_given = _is_at_bound(box, memory) & ~box.is_bounded[0]
            memory["on_bound_for"] = jnp.where(is_given, jnp.int32(_ACTIVE_AFTER), 0)
        return memory

    def moments(self, state: State, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of z and of z**2, where z is a genome's step in step sizes."""
        box, memory = Box(state.space), state.memory
        per_step = (1 / (memory["sigma"] * _units(box)))[None]
        is_active = _where_active(box, memory["on_bound_for"]) if "on_bound_for" in memory else None

        def add(sums: tuple[Array, Array], rows: Array) -> tuple[tuple[Array, Array], None]:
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
        return lax.scan(add, (zeros, zeros), blocks_of(state.rows))[0]

    def moved(
        self, key: random.Key, state: State, fitness: Fitness, step: Array, sigma: Array
    ) -> Bred:
        """The next population and memory, after a step of the mean in units."""
        box, memory, counts = Box(state.space), state.memory, {}
        sigma, low, high = jnp.maximum(sigma, 1e-30), box.low[0], box.high[0]
        if "on_bound_for" in memory:
            old, is_active = memory["on_bound_for"], _where_active(box, memory["on_bound_for"])
            new = jnp.where(_is_at_bound(box, memory), old + 1, 0)
            counts["on_bound_for"] = jnp.where(is_active, old, new)
            if isinstance(state.rows, Perturbations):
                beyond = jnp.where(is_active, _steps_beyond(state.length) * sigma * _units(box), 0)
                low, high = low - beyond, high + beyond
        mean = jnp.clip(memory["mean"] + step * _units(box), low, high)
        # If every genome so far has failed, the ranks show no way out. So it leaps at random.
        has_failed = ~_kernels.reduce_max(jnp.asarray(fitness.spread.gap) < jnp.inf)
        is_lost = has_failed & (memory["failed_for"] == state.generation)
        counts["failed_for"] = memory["failed_for"] + is_lost.astype(jnp.int32)
        mean = lax.cond(is_lost, lambda: _leap(state, box), lambda: mean)
        if box.is_discrete.any():
            sigma = jnp.maximum(sigma, box.least_deviation(mean[None])[0] / _units(box))
        population = Perturbations.draw(
            key, state.space, mean, sigma * _units(box), len(state.rows)
        )
        centre = box.genomes(mean[None])[0]
        return population, {"mean": mean, "sigma": sigma, "centre": centre, **counts}


def _has_bounds(box: Box) -> np.ndarray:
    """bool[length]: the reals that a sample can leave. `Around` puts a missing bound at `FAR`."""
    has_end = box.is_bounded | (box.low > -FAR / 2) | (box.high < FAR / 2)
    return (has_end & ~box.is_discrete & ~box.is_fixed)[0]


def _is_at_bound(box: Box, memory: PyTree) -> Array:
    """bool[length]: where the mean lies within a step size of a bound, or beyond it."""
    room = jnp.minimum(memory["mean"] - box.low[0], box.high[0] - memory["mean"])
    return _has_bounds(box) & (room < memory["sigma"] * _units(box))


def _where_active(box: Box, on_bound_for: Array) -> Array:
    """bool[length]: all the loci that have bounds, once the mean has kept to any one of those."""
    return _has_bounds(box) & (_kernels.reduce_max(on_bound_for) >= _ACTIVE_AFTER)


def _leap(state: State, box: Box) -> Array:
    """The mean after a step of a third of the range, in the direction of the first sample."""
    mean, sigma = state.memory["mean"], state.memory["sigma"] * _units(box)
    z = (_as_drawn(state, box, jnp.zeros(1, jnp.int32))[0] - mean) / sigma
    return jnp.clip(mean + z * box.width[0] / 3, box.low[0], box.high[0])


def _steps_beyond(length: int) -> float:
    """How many step sizes the mean may lie beyond an active bound.

    With few, some samples still fall inside, so the search can leave the bound again. But among
    many loci each one's mean wanders widely, and a near limit would keep pushing it inside.
    """
    return max(2, math.log(length))


def _as_drawn(state: State, box: Box, rows: Array) -> Array:
    """Some samples as they were before any was moved to a bound."""
    if isinstance(population := state.rows, Perturbations):
        return population.points(rows)
    # An island holds only the genomes. One that lies on a bound is the mirror image of its twin.
    own, twin = (box.points(population[r]) for r in (rows, (rows ^ 1).clip(0, len(population) - 1)))
    mirrored = 2 * state.memory["mean"][None] - twin
    own = jnp.where(own <= box.low, jnp.minimum(mirrored, own), own)
    return jnp.where(own >= box.high, jnp.maximum(mirrored, own), own)


def _units(box: Box) -> np.ndarray:
    return np.where(box.is_bounded & (box.width > 0), box.width, 1)[0]


class OpenES(Strategy, trusted=True):
    """The evolution strategy of Salimans, Ho, Chen, Sidor and Sutskever (2017), for networks.

    It estimates a gradient from the ranks of mirrored pairs of samples, and an optax optimiser
    follows that. The answer is `results.centre`. It starts from the first of your `genomes`, or
    from the start of `Around`, or from a random point within the bounds.

    Args:
        population_size: the samples in each generation.
        optimiser: None is `optax.adam(0.02)`. It sees a pytree like your genome, so a mask works.
            On `Reals` its steps are shares of the range. On `Around`, with bounds or without,
            they are in your own units, so Adam moves a number by about 0.02 in a generation.
            That suits a network. For numbers of another size, try a rate of a fifth of the scale.
        sigma: the step size, or a schedule. On `Around` it is in your own units, and None is the
            scale. On `Reals` it is a share of the range, and None is 0.1.
        learning_rate: multiplies the optimiser's steps. Unlike its own rate, this can be swept.

    >>> import jaxga
    >>> space = jaxga.spaces.Around([0, 0, 0], scale=0.1)
    >>> problem = jaxga.problems.from_function(lambda x: -((x - 1) ** 2).sum(), space)
    >>> jaxga.run(jaxga.OpenES(), problem, generations=200).centre.values.round(1).tolist()
    [[1.0, 1.0, 1.0]]
    """

    optimiser: Optimiser | None = static(default=None)
    sigma: Rate | None = rate(default=None, high=1e20)
    learning_rate: Rate = rate(default=1.0, high=1000.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optimiser(self.optimiser)

    def _optimiser(self, state: State, mean: Array) -> Optimiser:
        import optax  # Only a run that needs it should wait for it.

        if self.optimiser is None:
            return optax.adam(0.02)
        return for_flat_vectors(self.optimiser, state.space, mean)

    def start(self, state: State) -> PyTree:
        memory = super().start(state)
        mean = memory["mean"]
        return memory | {"optimiser": self._optimiser(state, mean).init(mean)}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, memory, box = self.population_size, state.memory, Box(state.space)
        utilities = rank_sums(fitness.rank).astype(jnp.float32) / (2 * (n - 1)) - 0.5
        gradient = self.moments(state, utilities)[0] / (n * memory["sigma"])
        at = memory["mean"] / _units(box)
        step, inner = descend(self._optimiser(state, at), -gradient, memory["optimiser"], at)
        step = step.astype(at.dtype) * jnp.asarray(self.learning_rate, at.dtype)
        population, memory = self.moved(key, state, fitness, step, self.step_sizes(box))
        return population, memory | {"optimiser": inner}


class SNES(Strategy, trusted=True):
    """Separable natural evolution strategies (Schaul, Glasmachers and Schmidhuber, 2011).

    Each locus learns a step size of its own, and results record their mean as `step_size`. Unlike
    the authors, we sample in mirrored pairs. The answer and the start are as in `OpenES`.

    Args:
        population_size: the samples in each generation.
        sigma: the first step size, as in `OpenES`.
        learning_rate: that of the mean.
        sigma_learning_rate: that of the step sizes. None is (3 + ln length) / (5 sqrt(length)).

    >>> import jaxga
    >>> results = jaxga.run(jaxga.SNES(16), jaxga.problems.sphere(5), generations=200)
    >>> bool(abs(results.centre).max() < 1e-4)
    True
    """

    sigma: Rate | None = rate(default=None, high=1e20)
    learning_rate: Rate = rate(default=1.0, high=1000.0)
    sigma_learning_rate: Rate | None = rate(default=None, high=10.0)

    def start(self, state: State) -> PyTree:
        return super().start(state) | {"step_size": jnp.float32(0)}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, d, sigma = self.population_size, state.length, state.memory["sigma"]
        places = n - rank_sums(fitness.rank).astype(jnp.float32) / 2  # From 1. Ties share one.
        shares = jnp.maximum(0, math.log(n / 2 + 1) - jnp.log(places))
        total = shares.sum()  # Written twice, it would round otherwise on several devices.
        utilities = jnp.where(total > 0, shares * (1 / total) - 1 / n, 0)
        # The utilities sum to 0, so z**2 needs no - 1.
        first, second = self.moments(state, utilities)
        usual, own = (3 + math.log(d)) / (5 * math.sqrt(d)), self.sigma_learning_rate
        growth = jnp.asarray(usual if own is None else own, sigma.dtype) / 2 * second
        step = jnp.asarray(self.learning_rate, sigma.dtype) * sigma * first
        population, memory = self.moved(key, state, fitness, step, sigma * jnp.exp(growth))
        return population, memory | {"step_size": memory["sigma"].mean()}

    def report(self, state: State) -> dict[str, Array]:
        return {"step_size": state.memory["step_size"]}


class SeparableCMAES(Strategy, trusted=True):
    """What `CMAES(diagonal=True)` runs: sep-CMA-ES (Ros and Hansen, 2008).

    Only the better of each mirrored pair is learnt from (Auger, Brockhoff and Hansen, 2011). Two
    that were both chosen would cancel, and the step size would shrink for no reason.
    """

    sigma: Rate = 0.2

    def step_sizes(self, box: Box) -> Array:
        widths = np.where(box.width[0] > 0, box.width[0] / _units(box), 1)
        return jnp.asarray(self.sigma, box.low.dtype) * widths

    def start(self, state: State) -> PyTree:
        memory = super().start(state)
        zeros = jnp.zeros_like(memory["mean"])
        step_size = jnp.asarray(self.sigma, zeros.dtype)
        return memory | {"path": zeros, "sigma_path": zeros, "step_size": step_size}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, memory = self.population_size, state.memory
        d = max(int(np.count_nonzero(~Box(state.space).is_fixed)), 1)
        sigma, step_size, rates = memory["sigma"], memory["step_size"], rates_for(n, d, True)
        places = jnp.argsort(fitness.order())
        has_lost = places > places[np.minimum(np.arange(n) ^ 1, n - 1)]
        weights = jnp.asarray(rates.good, sigma.dtype)[jnp.argsort(fitness.order(last=has_lost))]
        first, second = self.moments(state, weights)

        sigma_path = (1 - rates.c_s) * memory["sigma_path"] + rates.to_sigma_path * first
        norm = jnp.sqrt((sigma_path**2).sum()) / rates.expected
        filled = jnp.sqrt(1 - (1 - rates.c_s) ** (2 * (state.generation + 1).astype(sigma.dtype)))
        h = (norm < (1.4 + 2 / (d + 1)) * filled).astype(sigma.dtype)
        # The path is kept in step sizes. So `variance` is the factor by which each one's grows.
        path = (1 - rates.c_c) * memory["path"] + h * rates.to_path * first
        kept = 1 - rates.c_1 * (1 - (1 - h) * rates.c_c * (2 - rates.c_c)) - rates.c_mu
        factor = jnp.sqrt(jnp.maximum(kept + rates.c_1 * path**2 + rates.c_mu * second, 0.01))
        growth = jnp.exp(jnp.minimum(rates.c_s / rates.damping * (norm - 1), 1))
        population, memory = self.moved(key, state, fitness, sigma * first, sigma * factor * growth)
        paths = {"path": path / factor, "sigma_path": sigma_path}
        return population, memory | paths | {"step_size": step_size * growth}

    def report(self, state: State) -> dict[str, Array]:
        return {"step_size": state.memory["step_size"]}
