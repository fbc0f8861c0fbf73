"""Mutation: the protocol, and the operators that treat each locus alike."""

from collections.abc import Callable

import jax
from jax import Array

from jaxga import _kernels
from jaxga._common.checks import InputError
from jaxga._kernels import random
from jaxga._tracing.guard import call_guarded
from jaxga.operators._operator import INDEPENDENT_LOCI, Operator, mix, packed_result
from jaxga.spaces import Bits, Packed
from jaxga.typing import Genomes


class Mutation(Operator, trusted=True):
    """The base of the mutation operators. A subclass defines `mutate`, or `mutate_all`."""

    def mutate(self, key: Array, genome: Genomes, rate: Array) -> Genomes:
        """For a subclass to define: mutate one genome. jaxga maps it over the rows with `vmap`.

        Args:
            key: a JAX key for this genome alone.
            genome: of the space's shape and type. For bits, bool[length].
            rate: float32[], the algorithm's `mutation_rate` in this generation.

        Returns:
            A legal genome of the same shape and type.
        """
        raise InputError(f"{type(self).__name__} must define mutate(self, key, genome, rate).")

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        """Mutate every genome.

        Returns:
            `Packed` genomes of the same space, with the same number of rows.
        """
        space = genomes.space

        def change(self: Mutation, key: Array, words: Array, rate: Array) -> Array:
            return packed_result(
                "mutation", space, self.mutate(random.wrap_key_data(key), space.decode(words), rate)
            )

        keys = random.keys(random.stream_of(key), (len(genomes),))
        every = jax.vmap(change, (None, 0, 0, None))
        return Packed(
            call_guarded("this mutation", every, self, keys, genomes.words, rate, watch=self), space
        )


class FunctionMutation(Mutation, trusted=True):
    """A user's function as an operator."""

    function: Callable[[Array, Genomes, Array], Genomes]

    def mutate(self, key: Array, genome: Genomes, rate: Array) -> Genomes:
        return self.function(key, genome, rate)


class BitFlipMutation(Mutation, trusted=True):
    """Each bit flips independently, with the algorithm's `mutation_rate`."""

    spaces = (Bits,)

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        flips = _kernels.bernoulli(random.stream_of(key), rate, len(genomes), genomes.space.length)
        return Packed(genomes.words ^ flips, genomes.space)


class SingleFlipMutation(Mutation, trusted=True):
    """Exactly one bit of each genome flips. It takes no `mutation_rate`."""

    spaces = (Bits,)

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        space = genomes.space
        locus = random.integers(random.stream_of(key), (len(genomes),), space.length)
        flips = _kernels.prefix(locus + 1, space.words) ^ _kernels.prefix(locus, space.words)
        return Packed(genomes.words ^ flips, space)


class ResetMutation(Mutation, trusted=True):
    """Each locus is drawn afresh with the `mutation_rate`. It may get its old value again."""

    spaces = INDEPENDENT_LOCI

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        (choosing, drawing), space = random.split(key, 2), genomes.space
        chosen = _kernels.bernoulli(choosing, rate, len(genomes), space.length)
        return mix(chosen, space.sample(drawing, len(genomes)), genomes)
