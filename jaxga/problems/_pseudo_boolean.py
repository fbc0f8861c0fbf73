"""Jump, and functions of IOH's pseudo-Boolean suite, with the values of their first instance."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.problems._building import bits, recipe
from jaxga.problems._problem import Problem
from jaxga.spaces import Packed

_NEIGHBOURS: dict[str, list[tuple[int, ...]]] = {
    "ring": [(1,)],
    "torus": [(1, 0), (0, 1)],
    "triangular": [(1, 0), (0, 1), (1, 1)],
}


class Jump(Problem, trusted=True):
    """See `jump`."""

    gap: int

    @property
    def optimum(self) -> int:
        return self.length + self.gap

    def score(self, key: random.Key, population: Packed) -> Fitness:
        ones, gap = _kernels.count_rows(population.words), jnp.asarray(self.gap, jnp.int32)
        is_in_gap = (ones > self.length - gap) & (ones < self.length)
        return Fitness.of(jnp.where(is_in_gap, self.length - ones, gap + ones))


class Linear(Problem, trusted=True):
    """See `linear`."""

    @property
    def optimum(self) -> int:
        return self.length * (self.length + 1) // 2

    def fitness(self, key: Array, genome: Array) -> Array:
        return jnp.where(genome, np.arange(1, len(genome) + 1, dtype="i4"), 0).sum(dtype="i4")


class LABS(Problem, trusted=True):
    """See `labs`."""

    def fitness(self, key: Array, genome: Array) -> Array:
        spins = jnp.where(genome, jnp.float32(1), -1)
        correlations = jnp.correlate(spins, spins, "full")[len(genome) :]
        return len(genome) ** 2 / (2 * (correlations**2).sum())


class Ising(Problem, trusted=True):
    """See `ising`."""

    lattice: str

    @property
    def optimum(self) -> int:
        return self.length * len(_NEIGHBOURS[self.lattice])

    def fitness(self, key: Array, genome: Array) -> Array:
        spins = genome if self.lattice == "ring" else genome.reshape(math.isqrt(len(genome)), -1)
        others = [jnp.roll(spins, step, range(spins.ndim)) for step in _NEIGHBOURS[self.lattice]]
        return (jnp.stack(others) == spins[None]).sum(dtype="i4")


class Queens(Problem, trusted=True):
    """See `queens`."""

    side: int = static()

    @property
    def optimum(self) -> int:
        return {2: 1, 3: 2}.get(self.side, self.side)

    def fitness(self, key: Array, genome: Array) -> Array:
        (rows, columns), n = np.divmod(np.arange(len(genome), dtype="i4"), self.side), self.side
        lines = np.array([rows, columns + n, rows + columns + 2 * n, rows - columns + 5 * n])
        placed = genome.astype("i4")
        counts = jnp.zeros(6 * n, "i4").at[lines].add(placed[None])
        return placed.sum(dtype="i4") - n * jnp.maximum(counts - 1, 0).sum(dtype="i4")


@recipe()
def jump(length: int, gap: int) -> Problem:
    """Jump (Droste, Jansen and Wegener, 2002): `gap` plus the number of ones.

    But a genome that lacks some ones, and fewer than `gap`, is worth only the number that it lacks.
    """
    space = bits(length)
    return Jump(space, checks.whole("gap", gap, 1, space.length))


@recipe()
def linear(length: int) -> Problem:
    """IOH's function 3: the loci weigh 1, 2, 3 and so on."""
    return Linear(bits(checks.whole("length", length, 1, 65_535)))


@recipe()
def labs(length: int) -> Problem:
    """IOH's function 18: a sequence's merit factor, which rises as its autocorrelations fall."""
    return LABS(bits(checks.whole("length", length, 2, 4096)))


@recipe()
def ising(length: int, lattice: str = "ring") -> Problem:
    """IOH's functions 19 to 21: the number of neighbours that agree.

    Args:
        lattice: "ring", or for a length that is a square, "torus" or "triangular".
    """
    if lattice not in _NEIGHBOURS:
        raise checks.unknown("lattice", lattice, _NEIGHBOURS)
    if lattice != "ring":
        _side(length)
    return Ising(bits(length), lattice)


@recipe()
def queens(length: int) -> Problem:
    """IOH's function 23: the queens on n * n loci, less n for each one too many in a line."""
    return Queens(bits(checks.whole("length", length, 1, 2**18)), _side(length))


def _side(length: int) -> int:
    side = math.isqrt(checks.whole("length", length))
    if side**2 != length:
        raise InputError(f"length must be a square, such as {side**2}, not {length}.")
    return side
