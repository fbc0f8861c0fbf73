"""Bit matrices in uint32 words.

Column c of a packed row is bit c % 32 of word c // 32. Padding bits are 0.
"""

import functools
from typing import overload

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._common.integers import ceil_div
from jaxga._kernels.fusion import stored
from jaxga._kernels.platforms import by_platform, current_platform

WORD = 32
LANES = 128
PLANES = (0, 7, 1, 2, 3, 4, 5, 6)
"""The bit of each plane. The first two lie apart, so that one sum can count both."""


def words_for(length: int) -> int:
    """The number of words that hold `length` bits."""
    return ceil_div(length, WORD)


def pack(bits: Array | np.ndarray) -> Array:
    """bool[..., length] -> uint32[..., words]."""
    *rows, length = bits.shape
    words = words_for(length)
    zeros = jnp.zeros((*rows, words * WORD - length), bits.dtype)
    padded = stored(jnp.concatenate(stored([bits, zeros]), -1))  # A CPU's `pad` is much slower.
    grouped = padded.reshape(*rows, words, WORD).astype(jnp.uint32)
    places = lax.broadcasted_iota(jnp.uint32, grouped.shape, grouped.ndim - 1)
    return (grouped << places).sum(-1, dtype=jnp.uint32)


@overload
def unpack(words: Array, length: int) -> Array: ...
@overload
def unpack(words: np.ndarray, length: int) -> np.ndarray: ...
def unpack(words: Array | np.ndarray, length: int) -> Array | np.ndarray:
    """uint32[..., words] -> bool[..., length], in NumPy if `words` is a NumPy array."""
    if isinstance(words, np.ndarray):
        octets = np.ascontiguousarray(words, "<u4").view(np.uint8)
        return np.unpackbits(octets, axis=-1, count=length, bitorder="little").view(bool)
    places = lax.broadcasted_iota(jnp.uint32, (*words.shape, WORD), words.ndim)
    bits = (words[..., None] >> places) & 1 == 1
    return bits.reshape(*words.shape[:-1], words.shape[-1] * WORD)[..., :length]


def prefix(count: ArrayLike, words: int) -> Array:
    """int[...] -> uint32[..., words] with the first `count` bits set."""
    count = jnp.asarray(count, jnp.int32)
    starts = lax.broadcasted_iota(jnp.int32, (*count.shape, words), count.ndim) * WORD
    inside = jnp.clip(count[..., None] - starts, 0, WORD).astype(jnp.uint32)
    return (np.uint32(1) << inside) - 1  # XLA defines 1 << 32 as 0, which wraps to all ones.


def transpose(rows: Array) -> Array:
    """uint32[n, words] -> uint32[32, words, stripes], with column c at [c % 32, c // 32].

    Row r of the input lands in bit r // stripes of word r % stripes. These two orders make each
    step below one vectorised pass over long runs of memory. `columns_at` and `unstripe` undo them.
    """
    n, words = rows.shape
    stripes = words_for(n)
    blocks = jnp.pad(rows, ((0, stripes * WORD - n), (0, 0)))
    columns = by_platform(
        blocks.reshape(WORD, -1), cpu=_by_swaps, accelerator=_by_butterflies, tpu=_bit_by_bit
    )
    columns = columns.reshape(WORD, stripes, words).swapaxes(1, 2)
    # CPUs read whole vectors of 4 or 8 words much faster than 3 or 7.
    spare = -stripes % (8 if stripes > 4 else 4 if stripes > 2 else 1)
    return stored(jnp.pad(columns, ((0, 0), (0, 0), (0, spare))))


def _bit_by_bit(blocks: Array) -> Array:
    row, column = (lax.broadcasted_iota(jnp.uint32, (WORD, WORD, 1), axis) for axis in (0, 1))
    return (((blocks[:, None] >> column) & 1) << row).sum(0, dtype=jnp.uint32)


def _by_butterflies(blocks: Array) -> Array:
    # Swap the two corners of the 32 x 32 bits, then those of each quarter, and so on. A GPU keeps
    # all 32 rows in registers, so this is one kernel.
    rows = list(blocks)
    for size in (16, 8, 4, 2, 1):
        uppers = [k for k in range(WORD) if not k & size]
        low = np.uint32(sum(1 << k for k in uppers))
        for k in uppers:
            swapped = ((rows[k] >> size) ^ rows[k + size]) & low
            rows[k], rows[k + size] = rows[k] ^ (swapped << size), rows[k + size] ^ swapped
    return jnp.stack(lax.optimization_barrier(rows))


def _by_swaps(blocks: Array) -> Array:
    # To transpose 32 x 32 bits, transpose it as 4 x 4 squares, then do the same inside each
    # square, and so on down to single bits.
    for squares, size, first in ((4, 8, 0xFF), (4, 2, 0x03030303), (2, 1, 0x55555555)):
        blocks = stored(blocks) if size < 8 else blocks
        rows, low = blocks.reshape(WORD // (squares * size), squares, -1), np.uint32(first)
        shifts = size * lax.iota(jnp.uint32, squares)[None, :, None]
        moved = [((rows[:, k, None] >> shifts) & low) << k * size for k in range(squares)]
        blocks = functools.reduce(lax.bitwise_or, moved)
    return blocks.reshape(WORD, -1)


def byte_planes(rows: Array) -> Array:
    """Like `transpose`, for up to 1,024 rows: uint8[32, words, 128], with a plane to each 128.

    A TPU fills out an array's last axis to 128, so a column of a few words would be mostly padding.
    """
    planes = jnp.pad(rows, ((0, -len(rows) % LANES), (0, 0))).reshape(-1, LANES, rows.shape[1])
    places = lax.iota(jnp.uint32, WORD)[:, None, None]
    bits = [
        ((plane.T[None] >> places) & 1) << bit for bit, plane in zip(PLANES, planes, strict=False)
    ]
    return lax.optimization_barrier(sum(bits[1:], bits[0]).astype(jnp.uint8))


def columns_at(transposed: Array, columns: Array) -> Array:
    """int[...] -> uint32[..., stripes]: columns of a transposed matrix, which must be in range."""
    _, words, stripes = transposed.shape
    matrix, places = transposed.reshape(-1, stripes), (columns & 31) * words + (columns >> 5)
    if len(matrix) > 2**16 or current_platform() != "cpu":
        return matrix.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
    short = places.astype(jnp.uint16)[..., None]  # These leave more of the cache to the matrix.
    rows = lax.GatherDimensionNumbers((places.ndim,), (0,), (0,))
    return lax.gather(matrix, short, rows, (1, stripes), mode="promise_in_bounds")


def unstripe(values: Array, n: int) -> Array:
    """[..., 32, stripes] -> [..., n]: a value for each bit of a transposed row, in row order."""
    return values[..., : words_for(n)].reshape(*values.shape[:-2], -1)[..., :n]
