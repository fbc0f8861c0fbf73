"""Counting set bits along the rows or down the columns of a packed matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels.fusion import stored
from jaxga._kernels.packing import LANES, PLANES, WORD, unstripe
from jaxga._kernels.platforms import by_platform

COUNTED_ROWS = 15 * 17
"""`count_columns` copies a larger matrix unless its rows are a multiple of this."""

SUMMED_ROWS = 64
"""`column_sums` counts byte planes fastest if their rows are a multiple of this."""


def count_rows(words: Array) -> Array:
    """uint32[..., words] -> int32[...]: the set bits in each row."""
    return lax.population_count(words).astype(jnp.int32).sum(-1, dtype=jnp.int32)


def count_columns(words: Array) -> Array:
    """uint32[n, m] -> int32[32, m]: how many rows have bit b of word w set."""

    def bit_by_bit(words: Array) -> Array:
        return ((words[:, None] >> lax.iota(jnp.uint32, WORD)[None, :, None]) & 1).sum(
            0, dtype=jnp.int32
        )

    return by_platform(words, cpu=_in_lanes, accelerator=bit_by_bit, tpu=_in_lanes)


def _in_lanes(words: Array) -> Array:
    """One addition serves many columns. With three bits of every four masked away, a word is
    eight 4-bit counters, which can take 15 rows. Spread into bytes, 17 of those sums fit.
    """
    n, m = words.shape
    nibble_rows = min(15, max(n, 1))
    byte_rows = min(17, max(-(-n // nibble_rows), 1))
    sums = stored(jnp.pad(words, ((0, -n % (nibble_rows * byte_rows)), (0, 0)))).reshape(1, -1)
    for rows, shifts, mask in (
        (nibble_rows, (0, 1, 2, 3), 0x11111111),
        (byte_rows, (0, 4), 0x0F0F0F0F),
    ):
        sums = _add_lanes(sums.reshape(len(sums), rows, sums.shape[1] // rows), shifts, mask)
    counters = sums.reshape(8, sums.shape[1] // m, m)
    return _add_lanes(counters, (0, 8, 16, 24), 0xFF).astype(jnp.int32)


def count_ones(words: Array, length: int) -> Array:
    """uint32[n, words] -> int32[length]: how many rows have a 1 in each column."""
    return stored(count_columns(words).T.reshape(-1)[:length])


def _add_lanes(words: Array, shifts: tuple[int, ...], mask: int) -> Array:
    """[a, rows, b] -> [len(shifts) * a, b]: sum over the rows of each shifted, masked copy."""
    lanes = tuple((words >> shift) & np.uint32(mask) for shift in shifts)
    # One reduction of all the copies reads the words once, and not once for each shift.
    zeros = (np.uint32(0),) * len(lanes)
    return jnp.concatenate(lax.reduce(lanes, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,)))


def weigh_columns(words: Array, weights: Array) -> Array:
    """uint32[n, m], uint32[n] -> uint32[32, m]: the weight of the rows with each bit set.

    Sums wrap at 2**32. Adding 32 rows first keeps the unpacked bits out of memory.
    """
    n, m = words.shape
    spare = -n % WORD
    grouped = stored(jnp.pad(stored(words), ((0, spare), (0, 0)))).reshape(1, WORD, -1)
    spread = stored(jnp.repeat(jnp.pad(weights, (0, spare)), m)).reshape(1, WORD, -1)
    places = lax.iota(jnp.uint32, WORD).reshape(WORD, 1, 1)
    sums = jnp.where((grouped >> places) & 1 == 1, spread, 0).sum(1, dtype=jnp.uint32)
    return sums.reshape(WORD, (n + spare) // WORD, m).sum(1, dtype=jnp.uint32)


def column_sums(terms: Array, weights: Array | None, n: int) -> Array:
    """uint32[n]: for each row of a matrix, the weight of its set bits, or their number.

    `terms` are some of its columns, from `transpose` or from `byte_planes`.
    """
    if terms.dtype == jnp.uint8:
        return _plane_sums(terms, weights, n)[:n].astype(jnp.uint32)
    return unstripe(
        count_columns(terms).astype(jnp.uint32)
        if weights is None
        else weigh_columns(terms, weights),
        n,
    )


def _plane_sums(terms: Array, weights: Array | None, n: int) -> Array:
    def added(rows: Array) -> Array:  # As a product, this runs on a TPU's matrix unit.
        ones = lax.optimization_barrier(jnp.ones((8, rows.shape[-2]), jnp.int8))
        return jnp.einsum(
            "ar,...rl->a...l", ones, rows.astype(jnp.int8), preferred_element_type=jnp.int32
        )[0]

    if weights is None and LANES < n <= 2 * LANES and not len(terms) % SUMMED_ROWS:
        sums = added(terms.reshape(-1, SUMMED_ROWS, LANES))  # As int8, the top bit counts -128.
        return jnp.concatenate([(sums & 127).sum(0), -(sums >> 7).sum(0)])
    planes = [(terms >> bit) & 1 for bit in PLANES[: -(-n // LANES)]]
    if weights is None:
        return jnp.concatenate(list(map(added, planes)))
    weighed = (plane.astype(jnp.uint32) * weights[:, None] for plane in planes)
    return jnp.concatenate([each.sum(0, dtype=jnp.uint32) for each in weighed])
