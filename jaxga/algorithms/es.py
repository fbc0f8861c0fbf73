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
from jaxga.algorithms._optimisers import Optimiser, check_optimiser, descend
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.spaces import Box, Dict, Integers, Perturbations, Reals
from jaxga.spaces._perturbations import blocks_of
from jaxga.typing import PyTree, Rate

_FARTHEST = 8.0
"""A genome counts as at most so many step sizes away. Only a migrant is ever farther."""


class Strategy(Algorithm, trusted=True):
    """A search that moves the mean of a normal distribution, and samples it in mirrored pairs.

    Step sizes are in units: the range of a bounded locus, and 1 for a locus of `Around`.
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
        return {"mean": mean, "sigma": self.step_sizes(box), "centre": box.genomes(mean[None])[0]}

    def moments(self, state: State, weights: Array) -> tuple[Array, Array]:
        """The weighted sums of z and of z**2, where z is a genome's step in step sizes."""
        box, memory = Box(state.space), state.memory
        per_step = (1 / (memory["sigma"] * _units(box)))[None]

        def add(sums: tuple[Array, Array], rows: Array) -> tuple[tuple[Array, Array], None]:
            z = (box.points(state.rows[rows]) - memory["mean"][None]) * per_step
            z = jnp.clip(z, -_FARTHEST, _FARTHEST)
            weighed = weights[rows][:, None].astype(z.dtype) * z
            # A plain sum down these columns would be ordered by the number of cores.
            first, second = _kernels.reduce_last_axis(lax.add, 0, weighed.T, (weighed * z).T)
            return (sums[0] + first, sums[1] + second), None

        zeros = jnp.zeros_like(memory["mean"])
        return lax.scan(add, (zeros, zeros), blocks_of(state.rows))[0]

    def moved(self, key: random.Key, state: State, step: Array, sigma: Array) -> Bred:
        """The next population and memory, after a step of the mean in units."""
        box = Box(state.space)
        mean = jnp.clip(state.memory["mean"] + step * _units(box), box.low[0], box.high[0])
        sigma = jnp.maximum(sigma, 1e-30)
        if box.is_discrete.any():
            sigma = jnp.maximum(sigma, box.least_deviation(mean[None])[0] / _units(box))
        population = Perturbations.draw(
            key, state.space, mean, sigma * _units(box), len(state.rows)
        )
        return population, {"mean": mean, "sigma": sigma, "centre": box.genomes(mean[None])[0]}


def _units(box: Box) -> np.ndarray:
    return np.where(box.is_bounded & (box.width > 0), box.width, 1)[0]


class OpenES(Strategy, trusted=True):
    """The evolution strategy of Salimans, Ho, Chen, Sidor and Sutskever (2017), for networks.

    It estimates a gradient from the ranks of mirrored pairs of samples, and an optax optimiser
    follows that. The answer is `results.centre`. It starts from the first of your `genomes`, or
    from the start of `Around`, or from a random point within the bounds.

    Args:
        population_size: the samples in each generation.
        optimiser: None is `optax.adam(0.02)`. Within bounds, its steps are shares of the range.
        sigma: the step size, or a schedule. None is the scale of `Around`. Within bounds it is a
            share of the range, and None is 0.1.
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

    def _optimiser(self) -> Optimiser:
        import optax  # Only a run that needs it should wait for it.

        return self.optimiser or optax.adam(0.02)

    def start(self, state: State) -> PyTree:
        memory = super().start(state)
        return memory | {"optimiser": self._optimiser().init(memory["mean"])}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, memory, box = self.population_size, state.memory, Box(state.space)
        utilities = rank_sums(fitness.rank).astype(jnp.float32) / (2 * (n - 1)) - 0.5
        gradient = self.moments(state, utilities)[0] / (n * memory["sigma"])
        at = memory["mean"] / _units(box)
        step, inner = descend(self._optimiser(), -gradient, memory["optimiser"], at)
        step = step.astype(at.dtype) * jnp.asarray(self.learning_rate, at.dtype)
        population, memory = self.moved(key, state, step, self.step_sizes(box))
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
        population, memory = self.moved(key, state, step, sigma * jnp.exp(growth))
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
        return jnp.asarray(self.sigma, box.low.dtype) * (box.width[0] / _units(box))

    def start(self, state: State) -> PyTree:
        memory = super().start(state)
        zeros = jnp.zeros_like(memory["mean"])
        step_size = jnp.asarray(self.sigma, zeros.dtype)
        return memory | {"path": zeros, "sigma_path": zeros, "step_size": step_size}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, d, memory = self.population_size, state.length, state.memory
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
        population, memory = self.moved(key, state, sigma * first, sigma * factor * growth)
        paths = {"path": path / factor, "sigma_path": sigma_path}
        return population, memory | paths | {"step_size": step_size * growth}

    def report(self, state: State) -> dict[str, Array]:
        return {"step_size": state.memory["step_size"]}
