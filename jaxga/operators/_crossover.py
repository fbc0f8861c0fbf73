"""Crossover: the protocol, and the operators that swap loci between two parents."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels
from jaxga._common.checks import InputError
from jaxga._kernels import random
from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import rate, static
from jaxga.operators._operator import INDEPENDENT_LOCI, Operator, mix, packed_result
from jaxga.spaces import Packed
from jaxga.typing import Genomes, Rate

Pair = tuple[Packed, Packed]


class Crossover(Operator, trusted=True):
    """The base of the crossover operators. A subclass defines `cross`, or `cross_all` for speed."""

    def cross(self, key: Array, first: Genomes, second: Genomes) -> tuple[Genomes, Genomes]:
        """For a subclass to define: mate one pair. jaxga maps it over the pairs with `vmap`.

        Args:
            key: a JAX key for this pair alone.
            first: one genome, of the space's shape and type. For bits, bool[length].
            second: the other.

        Returns:
            Two legal children, each with the shape and type of a parent.
        """
        raise InputError(f"{type(self).__name__} must define cross(self, key, first, second).")

    def cross_all(self, key: random.Key, first: Packed, second: Packed) -> Pair:
        """The children of each row of `first` with the same row of `second`.

        Returns:
            Two `Packed`, each with as many rows as `first`: the first and the second
            children.
        """
        space = first.space

        def mate(self: Crossover, key: Array, *parents: Array) -> list[Array]:
            children = self.cross(random.wrap_key_data(key), *map(space.decode, parents))
            if not isinstance(children, tuple | list) or len(children) != 2:
                raise InputError("crossover must return a pair of genomes: (child, other_child).")
            return [packed_result("crossover", space, child) for child in children]

        keys = random.keys(random.stream_of(key), (len(first),))
        every = jax.vmap(mate, (None, 0, 0, 0))
        a, b = call_guarded(
            "this crossover", every, self, keys, first.words, second.words, watch=self
        )
        return Packed(a, space), Packed(b, space)


class FunctionCrossover(Crossover, trusted=True):
    """A user's function as an operator."""

    function: Callable[[Array, Genomes, Genomes], tuple[Genomes, Genomes]]

    def cross(self, key: Array, first: Genomes, second: Genomes) -> tuple[Genomes, Genomes]:
        return self.function(key, first, second)


class ByChance(Crossover, trusted=True):
    """A crossover with a field `probability`. The pairs that do not mate are copied."""

    def mating(self, key: random.Key, pairs: int) -> Array:
        """bool[pairs]: those that mate."""
        return random.uniform(random.split(key, 2)[1], (pairs,)) < vars(self)["probability"]

    def children(self, stream: random.Stream, first: Packed, second: Packed) -> Pair:
        """The children if every pair mated."""
        raise NotImplementedError

    def cross_all(self, key: random.Key, first: Packed, second: Packed) -> Pair:
        mates = self.mating(key, len(first))
        a, b = self.children(random.split(key, 2)[0], first, second)
        return Packed.where(mates, a, first), Packed.where(mates, b, second)


class Swapping(ByChance, trusted=True):
    """The operators that differ only in the loci that a pair swaps."""

    spaces = INDEPENDENT_LOCI

    def swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        """uint32[pairs, words]: a bit for each locus to swap. Padding bits may hold anything."""
        raise NotImplementedError

    def children(self, stream: random.Stream, first: Packed, second: Packed) -> Pair:
        swaps = self.swaps(stream, len(first), first.space.length)
        return mix(swaps, second, first), mix(swaps, first, second)


class UniformCrossover(Swapping, trusted=True):
    """With the given `probability`, a pair swaps each locus on the toss of a fair coin."""

    probability: Rate = rate(default=1.0)

    def swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return random.words(stream, (pairs, _kernels.words_for(length)))


class BiasedUniformCrossover(Swapping, trusted=True):
    """With the given `probability`, a pair swaps each locus with probability `swap_rate`."""

    swap_rate: Rate = rate(default=0.2)
    probability: Rate = rate(default=1.0)

    def swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _kernels.bernoulli(stream, jnp.asarray(self.swap_rate), pairs, length)


class KPointCrossover(Swapping, trusted=True):
    """With the given `probability`, a pair swaps alternate stretches between distinct cuts.

    A genome too short for that many `points` is cut between all of its loci.
    """

    points: int = static(default=3, within=(1, 1024))
    probability: Rate = rate(default=1.0)

    def swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _between_cuts(stream, pairs, length, self.points)


class OnePointCrossover(Swapping, trusted=True):
    """With the given `probability`, a pair swaps all loci after one cut."""

    probability: Rate = rate(default=1.0)

    def swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _between_cuts(stream, pairs, length, 1)


class TwoPointCrossover(Swapping, trusted=True):
    """With the given `probability`, a pair swaps the loci between two distinct cuts."""

    probability: Rate = rate(default=1.0)

    def swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _between_cuts(stream, pairs, length, 2)


def _between_cuts(stream: random.Stream, pairs: int, length: int, points: int) -> Array:
    words, points = _kernels.words_for(length), min(points, length - 1)
    swaps = jnp.zeros((pairs, words), jnp.uint32)
    if points == 0:
        return swaps

    # Floyd's sampling: draw from a range that grows by one, and on a repeat take its new end.
    def add_cut(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cuts, swaps = state
        end = (length - points + turn).astype(jnp.int32)
        cut = 1 + random.integers(stream, (pairs,), end, turn)
        cut = jnp.where((cuts == cut[None]).any(0), end, cut)
        return cuts.at[turn].set(cut), swaps ^ ~_kernels.prefix(cut, words)

    cuts = jnp.zeros((points, pairs), jnp.int32)
    turns = lax.iota(jnp.int32, points)
    return lax.scan(lambda state, turn: (add_cut(turn, state), None), (cuts, swaps), turns)[0][1]
