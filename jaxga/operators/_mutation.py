"""Mutation: which bits of each packed genome flip."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxga import _bits
from jaxga._bits import random
from jaxga._core.batching import trial_by_trial
from jaxga._core.node import Node
from jaxga.operators._crossover import packed_result


class Mutation(Node):
    """The base of the mutation operators."""

    def _flips(self, stream: random.Stream, rate: Any, rows: int, length: int) -> Array:
        """uint32[rows, words]: the bits to flip, none of them padding."""
        raise NotImplementedError


class BitFlipMutation(Mutation):
    """Each bit flips independently, with the algorithm's `mutation_rate`."""

    def _flips(self, stream: random.Stream, rate: Any, rows: int, length: int) -> Array:
        return _bits.bernoulli(stream, rate, rows, length)


class SingleFlipMutation(Mutation):
    """Exactly one bit of each genome flips. It takes no `mutation_rate`."""

    def _flips(self, stream: random.Stream, rate: Any, rows: int, length: int) -> Array:
        locus, words = random.integers(stream, (rows,), length), _bits.words_for(length)
        return _bits.prefix(locus + 1, words) ^ _bits.prefix(locus, words)


def mutate(
    mutation: Mutation | Callable[..., Any],
    stream: random.Stream,
    genomes: Array,
    length: int,
    rate: Any,
    clamped: Array | None = None,
) -> Array:
    """Mutate uint32[n, words], except at the packed `clamped` loci. No rate means 1 / length."""
    rate = 1 / length if rate is None else rate
    if isinstance(mutation, Mutation):
        flips = mutation._flips(stream, rate, len(genomes), length)
    else:

        def change(key: Array, genome: Array, rate: Array) -> Array:
            mutant = mutation(random.typed(key), _bits.unpack(genome, length), rate)
            return genome ^ packed_result("mutation", mutant, length)

        keys = random.keys(stream, (len(genomes),))
        flips = trial_by_trial(jax.vmap(change, (0, 0, None)))(keys, genomes, rate)
    return genomes ^ (flips if clamped is None else flips & ~clamped[None])
