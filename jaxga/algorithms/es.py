"""Evolution strategies whose cost is linear in the number of reals."""

import math
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import rank_sums
from jaxga._kernels import random
from jaxga._tracing.node import check_whole, overrides, rate, static
from jaxga.algorithms._cma_update import rates_for
from jaxga.algorithms._optimisers import Optimiser, Raveled, check_optimiser, descend
from jaxga.algorithms._protocol import Bred
from jaxga.algorithms._state import State
from jaxga.algorithms._strategy import Strategy, check_sigma, units
from jaxga.problems._per_genome import rehearsed
from jaxga.problems._problem import Problem
from jaxga.spaces import Around, Box, Perturbations, Space
from jaxga.spaces._low_rank import LowRank, is_matrix
from jaxga.typing import PyTree, Rate

_LARGE_MODEL = 50_000


class _GradientStrategy(Strategy, trusted=True):
    """A strategy whose centre an optax optimiser moves."""

    optimiser: Optimiser | None = static(default=None)
    sigma: Rate | None = rate(default=None, high=1e20)
    learning_rate: Rate = rate(default=1.0, high=1000.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_optimiser(self.optimiser)

    def _optimiser(self, state: State) -> Optimiser:
        import optax  # Only a run that needs it should wait for it.

        if self.optimiser is None:
            return optax.adam(0.02)
        return Raveled(self.optimiser, state.space)

    def start(self, state: State) -> PyTree:
        memory = super().start(state)
        return memory | {"optimiser": self._optimiser(state).init(memory["mean"])}

    def _ascend(self, state: State, gradient: Array) -> tuple[Array, PyTree]:
        """The centre's step in units, and the optimiser's next state."""
        box = Box(state.space)
        at, size = state.memory["mean"] / units(box), jnp.ones((), box.low.dtype)
        if self.optimiser is None and not box.is_bounded.all():  # Its steps follow the scale.
            size = jnp.where(box.is_bounded[0], 1, 10 * self.step_sizes(box))
        gradient = self._in_sizes(gradient, size)
        step, inner = descend(self._optimiser(state), -gradient, state.memory["optimiser"], at)
        return step.astype(at.dtype) * size * jnp.asarray(self.learning_rate, at.dtype), inner

    def _in_sizes(self, gradient: Array, size: Array) -> Array:
        """The gradient, if the centre were measured in units of this size."""
        return gradient * size


def _centred_ranks(fitness: Fitness) -> Array:
    """float32[n], from -0.5 for the worst to 0.5 for the best. Ties share their mean."""
    return rank_sums(fitness.rank).astype(jnp.float32) / (2 * (len(fitness) - 1)) - 0.5


class OpenES(_GradientStrategy, trusted=True):
    """The evolution strategy of Salimans, Ho, Chen, Sidor and Sutskever (2017), for networks.

    It estimates a gradient from the ranks of mirrored pairs of samples, and an optax optimiser
    follows that. The answer is `results.centre`. It starts from the first of your `genomes`, or
    from the start of `Around`, or from a random point within the bounds.

    Args:
        population_size: the samples in each generation.
        optimiser: None is Adam, with steps of a fiftieth of the range, or on `Around` of a fifth of
            the step size. Your own sees a pytree like your genome, so a mask works. On `Reals` its
            steps are shares of the range. On `Around` they are in your own units.
        sigma: the step size, or a schedule. On `Around` it is in your own units, and None is the
            scale. On `Reals` it is a share of the range, and None is 0.1.
        learning_rate: multiplies the optimiser's steps. Unlike its own rate, this can be swept.
        rank: gives each matrix of an `Around` noise of this rank, as EGGROLL does (Sarkar and
            others, 2025). The population then shares each product with it, and is never formed.
            None is full noise. "auto" is 1 from 50,000 weights in matrices on, with no bounds.

    >>> import jaxga
    >>> space = jaxga.spaces.Around([0, 0, 0], scale=0.1)
    >>> problem = jaxga.problems.from_function(lambda x: -((x - 1) ** 2).sum(), space)
    >>> jaxga.run(jaxga.OpenES(), problem, generations=200).centre.values.round(1).tolist()
    [[1.0, 1.0, 1.0]]
    """

    rank: int | str | None = static(default="auto")

    _omitted_defaults: ClassVar = {"rank": "auto"}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sigma(self, is_learnt=False)
        if self.rank not in (None, "auto"):
            check_whole(self, "rank", 1, 1024)

    def _rank_on(self, space: Space) -> int | None:
        fits = isinstance(space, Around) and not space.has_bounds
        if self.rank == "auto":
            leaves = space.leaves() if fits and isinstance(space, Around) else []
            weights = sum(math.prod(leaf.shape) for leaf in leaves if is_matrix(leaf))
            return 1 if weights >= _LARGE_MODEL else None
        if self.rank and not fits:
            raise InputError(
                "Noise of a low rank needs one jaxga.spaces.Around(model) with no bounds, not "
                f"{space}. Leave the bounds or the rank out."
            )
        return cast(int | None, self.rank)

    def around(self, key: random.Key, space: Space, mean: Array, scale: Array) -> Perturbations:
        if rank := self._rank_on(space):
            return LowRank.of(key, space, mean, scale, self.population_size, rank)
        return super().around(key, space, mean, scale)

    def formed_matrices(self, problem: Problem) -> dict[str, str]:
        """The matrices that the problem's function has to form for each genome, which is slower.

        Returns:
            For each one's path in the model, the reason: usually the JAX primitive that has no
            rule for noise of a low rank. It is empty if all is fast.
        """
        space, zeros = problem.space, jnp.zeros(problem.length, problem.space.dtype)
        population = jax.eval_shape(lambda: self.around(0, space, zeros, zeros))
        if isinstance(population, LowRank) and not overrides(problem, Problem, "score"):
            return rehearsed(problem.traced(), population).formed
        cause = "it takes whole genomes" if isinstance(population, LowRank) else "it has no rank"
        leaves = space.leaves() if isinstance(space, Around) else []
        return {leaf.name: cause for leaf in leaves if is_matrix(leaf)}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, box, ranks = self.population_size, Box(state.space), _centred_ranks(fitness)
        rows = state.rows
        total = (
            rows.weighted_sum(ranks) if isinstance(rows, LowRank) else self.moments(state, ranks)[0]
        )
        step, inner = self._ascend(state, total / (n * state.memory["sigma"]))
        population, memory = self.moved(key, state, fitness, step, self.step_sizes(box))
        return population, memory | {"optimiser": inner}


class PGPE(_GradientStrategy, trusted=True):
    """Policy gradients with parameter-based exploration, in pairs (Sehnke and others, 2010).

    It is like `OpenES`, but each locus also learns its step size, and results record their mean as
    `step_size`. For a sample with the step e and the reward r, the gradients are the means of

        r * e  for the centre, and  r * (e**2 - sigma**2) / sigma  for the step size.

    As in later work, r is the centred rank, and an optax optimiser moves the centre.

    Args:
        population_size: the samples in each generation.
        optimiser: as in `OpenES`.
        sigma: the first step size, as in `OpenES`.
        learning_rate: as in `OpenES`.
        sigma_learning_rate: that of the step sizes. With 0 they stay as they are.
        max_sigma_change: the share by which a step size may change in one generation.

    >>> import jaxga
    >>> space = jaxga.spaces.Around([0, 0, 0], scale=0.1)
    >>> problem = jaxga.problems.from_function(lambda x: -((x - 1) ** 2).sum(), space)
    >>> jaxga.run(jaxga.PGPE(), problem, generations=200).centre.values.round(1).tolist()
    [[1.0, 1.0, 1.0]]
    """

    sigma_learning_rate: Rate = rate(default=0.1, high=10.0)
    max_sigma_change: Rate = rate(default=0.2)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sigma(self, is_learnt=True)

    def _in_sizes(self, gradient: Array, size: Array) -> Array:
        return gradient / size  # Its gradient is a step.

    def start(self, state: State) -> PyTree:
        return super().start(state) | {"step_size": jnp.float32(0)}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        n, sigma = self.population_size, state.memory["sigma"]
        # The ranks sum to 0, so they need no baseline, and z**2 needs no - 1.
        first, second = self.moments(state, _centred_ranks(fitness))
        step, inner = self._ascend(state, sigma * first / n)
        most = jnp.asarray(self.max_sigma_change, sigma.dtype)
        change = jnp.clip(
            jnp.asarray(self.sigma_learning_rate, sigma.dtype) * second / n, -most, most
        )
        population, memory = self.moved(key, state, fitness, step, sigma * (1 + change))
        return population, memory | {"optimiser": inner, "step_size": memory["sigma"].mean()}

    def report(self, state: State) -> dict[str, Array]:
        return {"step_size": state.memory["step_size"]}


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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_sigma(self, is_learnt=True)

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

    _active_after = 16  # Its steps are longer, so a bound misleads it sooner.

    def step_sizes(self, box: Box) -> Array:
        widths = np.where(box.width[0] > 0, box.width[0] / units(box), 1)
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
