"""Operators that keep a permutation a permutation, or a subset its size."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels
from jaxga._kernels import random
from jaxga._tracing.node import rate
from jaxga.operators._crossover import ByChance, Pair
from jaxga.operators._mutation import Mutation
from jaxga.spaces import Packed, Permutations, Space, Subsets
from jaxga.spaces._bits import some_of
from jaxga.typing import Rate


class _OfOrders(ByChance, trusted=True):
    spaces = (Permutations,)

    def child(self, own: Array, other: Array, start: Array, end: Array) -> Array:
        """A child of each row of int32[n, length], given a random stretch [start, end)."""
        raise NotImplementedError

    def children(self, stream: random.Stream, first: Packed, second: Packed) -> Pair:
        pairs, space = len(first), first.space
        cuts = [jnp.tile(cut, (2, 1)) for cut in _two_of(stream, pairs, space.length + 1)]
        a, b = space.decode(first.words), space.decode(second.words)
        both = self.child(
            jnp.concatenate([a, b]), jnp.concatenate([b, a]), jnp.minimum(*cuts), jnp.maximum(*cuts)
        )
        return space.pack(both[:pairs]), space.pack(both[pairs:])


class OrderCrossover(_OfOrders, trusted=True):
    """OX (Davis), which suits tours.

    A child keeps a stretch of one parent. The other items follow it, going round, in the order
    that they have in the other parent from the same place.
    """

    probability: Rate = rate(default=0.9)

    def child(self, own: Array, other: Array, start: Array, end: Array) -> Array:
        length = own.shape[1]
        donor = _take(other, _wrapped(_places(own) + end, length))
        found = _take(_inverse(own), donor)
        is_new = (found < start) | (found >= end)
        places = _wrapped(end - 1 + _counted(is_new), length)
        return _put(jnp.where(is_new, places, found), donor)


class PMXCrossover(_OfOrders, trusted=True):
    """Partially mapped crossover (Goldberg and Lingle), which suits assignments.

    A child keeps a stretch of one parent, and the other parent's items elsewhere. An item that
    would repeat is replaced by the one that the stretch put out of its place.
    """

    probability: Rate = rate(default=0.9)

    def child(self, own: Array, other: Array, start: Array, end: Array) -> Array:
        kept = (start <= _places(own)) & (_places(own) < end)
        instead = _put(own, jnp.where(kept, other, own))
        for _ in range(own.shape[1].bit_length()):  # Each pass doubles the replacements followed.
            instead = _kernels.stored(_take(instead, instead))
        return jnp.where(kept, own, _take(instead, other))


class CycleCrossover(_OfOrders, trusted=True):
    """Cycle crossover (Oliver, Smith and Holland): each item keeps the place it had in a parent.

    The places fall into cycles that hold the same items in both parents. A child takes those
    from each parent in turn.
    """

    probability: Rate = rate(default=0.9)

    def child(self, own: Array, other: Array, start: Array, end: Array) -> Array:
        following, first = _take(_inverse(own), other), _places(own)
        for _ in range(own.shape[1].bit_length()):  # Each pass doubles the places seen.
            first, following = _kernels.stored(
                (jnp.minimum(first, _take(first, following)), _take(following, following))
            )
        cycle = _take(_counted((first == _places(own)) & (own != other)), first)
        return jnp.where(cycle & 1 == 1, own, other)


class SubsetCrossover(ByChance, trusted=True):
    """Both children keep the ones that their parents share. The others are dealt out evenly."""

    spaces = (Subsets,)
    probability: Rate = rate(default=0.9)

    def children(self, stream: random.Stream, first: Packed, second: Packed) -> Pair:
        space = first.space
        shared = first.words & second.words
        differing = first.words ^ second.words
        dealt = some_of(stream, space.decode(differing), _kernels.count_rows(differing) >> 1)
        ours = space.encode(dealt)
        return Packed(shared | ours, space), Packed(shared | (differing ^ ours), space)


class _OneMove(Mutation, trusted=True):
    spaces: ClassVar[tuple[type[Space], ...]] = (Permutations,)

    def sources(self, places: Array, first: Array, second: Array) -> Array:
        """The place that each item comes from, given two distinct random places."""
        raise NotImplementedError

    def moved(self, stream: random.Stream, genomes: Packed) -> Packed:
        """The genomes after one move each."""
        items = genomes.space.decode(genomes.words)
        sources = self.sources(_places(items), *_two_of(stream, *items.shape))
        return genomes.space.pack(_take(items, sources))

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        choosing, moving = random.split(key, 2)
        chosen = random.uniform(choosing, (len(genomes),)) < rate * (
            genomes.space.length * (1 + 2.0**-22)
        )
        return Packed.where(chosen, self.moved(moving, genomes), genomes)


class InversionMutation(_OneMove, trusted=True):
    """A stretch is reversed, with the chance `mutation_rate` * length. On a tour this is 2-opt."""

    def sources(self, places: Array, first: Array, second: Array) -> Array:
        return jnp.where(_within(places, first, second), first + second - places, places)


class InsertionMutation(_OneMove, trusted=True):
    """One item moves to another place, with the chance `mutation_rate` * length."""

    def sources(self, places: Array, first: Array, second: Array) -> Array:
        shifted = jnp.where(
            _within(places, first, second), places + jnp.sign(second - first), places
        )
        return jnp.where(places == second, first, shifted)


class SwapMutation(_OneMove, trusted=True):
    """Two items, or a subset's 1 and 0, trade places with the chance `mutation_rate` * length."""

    spaces = (Permutations, Subsets)

    def sources(self, places: Array, first: Array, second: Array) -> Array:
        return jnp.where(places == first, second, jnp.where(places == second, first, places))

    def moved(self, stream: random.Stream, genomes: Packed) -> Packed:
        space = genomes.space
        if not isinstance(space, Subsets):
            return super().moved(stream, genomes)
        if space.size in (0, space.length):
            return genomes
        bits, shape = space.decode(genomes.words), (len(genomes), 1)
        one = _counted(bits) == 1 + random.integers(stream, shape, space.size)
        zero = _counted(~bits) == 1 + random.integers(stream, shape, space.length - space.size, 1)
        return space.pack(jnp.where(bits, ~one, zero))


class MixedMoveMutation(_OneMove, trusted=True):
    """An inversion, an insertion or a swap, each as likely. This suits routes and schedules."""

    def moved(self, stream: random.Stream, genomes: Packed) -> Packed:
        (choosing, moving), items = random.split(stream, 2), genomes.space.decode(genomes.words)
        places = _places(items), *_two_of(moving, *items.shape)
        moves = InversionMutation(), InsertionMutation(), SwapMutation()
        kinds = jnp.broadcast_to(random.integers(choosing, (len(items), 1), 3), items.shape)
        sources = lax.select_n(kinds, *(move.sources(*places) for move in moves))
        return genomes.space.pack(_take(items, sources))


def _two_of(stream: random.Stream, rows: int, bound: int) -> tuple[Array, Array]:
    """Two int32[rows, 1] below `bound`, distinct unless that is 1."""
    first = random.integers(stream, (rows, 1), bound)
    onwards = 1 + random.integers(stream, (rows, 1), max(bound - 1, 1), 1)
    return first, _wrapped(first + onwards, bound)


def _within(places: Array, first: Array, second: Array) -> Array:
    return (jnp.minimum(first, second) <= places) & (places <= jnp.maximum(first, second))


def _wrapped(places: Array, length: int) -> Array:
    return jnp.where(places >= length, places - length, places)


def _places(rows: Array) -> Array:
    return lax.broadcasted_iota(jnp.int32, rows.shape, 1)


def _counted(marks: Array) -> Array:
    """How many marks each row has up to each place."""
    return _kernels.cumulative(lax.add, 0, marks.T.astype(jnp.int32)).T


def _flat(places: Array) -> Array:
    return _kernels.stored(
        places + places.shape[1] * lax.broadcasted_iota(jnp.int32, places.shape, 0)
    )


def _take(rows: Array, places: Array) -> Array:
    # If the gather were fused with a select on `rows`, XLA could write the result over its source.
    flat = _kernels.stored(rows).reshape(-1)
    return _kernels.stored(flat.at[_flat(places)].get(mode="clip", wrap_negative_indices=False))


def _put(places: Array, values: Array) -> Array:
    """Rows that hold each value at its place."""
    target = jnp.zeros(values.size, jnp.int32).at[_flat(places)]
    return target.set(values, mode="drop", wrap_negative_indices=False).reshape(values.shape)


def _inverse(orders: Array) -> Array:
    return _put(orders, _places(orders))
