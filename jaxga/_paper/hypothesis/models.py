"""The paper's GA with one thing changed at a time, and formulas with sets planted inside."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxga
from jaxga import Fitness, State, random
from jaxga.operators import CrossoverLike, crossover, mutate, select, split
from jaxga.spaces import Packed
from jaxga.typing import PyTree, Rate

FIXED = 0.8
"""An allele has fixed if this share of the genomes have it."""


class ShuffleLoci(jaxga.Crossover, trusted=True):
    """Deals each locus's alleles out among the children afresh, so that no set is inherited.

    An SGA with this in place of crossover is our null: it passes on only the count of each allele.
    Each locus is rotated through the parents, which are in a random order, by an offset of its own.
    Sampling alleles with replacement would add drift that the GA does not have.
    """

    def cross_all(self, key: random.Key, first: Packed, second: Packed) -> tuple[Packed, Packed]:
        words, n = jnp.concatenate([first.words, second.words]), len(first)
        digits = (2 * n - 1).bit_length()
        offsets = jax.random.bits(random.jax_key(key), (digits, 1, words.shape[1]), jnp.uint32)
        for digit in range(digits):  # A bit of `offsets` is one binary digit of one locus's offset.
            rotated = jnp.roll(words, 2**digit, 0)
            words = jaxga.stored((rotated & offsets[digit]) | (words & ~offsets[digit]))
        return Packed(words[:n], first.space), Packed(words[n:], first.space)


class Replay(jaxga.Algorithm, trusted=True):
    """The SGA with clamping. It goes on from a saved population, in which it fixes some loci.

    Each trial draws an allele for each `forced` locus. With `side=1`, it has the same random
    numbers, and all the opposite alleles. Those loci are then clamped, so they never change.

    Attributes:
        flagged_for: int32[length], how long each locus had been flagged when it was saved.
    """

    mutation_rate: Rate = jaxga.rate(default=0.003)
    crossover: CrossoverLike = jaxga.UniformCrossover()
    clamping: jaxga.Clamping = jaxga.Clamping()
    flagged_for: PyTree = 0
    forced: PyTree = dataclasses.field(default_factory=lambda: np.zeros(0, np.int32))
    side: int = 0

    exact_on_bits = True

    def first_population(self, key: random.Key, state: State, given: int) -> Array:
        alleles = jax.random.bernoulli(random.jax_key(key), shape=(1, len(self.forced)))
        return jnp.asarray(state.genomes).at[:, self.forced].set(alleles ^ (self.side == 1))

    def start(self, state: State) -> PyTree:
        flagged_for = jnp.zeros(state.length, jnp.int32) + self.flagged_for
        return flagged_for.at[self.forced].set(self.clamping.flag_period)

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> tuple[Packed, PyTree]:
        flagged_for = self.clamping.update(state.memory, state.packed)
        clamped = self.clamping.clamped(flagged_for)
        return _children(
            key, state, fitness, self.crossover, self.mutation_rate, clamped
        ), flagged_for

    def report(self, state: State) -> dict[str, Array]:
        return {"flagged_for": state.memory}


class Sparing(jaxga.Algorithm, trusted=True):
    """The SGA with as few mutations as a clamped run had, but with no regard to what has fixed.

    Attributes:
        spared: float32[generations], the share of the loci that the other run had clamped.
        evenly: whether to lower the rate at every locus. Otherwise random loci are frozen.
    """

    mutation_rate: Rate = jaxga.rate(default=0.003)
    spared: PyTree = None
    evenly: bool = True

    exact_on_bits = True

    def start(self, state: State) -> PyTree:
        return jnp.zeros(state.length, jnp.float32)  # Each locus's place in the order of freezing.

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> tuple[Packed, PyTree]:
        (breeding, ordering), share = split(key, 2), jnp.asarray(self.spared)[state.generation]
        places, rate, frozen = state.memory, jnp.asarray(self.mutation_rate), None
        if self.evenly:
            rate *= 1 - share
        else:
            places = jnp.where(state.generation, places, random.uniform(ordering, places.shape))
            frozen = places < share
        return _children(breeding, state, fitness, jaxga.UniformCrossover(), rate, frozen), places


def _children(
    key: random.Key,
    state: State,
    fitness: Fitness,
    mating: CrossoverLike,
    rate: PyTree,
    spared: Array | None,
) -> Packed:
    """The SGA's steps."""
    selecting, crossing, mutating = split(key, 3)
    parents = state.packed[select(selecting, fitness, len(fitness))]
    return mutate(mutating, crossover(crossing, parents, mating), rate, clamped=spared)


def fates(genomes: Array) -> Array:
    """int8[length]: 1 where the allele 1 has fixed, -1 where the allele 0 has, and otherwise 0."""
    ones, most = genomes.sum(0, dtype=jnp.int32), round(FIXED * len(genomes))
    return (ones >= most).astype(jnp.int8) - (len(genomes) - ones >= most).astype(jnp.int8)


def random_formula(rng: np.random.Generator, variables: int) -> np.ndarray:
    """[5 * variables, 3] signed literals from 1, with three distinct variables in each clause."""
    chosen = rng.integers(1, variables + 1, (max(6 * variables, 200), 3))
    chosen = chosen[np.diff(np.sort(chosen)).all(1)][: 5 * variables]
    return chosen * rng.choice([-1, 1], chosen.shape)


def with_planted(clauses: np.ndarray, sets: np.ndarray, weight: int) -> np.ndarray:
    """The formula, in which each of [sets, 3] literals gains `weight` clauses if all three hold.

    A set has seven of the eight clauses on its loci. Any other alleles falsify just one of those.
    """
    signs = np.array(list(itertools.product([1, -1], repeat=3))[:-1])
    return np.vstack([clauses, *[(sets[:, None] * signs).reshape(-1, 3)] * weight])
