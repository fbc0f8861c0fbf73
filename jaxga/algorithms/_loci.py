"""The loci of a discrete space as places in packed words, and the changes that each can take."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._kernels import random
from jaxga.spaces import Bits, Choices, Integers, Space

_MAX_MOVES = 8


class Loci:
    """For bits, integers and choices, or a dict of them.

    A move changes one locus. A locus with few values has a move to each of the others. One with
    many moves up and down by 1, and by random steps of every scale.

    Attributes:
        moves: the number of moves.
    """

    def __init__(self, space: Space) -> None:
        self._space, columns = space, []
        for _, part, words in space.parts():
            loci, low, values = np.arange(part.length), 0, 2
            if isinstance(part, Integers):
                low, values = part.low[0], part.high[0].astype(np.int64) - part.low[0] + 1
            elif isinstance(part, Choices):
                values = len(part.options)
            is_bit = isinstance(part, Bits)
            tries = values - 1 if isinstance(part, Choices) else np.minimum(values - 1, _MAX_MOVES)
            word, bit = (loci // 32, 1 << loci % 32) if is_bit else (loci, 0)
            columns.append(np.broadcast_arrays(words.start + word, bit, low, values, tries))
        table = np.hstack(columns)
        tries = table[4]
        turns = np.arange(tries.sum()) - np.repeat(np.cumsum(tries) - tries, tries)
        self._table = np.vstack([np.repeat(table, tries, 1), turns]).T.astype(np.uint32)
        self.moves = len(turns)

    def moved(self, stream: random.Stream, words: Array, move: Array) -> Array:
        """uint32[words] after one move."""
        word, bit, low, values, tries, turn = jnp.asarray(self._table)[move]
        here = lax.iota(jnp.uint32, len(words)) == word
        if isinstance(self._space, Bits):
            return jnp.where(here, words ^ bit, words)
        far = (
            jnp.exp(random.uniform(stream, ()) * jnp.log(values.astype(jnp.float32) / 2)).astype(
                jnp.uint32
            )
            + 1
        )
        step = jnp.where(turn < 2, 1, jnp.minimum(far, values - 1))
        step = jnp.where(
            tries == values - 1, turn + 1, jnp.where(turn & 1 == 0, step, values - step)
        )
        return jnp.where(
            here, jnp.where(bit > 0, words ^ bit, (words - low + step) % values + low), words
        )

    def differing(self, change: Array) -> Array:
        """bool[..., length], from the XOR of two genomes' words."""
        parts = (
            p.decode(change[..., w]) if isinstance(p, Bits) else change[..., w] != 0
            for _, p, w in self._space.parts()
        )
        return jnp.concatenate(list(parts), -1)

    def mask(self, chosen: Array) -> Array:
        """uint32[words] with all the bits of the chosen loci, bool[length]."""
        masks, start = [], 0
        for _, part, _ in self._space.parts():
            own = chosen[start : start + part.length]
            start += part.length
            masks.append(_kernels.pack(own) if isinstance(part, Bits) else -own.astype(jnp.uint32))
        return jnp.concatenate(masks)
