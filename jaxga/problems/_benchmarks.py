"""The field's standard test functions."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.problems._building import bits, checked_length, distinct_draws, recipe
from jaxga.problems._problem import Problem
from jaxga.spaces import Bits, Packed

_COUPLING_STEP = 2.0**-8


class WorthItsLength(Problem, trusted=True):
    """A problem in which each locus adds 1 at best."""

    @property
    def optimum(self) -> int:
        return self.length


class OneMax(WorthItsLength, trusted=True):
    """See `onemax`."""

    def score(self, key: random.Key, population: Packed) -> Fitness:
        return Fitness.of(_kernels.count_rows(population.words))


class LeadingOnes(WorthItsLength, trusted=True):
    """See `leading_ones`."""

    def score(self, key: random.Key, population: Packed) -> Fitness:
        words = population.words
        # Adding 1 clears a word's trailing ones and no others.
        run = lax.population_count(words & ~(words + 1)).astype(jnp.int32)
        starts = lax.iota(jnp.int32, words.shape[1])[None] * _kernels.WORD
        return Fitness.of(jnp.where(run < _kernels.WORD, starts + run, self.length).min(1))


class Blocks(WorthItsLength, trusted=True):
    """A sum over blocks of adjacent loci. `payoff[u]` is what a block with u ones is worth."""

    payoff: Array

    def score(self, key: random.Key, population: Packed) -> Fitness:
        genomes = _kernels.unpack(population.words, self.length)
        ones = genomes.reshape(len(genomes), -1, len(self.payoff) - 1).sum(-1, dtype=jnp.int32)
        return Fitness.of(self.payoff[ones].sum(-1, dtype=jnp.int32))


class HIFF(Problem, trusted=True):
    """See `hiff`."""

    @property
    def optimum(self) -> int:
        return self.length * self.length.bit_length()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        ones = _kernels.unpack(population.words, self.length).astype(jnp.int32)
        total = jnp.full(len(ones), self.length, jnp.int32)
        for level in range(1, self.length.bit_length()):
            ones = ones[:, ::2] + ones[:, 1::2]
            total += (ones % 2**level == 0).sum(-1, dtype=jnp.int32) << level
        return Fitness.of(total)


class NKLandscape(Problem, trusted=True):
    """Locus i adds `tables[i, j]`, where bit b of j is the allele at `loci[i, b]`."""

    loci: Array
    tables: Array
    k: int = static()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        genomes = _kernels.unpack(population.words, self.length).astype(jnp.int32)
        entries = sum(genomes[:, self.loci[:, bit]] << bit for bit in range(self.k + 1))
        parts = self.tables[lax.iota(jnp.int32, self.length)[None], entries]
        return Fitness.of(_kernels.exact_sum(parts) * (1 / self.length))


class SpinGlass(Problem, trusted=True):
    """See `spin_glass`. `couplings` is float32[length, length], and 0 unless row < column."""

    couplings: Array

    def score(self, key: random.Key, population: Packed) -> Fitness:
        genomes = _kernels.stored(_kernels.unpack(population.words, self.length))
        spins = jnp.where(genomes, jnp.float32(1), -1)
        fields = jnp.matmul(spins, self.couplings, precision="highest")
        # Counted in steps, all these sums are whole numbers, and so exact in any order.
        steps = (spins * fields / _COUPLING_STEP).astype(jnp.int32).sum(1, dtype=jnp.int32)
        return Fitness.of(steps.astype(jnp.float32) * _COUPLING_STEP)


@recipe()
def onemax(length: int) -> Problem:
    """The number of ones."""
    return OneMax(bits(length))


@recipe()
def leading_ones(length: int) -> Problem:
    """The number of ones before the first zero."""
    return LeadingOnes(bits(length))


@recipe()
def royal_road(length: int, order: int = 8) -> Problem:
    """Royal Road R1: each block of `order` adjacent loci is worth `order` if it is all ones."""
    length, order = _blocks(length, order)
    return Blocks(Bits(length), jnp.asarray(np.array([0] * order + [order], np.int32)))


@recipe()
def trap(length: int, order: int = 4) -> Problem:
    """Deceptive traps: a block of all ones is worth `order`, and one with u ones order - 1 - u."""
    length, order = _blocks(length, order)
    return Blocks(Bits(length), jnp.asarray(np.array([*reversed(range(order)), order], np.int32)))


@recipe()
def hiff(length: int) -> Problem:
    """Hierarchical if-and-only-if: each aligned block of 1, 2, 4, ... equal bits adds its size."""
    length = checks.whole("length", length, 1, 2**26)
    if length.bit_count() != 1:
        raise InputError(f"length must be a power of 2, such as 64, not {length}.")
    return HIFF(Bits(length))


@recipe()
def nk_landscape(key: random.Key, length: int, k: int) -> Problem:
    """Kauffman's NK landscape: the mean over loci of a uniform random value.

    Each locus looks its value up by its own allele and those of k other random loci.
    """
    length = checked_length(length)
    k = checks.whole("k", k, 0, length - 1)
    if length << k >= 2**27:
        raise InputError(f"k={k} needs {length << k + 1:,} table entries. Lower k or length.")
    own = np.arange(length)
    others = distinct_draws(random.host_words(random.key_data(key), (k, length)), length - 1)
    loci = np.vstack([own, others + (others >= own)]).T
    words = random.host_words(random.key_data(key), (length, 2 << k), 1)
    tables = (words >> np.uint64(40)).astype(np.float32) / 2**24
    return NKLandscape(Bits(length), jnp.asarray(loci.astype(np.int32)), jnp.asarray(tables), k)


@recipe()
def spin_glass(key: random.Key, length: int) -> Problem:
    """A Sherrington-Kirkpatrick spin glass: the sum of J[i, j] * s[i] * s[j] over all i < j.

    A locus is a spin of -1 or 1. Each coupling J is standard normal, rounded to a 256th. As the
    length grows, the optimum nears 0.763 * length**1.5.
    """
    from scipy import special

    length = checks.whole("length", length, 2, 4096)
    words = random.host_words(random.key_data(key), (length, length))
    normal = special.ndtri(((words >> np.uint64(32)) + 0.5) / 2**32)
    couplings = np.triu(np.rint(normal / _COUPLING_STEP) * _COUPLING_STEP, 1)
    return SpinGlass(Bits(length), jnp.asarray(couplings.astype(np.float32)))


def _blocks(length: int, order: int) -> tuple[int, int]:
    length = checked_length(length)
    order = checks.whole("order", order, 1, length)
    if length % order:
        raise InputError(f"length ({length}) must be a multiple of order ({order}).")
    return length, order
