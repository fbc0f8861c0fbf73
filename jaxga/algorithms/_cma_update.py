"""How CMA-ES learns from its samples. The names are those of Hansen's tutorial (2016)."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.typing import Values


class Rates(NamedTuple):
    """The weights and learning rates for one size of population.

    Attributes:
        good: the weights of the samples, best first. Those of the worse half are 0.
        bad: the negative weights of that half, for the active update.
        to_path: what a step of the mean adds to the path, and `to_sigma_path` to that of sigma.
        expected: the mean length of a standard normal vector.
    """

    good: Values
    bad: Values
    c_c: float | Array
    c_s: float | Array
    c_1: float | Array
    c_mu: float | Array
    damping: float | Array
    to_path: float | Array
    to_sigma_path: float | Array
    expected: float | Array


def rates_for(n: int, d: int, is_diagonal: bool = False) -> Rates:
    """Those for n samples of d reals."""
    raw = math.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    good, bad = raw.clip(min=0) / raw.clip(min=0).sum(), raw.clip(max=0) / -raw.clip(max=0).sum()
    mu = float(1 / (good**2).sum())
    c_c, c_s = (4 + mu / d) / (d + 4 + 2 * mu / d), (mu + 2) / (d + mu + 5)
    c_1 = 2 / ((d + 1.3) ** 2 + mu)
    c_mu = 2 * (0.25 + mu - 2 + 1 / mu) / ((d + 2) ** 2 + mu)
    if is_diagonal:  # It has fewer numbers to learn.
        c_1, c_mu = c_1 * (d + 2) / 3, c_mu * (d + 2) / 3
    c_mu = min(1 - c_1, c_mu)
    bad *= min(1 + c_1 / c_mu, 1 + 2 / (bad**2).sum() / (mu + 2), (1 - c_1 - c_mu) / (d * c_mu))
    damping = 1 + 2 * max(0, math.sqrt((mu - 1) / (d + 1)) - 1) + c_s
    to_path, to_sigma_path = (math.sqrt(c * (2 - c) * mu) for c in (c_c, c_s))
    expected = math.sqrt(d) * (1 - 1 / (4 * d) + 1 / (21 * d**2))
    return Rates(good, bad, c_c, c_s, c_1, c_mu, damping, to_path, to_sigma_path, expected)


class Search(NamedTuple):
    """The distribution, in units of each locus's range. `factor` is a Cholesky factor."""

    mean: Array
    sigma: Array
    covariance: Array
    factor: Array
    sigma_path: Array
    path: Array
    age: Array


def updated(
    old: Search, points: Array, width: np.ndarray, was_moved: Array, rates: Rates
) -> Search:
    """Learn from samples that are in order, best first."""
    d, dtype, c_c, c_s, c_1 = points.shape[1], points.dtype, rates.c_c, rates.c_s, rates.c_1
    good = rates.good.astype(dtype)

    y = (points - old.mean[None]) / (old.sigma * width)
    z = jax.scipy.linalg.solve_triangular(old.factor, y.T, lower=True).T
    # A migrant, or a sample moved to a bound, may be too far away to have been drawn.
    length = jnp.sqrt((z**2).sum(1)) + 1e-30
    shrink = jnp.minimum(1, (math.sqrt(d) + 2 * d / (d + 2) + 1) / length)
    y, z = y * shrink[:, None], z * shrink[:, None]

    sigma_path = (1 - c_s) * old.sigma_path + rates.to_sigma_path * (good @ z)
    norm = jnp.sqrt((sigma_path**2).sum()) / rates.expected
    filled = jnp.sqrt(1 - (1 - c_s) ** (2 * old.age.astype(dtype)))
    h = (norm < (1.4 + 2 / (d + 1)) * filled).astype(dtype)
    path = (1 - c_c) * old.path + h * rates.to_path * (good @ y)

    against = jnp.where(was_moved | (length < 1e-9), 0, rates.bad.astype(dtype))
    weights = good + against * d / jnp.maximum(length * shrink, 1e-9) ** 2
    kept = 1 - c_1 * (1 - (1 - h) * c_c * (2 - c_c)) - rates.c_mu * (1 + against.sum())
    covariance = (
        kept * old.covariance + c_1 * jnp.outer(path, path) + rates.c_mu * (y.T * weights[None]) @ y
    )
    # Rounding must not break the factor.
    covariance += jnp.diag(jnp.diag(covariance) * np.finfo(dtype).eps)
    factor = jnp.linalg.cholesky(covariance)
    sigma = old.sigma * jnp.exp(jnp.minimum(c_s / rates.damping * (norm - 1), 1))
    mean = old.mean + old.sigma * width[0] * (good @ y)
    return Search(mean, sigma, covariance, factor, sigma_path, path, old.age + 1)
