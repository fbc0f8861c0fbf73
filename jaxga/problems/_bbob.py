"""The 24 noiseless BBOB functions (Hansen, Finck, Ros and Auger, 2009), in float64."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common import checks
from jaxga._tracing.node import assign, static
from jaxga.problems import _bbob_instances as instances
from jaxga.problems._building import recipe
from jaxga.problems._problem import Problem
from jaxga.spaces import Reals
from jaxga.typing import PyTree, Values

_SECOND_SEED = 1_000_000
_SCHWEFEL = 4.2096874637


class BBOB(Problem, trusted=True):
    """One function. Its instance is data, so all instances share a program.

    Attributes:
        best: the optimum's place, and `r` and `q` the definitions' two rotations.
        peaks: for Gallagher's functions, see `instances.peaks`. Their places are rotated.
    """

    function: int = static()
    best: Array
    r: Array
    q: Array
    peaks: PyTree

    minimise = True
    optimum = 0
    in_doubles = True

    def _ramp(self, last: float) -> np.ndarray:
        """Factors that rise evenly from 1 on a log scale."""
        return np.geomspace(1, last, self.length)

    def _skewed(self, z: Array, condition: float) -> Array:
        """Rotated, stretched and rotated again."""
        return self.r @ (self._ramp(condition**0.5) * (self.q @ z))

    def _asymmetric(self, z: Array, beta: float) -> Array:
        size = jnp.where(z > 0, z, 1)
        return jnp.where(z > 0, size ** (1 + np.linspace(0, beta, len(z)) * jnp.sqrt(size)), z)

    def fitness(self, key: Array, genome: Array) -> Array:
        if self.function <= 5:
            return self._separable(genome)
        return self._unimodal(genome) if self.function <= 14 else self._multimodal(genome)

    def _separable(self, x: Array) -> Array:
        z = x - self.best
        match self.function:
            case 1:
                return z @ z
            case 2:
                return self._ramp(1e6) @ _wavy(z) ** 2
            case 3:
                return _rastrigin(self._ramp(10**0.5) * self._asymmetric(_wavy(z), 0.2))
            case 4:
                steeper = jnp.where((z > 0) & (np.arange(len(z)) % 2 == 0), 10.0, 1.0)
                return _rastrigin(steeper * self._ramp(10**0.5) * _wavy(z)) + 100 * _outside(x)
            case _:
                return self._ramp(10) @ jnp.maximum(5 - jnp.sign(self.best) * x, 0)

    def _unimodal(self, x: Array) -> Array:
        z, stretch = x - self.best, max(1, math.sqrt(len(x)) / 8)
        match self.function:
            case 6:
                z = self._skewed(z, 10)
                return _wavy((jnp.where(z * self.best > 0, 100 * z, z) ** 2).sum()) ** 0.9
            case 7:
                z = self._ramp(10**0.5) * (self.q @ z)
                steps = jnp.where(abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
                # IOH's lowest step is flat. COCO's has a slight slope.
                return 0.1 * self._ramp(100) @ (self.r @ steps) ** 2 + _outside(x)
            case 8:
                return _valley(stretch * z + 1).sum()
            case 9:
                return _valley(stretch * (self.q @ x) + 0.5).sum()
            case 10:
                return self._ramp(1e6) @ _wavy(self.r @ z) ** 2
            case 11:
                squares = _wavy(self.r @ z) ** 2
                return 1e6 * squares[0] + squares[1:].sum()
            case 12:
                squares = (self.r @ self._asymmetric(self.r @ z, 0.5)) ** 2
                return squares[0] + 1e6 * squares[1:].sum()
            case 13:
                smooth = math.ceil(len(z) / 40)
                squares = self._skewed(z, 10) ** 2 / smooth
                return squares[:smooth].sum() + 100 * jnp.sqrt(squares[smooth:].sum())
            case _:
                return jnp.sqrt((abs(self.r @ z) ** np.linspace(2, 6, len(z))).sum())

    def _multimodal(self, x: Array) -> Array:
        z, n = x - self.best, len(x)
        match self.function:
            case 15:
                return _rastrigin(self._skewed(self._asymmetric(_wavy(self.r @ z), 0.2), 10))
            case 16:
                z, k = self._skewed(_wavy(self.r @ z), 0.01), np.arange(12.0)
                waves = 0.5**k @ (1 + jnp.cos(2 * np.pi * 3 ** k[:, None] * (z[None] + 0.5)))
                return 10 * waves.mean() ** 3 + 10 / n * _outside(x)
            case 17 | 18:
                stretch = self._ramp((10 if self.function == 17 else 1000) ** 0.5)
                squares = (stretch * (self.q @ self._asymmetric(self.r @ z, 0.5))) ** 2
                pairs = squares[:-1] + squares[1:]
                rings = pairs**0.25 * (1 + jnp.sin(50 * pairs**0.1) ** 2)
                return rings.mean() ** 2 + 10 * _outside(x)
            case 19:
                depths = _valley(max(1, math.sqrt(n) / 8) * (self.q @ x) + 0.5)
                return 10 * (depths / 4000 + 1 - jnp.cos(depths)).mean()
            case 20:
                z = 2 * jnp.sign(self.best) * x - _SCHWEFEL
                z = 100 * (self._ramp(10**0.5) * (z + 0.25 * jnp.pad(z[:-1], (1, 0))) + _SCHWEFEL)
                waves = 418.9828872724339 - (z * jnp.sin(jnp.sqrt(abs(z)))).mean()
                return waves / 100 + 100 * _outside(z / 100)
            case 21 | 22:
                heights, places, steepness = self.peaks
                distances = (steepness * ((self.q @ x)[None] - places) ** 2).mean(1)
                return _wavy(10 - (heights * jnp.exp(-distances / 2)).max()) ** 2 + _outside(x)
            case 23:
                powers = 2.0 ** np.arange(1, 33)
                scaled = powers[:, None] * self._skewed(z, 100)[None]
                teeth = (1 / powers) @ abs(scaled - jnp.round(scaled))
                logs = jnp.log1p(np.arange(1.0, n + 1) * teeth).sum()
                return 10 / n**2 * jnp.expm1(10 / n**1.2 * logs) + _outside(x)
            case _:
                z, width = 2 * jnp.sign(self.best) * x, 1 - 0.5 / (math.sqrt(n + 20) - 4.1)
                other = n + width * ((z + math.sqrt(5.25 / width)) ** 2).sum()
                funnels = jnp.minimum(((z - 2.5) ** 2).sum(), other)
                return funnels + _ripples(self._skewed(z - 2.5, 100)) + 1e4 * _outside(x)


def _wavy(z: Array) -> Array:
    """The definitions' T_osz, which keeps each sign and adds smooth irregularities."""
    log = jnp.log(jnp.where(z == 0, 1, abs(z)))
    first, second = jnp.where(z > 0, 10, 5.5), jnp.where(z > 0, 7.9, 3.1)
    return z * jnp.exp(0.049 * (jnp.sin(first * log) + jnp.sin(second * log)))


def _ripples(z: Array) -> Array:
    return 20 * (jnp.sin(np.pi * z) ** 2).sum()


def _rastrigin(z: Array) -> Array:
    return z @ z + _ripples(z)


def _valley(z: Array) -> Array:
    """The terms of Rosenbrock's function."""
    return 100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2


def _outside(x: Array) -> Array:
    return (jnp.maximum(abs(x) - 5, 0) ** 2).sum()


def _best(function: int, size: int, seed: int) -> Values:
    """The optimum's place. Some functions use only its signs, and some do not use it."""
    if function == 20:
        return instances.uniform(size, seed) - 0.5
    if function == 24:
        return instances.normal(size, seed)
    best = instances.place(size, seed + _SECOND_SEED * (function == 12))
    if function == 4:
        best[::2] = abs(best[::2])
    return best * (0.75 if function == 8 else 1)


@recipe()
def bbob(function: int, dimension: int, instance: int = 1) -> Problem:
    """A BBOB function on [-5, 5], with the very instances of IOH. It is minimised.

    Its value is f less its optimum, so the usual targets are 100 down to 1e-8. Those need float64,
    which `run`, `solve` and `evaluate` turn on for it. A loop of your own needs `jax_enable_x64`.

    Args:
        function: from 1 to 24.
        dimension: the number of reals, at least 2.
        instance: from 1. The instances of one function share a compiled program.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.CMAES(), jaxga.problems.bbob(10, 5), target=1e-8)
    >>> bool(results.best_genome_fitness[0] <= 1e-8)
    True
    """
    function = checks.whole("function", function, 1, 24)
    size = checks.whole("dimension", dimension, 2, 4096)
    instance = checks.whole("instance", instance, 1, 200_000)
    seed = {4: 3, 18: 17}.get(function, function) + 10_000 * instance
    r = q = peaks = None
    if function > 5 and function not in (8, 20):
        r, q = (instances.rotation(size, own) for own in (seed + _SECOND_SEED, seed))
    if q is not None and function in (21, 22):
        heights, places, steepness = instances.peaks(101 if function == 21 else 21, size, seed)
        peaks = heights, places @ q.T, steepness
    data: PyTree = _best(function, size, seed), r, q, peaks
    problem = BBOB(Reals(-5, 5, size, dtype="float64"), function, *data)
    assign(problem, "known_as", f"bbob f{function} i{instance} d{size}")
    return problem
