"""Finding genomes that occur twice."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga.spaces import Packed

_MAX_PAIRED = 768


def repeats(genomes: Packed) -> Array:
    """bool[n]: whether each genome equals an earlier one.

    Genomes are matched by a 64-bit hash. Among 10,000, two that differ match once in 10**11 calls.
    """
    words, n = jnp.asarray(genomes.words), len(genomes)
    places = lax.iota(jnp.int32, n)
    mixed = [_mixed(words, salt) for salt in (0x9E3779B9, 0x7F4A7C15)]
    high, low = _kernels.stored(_kernels.reduce_last_axis(lax.add, 0, *mixed))
    if n <= _MAX_PAIRED:
        same = (high[:, None] == high[None]) & (low[:, None] == low[None])
        return _kernels.reduce_max(same & (places[None] < places[:, None]))
    high, low, order = lax.sort((high, low, places), num_keys=2)
    is_repeat = jnp.pad((high[1:] == high[:-1]) & (low[1:] == low[:-1]), (1, 0))
    return jnp.zeros(n, bool).at[order].set(is_repeat, unique_indices=True)


def novel(children: Packed, parents: Packed, count: int) -> Packed:
    """`count` of the children. Those that repeat a parent or an earlier child are taken last."""
    is_new = ~repeats(Packed.concatenate([parents, children]))[len(parents) :]
    return children[true_first(is_new, count)]


def true_first(marks: Array, count: int) -> Array:
    """int32[count]: the places that are marked, and then the others, each in their old order."""
    n, places = len(marks), lax.iota(jnp.int32, len(marks))
    before = _kernels.cumulative(lax.add, 0, marks.astype(jnp.int32))
    new = jnp.where(marks, before - 1, before[-1] + places - before)
    return jnp.zeros(n, jnp.int32).at[new].set(places, unique_indices=True)[:count]


def _mixed(words: Array, salt: int) -> Array:
    """Each word is mixed with its place, by multiplying and shifting. Their sum is a hash."""
    mixed = words + (lax.broadcasted_iota(jnp.uint32, words.shape, 1) + 1) * np.uint32(salt)
    for factor in (salt | 1, 0x85EBCA6B, 0xC2B2AE35):
        mixed = (mixed ^ (mixed >> 15)) * np.uint32(factor)
    return mixed ^ (mixed >> 16)
