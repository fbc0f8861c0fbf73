"""Crossover and mutation of trees. No child has more than the space's `max_nodes`."""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels import random, stored
from jaxga._tracing.node import rate
from jaxga.operators._crossover import ByChance, Pair
from jaxga.operators._mutation import Mutation
from jaxga.spaces import Packed, Trees
from jaxga.spaces._nodes import CONSTANT, Alphabet, as_words, size_of, spliced
from jaxga.typing import Rate

_MAX_NEW_NODES = 7


def _one_of(stream: random.Stream, allowed: Array, draw: int = 0) -> Array:
    """int32[n]: a random place among those that each row allows, or 0 if it allows none."""
    counts = allowed.cumsum(1, dtype=jnp.int32)
    picks = random.integers(stream, (len(allowed), 1), jnp.maximum(counts[:, -1:], 1), draw)
    return jnp.where(counts[:, -1] > 0, (counts <= picks).sum(1, dtype=jnp.int32), 0)


class _Forest:
    """Some trees, and where each node's subtree ends."""

    def __init__(self, trees: Packed) -> None:
        self.words, self.alphabet = jnp.asarray(trees.words), cast(Trees, trees.space).alphabet
        self.places = lax.iota(jnp.int32, trees.space.length)[None]
        self.ends = stored(self.alphabet.ends(self.words))
        self.is_node, self.sizes = self.words != 0, self.ends - self.places
        self.spare = trees.space.length - size_of(self.words)

    def subtree(self, stream: random.Stream, allowed: Array, draw: int = 0) -> tuple[Array, Array]:
        """The start and the end of a random one of those that are allowed."""
        start = _one_of(stream, allowed & self.is_node, draw)
        return stored((start, jnp.take_along_axis(self.ends, start[:, None], 1, mode="clip")[:, 0]))

    def with_node(self, place: Array, word: Array) -> Array:
        """The trees with one node changed."""
        return jnp.where(self.places == place[:, None], word[:, None], self.words)


class SubtreeCrossover(ByChance, trusted=True):
    """With the given `probability`, a pair swaps a random subtree of each.

    The second is drawn among those that leave both children small enough. The children have as many
    nodes as their parents, so the swap itself causes no growth.
    """

    probability: Rate = rate(default=0.9)

    spaces = (Trees,)

    def children(self, stream: random.Stream, first: Packed, second: Packed) -> Pair:
        a, b = _Forest(first), _Forest(second)
        ours = a.subtree(stream, a.is_node)
        growth = b.sizes - (ours[1] - ours[0])[:, None]
        fits = (growth <= a.spare[:, None]) & (-growth <= b.spare[:, None]) & b.is_node
        theirs, swaps = b.subtree(stream, fits, 1), fits.any(1)
        children = spliced(a.words, ours, b.words, theirs), spliced(b.words, theirs, a.words, ours)
        x, y = (Packed(words, first.space) for words in children)
        return Packed.where(swaps, x, first), Packed.where(swaps, y, second)


class _OnceATree(Mutation, trusted=True):
    """A tree changes once, with the chance `rate` times `max_nodes`."""

    spaces = (Trees,)

    def changed(self, stream: random.Stream, forest: _Forest) -> Array:
        """The words of the trees if all changed."""
        raise NotImplementedError

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        (choosing, changing), space = random.split(key, 2), genomes.space
        changes = random.uniform(choosing, (len(genomes),)) < rate * space.length
        return Packed.where(
            changes, Packed(self.changed(changing, _Forest(genomes)), space), genomes
        )


class SubtreeMutation(_OnceATree, trusted=True):
    """A random subtree gives way to a new one of up to 7 nodes. Half of the time, and if there is
    room, the old one stays as a leaf of the new."""

    def changed(self, stream: random.Stream, forest: _Forest) -> Array:
        (picking, growing), n = random.split(stream, 2), len(forest.words)
        start, end = forest.subtree(picking, forest.is_node)
        stays = random.uniform(picking, (n,), 1) < 0.5
        room = jnp.minimum(forest.spare + jnp.where(stays, 1, end - start), _MAX_NEW_NODES)
        sizes = jnp.where(
            stays,
            2 + random.integers(picking, (n,), 2, 2),
            1 + random.integers(picking, (n,), room, 3),
        )
        new = forest.alphabet.grown(growing, jnp.minimum(sizes, room), _MAX_NEW_NODES)
        new = jnp.pad(new, ((0, 0), (0, max(forest.words.shape[1] - _MAX_NEW_NODES, 0))))
        leaf = _one_of(picking, (new != 0) & (forest.alphabet.arity_of(new) == 0), 4)
        new = jnp.where(
            stays[:, None], spliced(new, (leaf, leaf + 1), forest.words, (start, end)), new
        )
        return spliced(forest.words, (start, end), stored(new), (0 * start, size_of(new)))


class HoistMutation(_OnceATree, trusted=True):
    """A random subtree gives way to a smaller one from inside it. So the tree shrinks."""

    def changed(self, stream: random.Stream, forest: _Forest) -> Array:
        start, end = forest.subtree(stream, forest.sizes > 1)
        inside = (forest.places > start[:, None]) & (forest.places < end[:, None])
        return spliced(forest.words, (start, end), forest.words, forest.subtree(stream, inside, 1))


class PointMutation(_OnceATree, trusted=True):
    """A random node is drawn afresh, among those with as many children. It may stay the same."""

    def changed(self, stream: random.Stream, forest: _Forest) -> Array:
        (picking, drawing), n = random.split(stream, 2), len(forest.words)
        alphabet: Alphabet = forest.alphabet
        place = _one_of(picking, forest.is_node)
        arity = alphabet.arity_of(forest.words[jnp.arange(n), place])
        function = alphabet.function(random.uniform(picking, (n,), 1), arity, arity)
        return forest.with_node(
            place, jnp.where(arity > 0, function, alphabet.leaves(drawing, (n,)))
        )


class ConstantMutation(_OnceATree, trusted=True):
    """A random constant takes a normal step of between a thousandth of its size and all of it.

    Near 0, its size counts as a tenth. A tree with no constant stays as it is.
    """

    def changed(self, stream: random.Stream, forest: _Forest) -> Array:
        (picking, stepping), n = random.split(stream, 2), len(forest.words)
        place = _one_of(picking, forest.words >= CONSTANT)
        old = forest.words[jnp.arange(n), place]
        value = lax.bitcast_convert_type(old, jnp.float32)
        step = random.normal(stepping, (n,)) * 1e-3 ** random.uniform(picking, (n,), 1)
        value += step * jnp.maximum(abs(value), 0.1)
        return forest.with_node(
            place, jnp.where((old >= CONSTANT) & jnp.isfinite(value), as_words(value), old)
        )


class TreeMutation(_OnceATree, trusted=True):
    """One of the four mutations of a tree. Hoists are as common as new subtrees, against bloat."""

    def changed(self, stream: random.Stream, forest: _Forest) -> Array:
        kinds = SubtreeMutation(), HoistMutation(), PointMutation(), ConstantMutation()
        (picking, *streams), n = random.split(stream, 5), len(forest.words)
        has_constants = (forest.words >= CONSTANT).any(1)
        picks = random.integers(picking, (n,), jnp.where(has_constants, jnp.int32(4), 3))
        each = [kind.changed(own, forest) for kind, own in zip(kinds, streams, strict=True)]
        return lax.select_n(jnp.broadcast_to(picks[:, None], each[0].shape), *each)
