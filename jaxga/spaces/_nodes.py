"""Trees as rows of words: a parent comes before its children, and zeros fill the row.

A word from 1 names a function or an input. Any from `CONSTANT` up holds the bits of a float32, so
one array is the whole tree. The small words would be denormal floats, which devices drop anyway.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import random
from jaxga._tracing.node import namespace
from jaxga.typing import PyTree

CONSTANT = np.uint32(2**23)
_ZERO = np.uint32(2**31)  # The bits of -0.0, since those of 0.0 fill the row.


def as_words(constants: PyTree) -> PyTree:
    """float32 constants as nodes."""
    words = constants.view("uint32")
    return namespace(words).where(words < CONSTANT, _ZERO, words)


def size_of(words: PyTree) -> PyTree:
    """int32[...]: the nodes in each tree."""
    return (words != 0).sum(-1, dtype="int32")


class Alphabet(NamedTuple):
    """What the words of a space mean.

    Attributes:
        arities: those of its functions, which rise. They have the first words, and inputs the next.
        constants: the range of new constants, or None if there are none.
    """

    arities: Sequence[int]
    inputs: int
    constants: tuple[float, float] | None

    def arity_of(self, words: PyTree) -> PyTree:
        """int32: the children of each node."""
        arities = np.array(self.arities)
        # They rise, so each arity is a stretch of words. Comparing is quicker than looking up.
        firsts = (np.uint32(1 + (arities < k).sum()) for k in range(1, arities.max() + 1))
        counts = sum((words >= first).astype("int32") for first in firsts)
        return namespace(words).where(words <= np.uint32(len(arities)), counts, 0)

    def open_after(self, words: PyTree) -> PyTree:
        """int32[..., nodes]: after each node, how many subtrees are still to come."""
        return 1 + (self.arity_of(words) - 1).cumsum(-1, dtype="int32")

    def ends(self, words: Array) -> Array:
        """int32[n, nodes]: where each node's subtree ends, which is where one fewer is to come."""
        after, places = self.open_after(words), np.arange(words.shape[1], dtype=np.int32)
        goal = after - self.arity_of(words)
        is_last = (after[:, :, None] == goal[:, None]) & (places[:, None] >= places)[None]
        return jnp.where(is_last, places[None, :, None], places[-1]).min(1) + 1

    def leaves(self, stream: random.Stream, shape: tuple[int, ...]) -> Array:
        """Random nodes with no children. If there are constants, a quarter are those."""
        bare, kinds = self.arities.count(0), len(self.arities)
        picks = random.integers(stream, shape, bare + self.inputs)
        words = (1 + jnp.where(picks < bare, picks, picks - bare + kinds)).astype(jnp.uint32)
        if self.constants is None:
            return words
        (low, high), shares = self.constants, 4 * random.uniform(stream, shape, 1)
        return jnp.where(shares < 1, as_words(low + shares * (high - low)), words)

    def function(self, shares: Array, least: PyTree, most: PyTree) -> Array:
        """From uniform numbers, functions with from `least` to `most` children, or else 0."""
        first = sum(jnp.int32(own < least) for own in self.arities)
        count: PyTree = sum(jnp.int32(own <= most) for own in self.arities) - first
        picks = first + (shares * count.astype(jnp.float32)).astype(jnp.int32)
        return jnp.where(count > 0, 1 + picks, 0).astype(jnp.uint32)

    def grown(self, stream: random.Stream, sizes: Array, room: int) -> Array:
        """uint32[n, room]: random trees with these sizes, or a little less where none has one."""
        (choosing, placing), shape = random.split(stream, 2), (room, len(sizes))

        def add(to_come: Array, given: PyTree) -> tuple[Array, Array]:
            place, leaf, share = given
            spare = sizes - place - to_come  # The nodes that are not yet promised to a parent.
            # The fewer subtrees that are to come, the more nodes each must take.
            chance = spare.astype(jnp.float32) / (spare + to_come * to_come - 1).astype(jnp.float32)
            function = self.function(share / chance, 1, spare)
            word = jnp.where((share < chance) & (function > 0), function, leaf)
            word = jnp.where(to_come > 0, word, 0)
            return jnp.maximum(to_come + self.arity_of(word) - 1, 0), word

        given = (
            lax.iota(jnp.int32, room),
            self.leaves(placing, shape),
            random.uniform(choosing, shape),
        )
        return lax.scan(add, jnp.ones_like(sizes), given)[1].T


def spliced(words: Array, cut: PyTree, donors: Array, graft: PyTree) -> Array:
    """Each row with its stretch `cut` replaced by its donor's `graft`: each a start and an end."""
    (start, end), (first, last) = ([own[:, None] for own in pair] for pair in (cut, graft))
    width, places = words.shape[1], lax.iota(jnp.int32, words.shape[1])[None]
    behind = places - start - (last - first)
    sources = jnp.where(
        behind < 0, width + 1 + first + places - start, jnp.minimum(end + behind, width)
    )
    pool = jnp.hstack([words, jnp.zeros_like(words[:, :1]), donors])
    return jnp.take_along_axis(pool, jnp.where(places < start, places, sources), 1, mode="clip")
