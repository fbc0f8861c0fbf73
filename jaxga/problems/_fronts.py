"""Test problems with several objectives."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._tracing.node import static
from jaxga.problems._building import bits, recipe
from jaxga.problems._problem import Problem
from jaxga.spaces import Reals


class ZDT(Problem, trusted=True):
    """See `zdt`."""

    number: int = static()
    minimise = True
    objectives = 2

    def fitness(self, key: Array, genome: Array) -> tuple[Array, Array]:
        first, rest = genome[0], genome[1:]
        distance = 1 + 9 * rest.mean()
        if self.number == 4:
            distance = 1 + (rest**2 + 20 * jnp.sin(2 * math.pi * rest) ** 2).sum()
        elif self.number == 6:
            first = 1 - jnp.exp(-4 * first) * jnp.sin(6 * math.pi * first) ** 6
            distance = 1 + 9 * rest.mean() ** 0.25
        share = first / distance
        shape = 1 - (share**2 if self.number in (2, 6) else jnp.sqrt(share))
        if self.number == 3:
            shape -= share * jnp.sin(10 * math.pi * first)
        return first, distance * shape


class DTLZ(Problem, trusted=True):
    """See `dtlz`."""

    number: int = static()
    objectives: int = static()
    minimise = True

    def fitness(self, key: Array, genome: Array) -> Array:
        place, rest = genome[: self.objectives - 1], genome[self.objectives - 1 :]
        if self.number == 7:
            distance = 2 + 9 * rest.mean()
            waves = (place * (1 + jnp.sin(3 * math.pi * place))).sum()
            return jnp.append(place, distance * self.objectives - waves)
        terms = rest**0.1 if self.number == 6 else (rest - 0.5) ** 2
        if self.number in (1, 3):
            terms = 100 * (terms + 2 * jnp.sin(10 * math.pi * (rest - 0.5)) ** 2)
        distance = terms.sum()
        if self.number == 4:
            place = place**100
        elif self.number in (5, 6):
            place = place.at[1:].set((0.5 + distance * place[1:]) / (1 + distance))
        along, across = jnp.sin((1 - place) * (math.pi / 2)), jnp.sin(place * (math.pi / 2))
        if self.number == 1:
            along, across = place, 1 - place
        radius = (1 + distance) * (0.5 if self.number == 1 else 1)
        values = []
        for axis in range(len(place)):
            values.append(radius * across[axis])
            radius *= along[axis]
        return jnp.stack([radius, *reversed(values)])


class OneMinMax(Problem, trusted=True):
    """See `one_min_max`."""

    objectives = ("ones", "zeros")

    def fitness(self, key: Array, genome: Array) -> tuple[Array, Array]:
        return genome.sum(dtype="int32"), (~genome).sum(dtype="int32")


class LOTZ(Problem, trusted=True):
    """See `lotz`."""

    objectives = ("leading_ones", "trailing_zeros")

    def fitness(self, key: Array, genome: Array) -> tuple[Array, Array]:
        places, length = jnp.arange(len(genome), dtype="int32"), len(genome)
        ones = jnp.where(genome, length, places).min()
        return ones, jnp.where(genome, places[::-1], length).min()


@recipe()
def zdt(number: int, length: int | None = None) -> Problem:
    """ZDT1, 2, 3, 4 or 6 (Zitzler, Deb and Thiele, 2000): two minimised objectives on reals.

    The usual `length` is 30, or 10 for ZDT4 and ZDT6.
    """
    if checks.whole("number", number, 1, 6) == 5:
        raise InputError("ZDT5 is not provided. Choose 1, 2, 3, 4 or 6.")
    length = (30 if number < 4 else 10) if length is None else checks.whole("length", length, 2)
    is_wide = (np.arange(length) > 0) & (number == 4)
    return ZDT(Reals(np.where(is_wide, -5, 0), np.where(is_wide, 5, 1)), number)


@recipe()
def dtlz(number: int, objectives: int = 3, length: int | None = None) -> Problem:
    """DTLZ1 to 7 (Deb, Thiele, Laumanns and Zitzler, 2002): minimised objectives on reals.

    The usual `length` is the number of objectives plus 4 for DTLZ1, 19 for DTLZ7, and else 9.
    """
    number = checks.whole("number", number, 1, 7)
    count = checks.whole("objectives", objectives, 2, 64)
    usual = count + {1: 4, 7: 19}.get(number, 9)
    length = usual if length is None else checks.whole("length", length, count)
    return DTLZ(Reals(0, 1, length), number, count)


@recipe()
def one_min_max(length: int) -> Problem:
    """The number of ones and the number of zeros, both maximised. No genome dominates another."""
    return OneMinMax(bits(length))


@recipe()
def lotz(length: int) -> Problem:
    """Leading ones and trailing zeros, both maximised. The front has `length` + 1 genomes."""
    return LOTZ(bits(length))
