"""The covariance matrix adaptation evolution strategy."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _memory
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import rate, static
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import split
from jaxga.spaces import Box, Dict, Packed, Reals
from jaxga.typing import PyTree, Rate

_ACTIVE_AFTER = 8
"""A bound is active once the best sample has lain on it for this many generations in a row."""
_WIDEST_SCALE = 1e4
"""A search that closes in on 0 ends at 1e-16 of the range, or of this if that is less."""


class _Search(NamedTuple):
    """The distribution, in units of each locus's range. `factor` is a Cholesky factor.

    A diagonal `covariance` and its `factor` are kept as vectors.
    """

    mean: Array
    sigma: Array
    covariance: Array
    factor: Array
    sigma_path: Array
    path: Array
    age: Array


class CMAES(Algorithm, trusted=True):
    """CMA-ES for reals, with the active update and the constants of Hansen's tutorial (2016).

    The search starts from the best of the `genomes` that you give, or else from the best of a
    uniform generation 0. Once it has converged or stalled, it starts again from a uniform one.
    Results record `step_size`, as a share of the range, and `restarts`.

    A sample beyond the bounds is moved to them. Once the best samples keep to a bound, samples are
    folded back smoothly instead, so that the search has a minimum there to close in on.

    Args:
        population_size: the samples in each generation. 4 + 3 ln(length) is the fastest on smooth
            functions, and more does better on rugged ones.
        sigma: the first standard deviation, as a share of each locus's range. On `Around`, 0.2
            is its scale.
        diagonal: whether to learn only a step size for each locus, as in sep-CMA-ES (Ros and
            Hansen, 2008). The cost is then linear in the length, and results have its `centre`.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.CMAES(), jaxga.problems.rosenbrock(4), target=1e-6)
    >>> results.stop_reason.item()
    'target'
    """

    population_size: int = static(default=16, within=(4, 2**20))
    sigma: Rate = rate(default=0.2)
    diagonal: bool = False

    spaces = (Reals, Dict)

    @property
    def in_results(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("centre",) if self.diagonal else ()

    def first_population(self, key: random.Key, state: State, given: int) -> Packed:
        if not given:
            return state.packed
        return state.packed[np.arange(self.population_size) % given]

    def start(self, state: State) -> PyTree:
        dtype = Box(state.space).low.dtype
        _memory.require(
            6 * dtype.itemsize * state.length ** (1 if self.diagonal else 2),
            _memory.device_bytes(),
            f"CMAES's covariance matrix of {state.length:,} reals",
            "Use CMAES(diagonal=True), jaxga.SNES() or jaxga.DE(), which have none.",
        )
        search = self._around(Box(state.space).points(state.packed)[0])
        return self._centre(state, search) | {
            "search": search._replace(age=jnp.int32(0)),
            "best": Fitness.worst(),
            "on_bound_for": jnp.zeros(state.length, jnp.int32),
            "folded_by": jnp.zeros((self.population_size, state.length), dtype),
            "stalled": jnp.int32(0),
            "restarts": jnp.int32(0),
        }

    def _centre(self, state: State, search: _Search, is_folding: Array | bool = False) -> PyTree:
        if not self.diagonal:
            return {}
        box, mean = Box(state.space), search.mean[None]
        return {"centre": box.genomes(jnp.where(is_folding, _folded(mean, box), mean))[0]}

    def _around(self, mean: Array) -> _Search:
        zeros = jnp.zeros_like(mean)
        unit = zeros + 1 if self.diagonal else jnp.eye(len(mean), dtype=mean.dtype)
        return _Search(
            mean, jnp.asarray(self.sigma, mean.dtype), unit, unit, zeros, zeros, jnp.int32(1)
        )

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        sampling, restarting = split(key, 2)
        memory, box, n = state.memory, Box(state.space), self.population_size
        width = np.where(box.high > box.low, box.width, 1)
        order = fitness.order()
        points = box.points(state.packed)[order]
        best = fitness[order[0]]
        is_new = memory["search"].age == 0
        was_folding = memory["on_bound_for"].max() >= _ACTIVE_AFTER
        on_bound = ((points <= box.low) | (points >= box.high)) & (box.high > box.low)
        on_bound_for = jnp.where(on_bound[0], memory["on_bound_for"] + 1, 0)
        on_bound_for = jnp.where(was_folding, memory["on_bound_for"], on_bound_for)
        drawn = points + memory["folded_by"][order]
        search = _updated(memory["search"], drawn, width, on_bound.any(1) & ~was_folding)
        search = jax.tree.map(lambda a, b: jnp.where(is_new, a, b), self._around(points[0]), search)

        improved, is_flat = is_new | (best > memory["best"]), best == fitness[order[-1]]
        stalled = jnp.where(improved, 0, memory["stalled"] + 1 + 9 * is_flat.astype(jnp.int32))
        reach = search.sigma * jnp.sqrt(
            search.covariance if self.diagonal else jnp.diag(search.covariance)
        )
        least = np.finfo(width.dtype).eps * (
            abs(search.mean) / width[0] + 1e-9 * np.minimum(_WIDEST_SCALE / width[0], 1)
        )
        ends = (stalled > 120 + 30 * state.length // n) | (
            (reach < least) | (box.high == box.low)[0]
        ).all()
        ends |= ~jnp.isfinite(search.sigma * search.factor.sum())

        steps = random.normal(sampling, points.shape).astype(points.dtype)
        steps = steps * search.factor[None] if self.diagonal else steps @ search.factor.T
        drawn = search.mean[None] + search.sigma * width * steps
        on_bound_for = jnp.where(ends, 0, on_bound_for)
        folded = jnp.where(on_bound_for.max() >= _ACTIVE_AFTER, _folded(drawn, box), drawn)
        return Packed.where(ends[None], state.space.sample(restarting, n), box.genomes(folded)), {
            **self._centre(state, search, was_folding),
            "search": search._replace(age=jnp.where(ends, 0, search.age)),
            "on_bound_for": on_bound_for,
            "folded_by": drawn - folded,
            "best": Fitness.where(improved, best, memory["best"]),
            "stalled": stalled,
            "restarts": memory["restarts"] + ends.astype(jnp.int32),
        }

    def report(self, state: State) -> dict[str, Array]:
        return {"step_size": state.memory["search"].sigma, "restarts": state.memory["restarts"]}


def _folded(points: Array, box: Box) -> Array:
    """Map any points into the box. They are mirrored just beyond each bound, and bent near it.

    The bend is a parabola, which turns a slope at the bound into a smooth minimum.
    """
    low, high = box.low, box.high
    below, above = (np.minimum((high - low) / 10, np.maximum(abs(end), 100)) for end in (low, high))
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


def _updated(old: _Search, points: Array, width: np.ndarray, was_moved: Array) -> _Search:
    """Learn from samples that are in order, best first. The names are those of the tutorial."""
    (n, d), dtype = points.shape, points.dtype
    raw = math.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    good, bad = raw.clip(min=0) / raw.clip(min=0).sum(), raw.clip(max=0) / -raw.clip(max=0).sum()
    mu = float(1 / (good**2).sum())
    c_c, c_s = (4 + mu / d) / (d + 4 + 2 * mu / d), (mu + 2) / (d + mu + 5)
    c_1 = 2 / ((d + 1.3) ** 2 + mu)
    c_mu = 2 * (0.25 + mu - 2 + 1 / mu) / ((d + 2) ** 2 + mu)
    is_diagonal = old.covariance.ndim == 1
    if is_diagonal:  # It has fewer numbers to learn.
        c_1, c_mu = c_1 * (d + 2) / 3, c_mu * (d + 2) / 3
    c_mu = min(1 - c_1, c_mu)
    bad *= min(1 + c_1 / c_mu, 1 + 2 / (bad**2).sum() / (mu + 2), (1 - c_1 - c_mu) / (d * c_mu))
    if is_diagonal:  # The authors' version learns only from the better half.
        bad *= 0
    damping = 1 + 2 * max(0, math.sqrt((mu - 1) / (d + 1)) - 1) + c_s
    expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
    good = good.astype(dtype)

    y = (points - old.mean[None]) / (old.sigma * width)
    if is_diagonal:
        z = y / old.factor[None]
    else:
        z = jax.scipy.linalg.solve_triangular(old.factor, y.T, lower=True).T
    # A migrant, or a sample moved to a bound, may be too far away to have been drawn.
    length = jnp.sqrt((z**2).sum(1)) + 1e-30
    shrink = jnp.minimum(1, (math.sqrt(d) + 2 * d / (d + 2) + 1) / length)
    y, z = y * shrink[:, None], z * shrink[:, None]

    sigma_path = (1 - c_s) * old.sigma_path + math.sqrt(c_s * (2 - c_s) * mu) * (good @ z)
    norm = jnp.sqrt((sigma_path**2).sum()) / expected
    h = (
        norm < (1.4 + 2 / (d + 1)) * jnp.sqrt(1 - (1 - c_s) ** (2 * old.age.astype(dtype)))
    ).astype(dtype)
    path = (1 - c_c) * old.path + h * math.sqrt(c_c * (2 - c_c) * mu) * (good @ y)
    against = jnp.where(was_moved | (length < 1e-9), 0, bad.astype(dtype))
    weights = good + against * d / jnp.maximum(length * shrink, 1e-9) ** 2
    kept = 1 - c_1 * (1 - (1 - h) * c_c * (2 - c_c)) - c_mu * (1 + against.sum())
    if is_diagonal:
        covariance = kept * old.covariance + c_1 * path**2 + c_mu * weights @ y**2
        factor = jnp.sqrt(covariance)
    else:
        covariance = (
            kept * old.covariance + c_1 * jnp.outer(path, path) + c_mu * (y.T * weights[None]) @ y
        )
        # Rounding must not break the factor.
        covariance += jnp.diag(jnp.diag(covariance) * np.finfo(dtype).eps)
        factor = jnp.linalg.cholesky(covariance)
    sigma = old.sigma * jnp.exp(jnp.minimum(c_s / damping * (norm - 1), 1))
    mean = old.mean + old.sigma * width[0] * (good @ y)
    return _Search(mean, sigma, covariance, factor, sigma_path, path, old.age + 1)
