"""Counting set bits along the rows or down the columns of a packed matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common.integers import ceil_div
from jaxga._kernels.fusion import stored
from jaxga._kernels.packing import LANES, PLANES, WORD, unstripe
from jaxga._kernels.platforms import by_platform, current_platform

COUNTED_ROWS = 15 * 17
"""`count_columns` copies a larger matrix unless its rows are a multiple of this."""

SUMMED_ROWS = 64
"""`column_sums` counts byte planes fastest if their rows are a multiple of this."""


def count_rows(words: Array) -> Array:
    """uint32[..., words] -> int32[...]: the set bits in each row."""
    return lax.population_count(words).astype(jnp.int32).sum(-1, dtype=jnp.int32)


def count_columns(words: Array) -> Array:
    """uint32[n, m] -> int32[32, m]: how many rows have bit b of word w set."""
    return by_platform(words, cpu=_in_lanes, accelerator=_by_slices, tpu=_in_lanes)


def _by_slices(words: Array) -> Array:
    """As `_in_lanes`, but the first 15 rows are added element by element.

    A GPU then computes those rows in the same kernel, and never writes them to memory.
    """
    rows = _in_groups(words[None], 15)[0]
    nibbles = [sum((rows[:, k] >> bit) & 0x11111111 for k in range(15)) for bit in range(4)]
    counters, width = jnp.stack(nibbles), 4
    if counters.shape[1] > 2 * 17:
        counters, width = _lanes(_in_groups(counters, 17), 4, 2).sum(2, dtype=jnp.uint32), 8
    return _lanes(counters, width, WORD // width).sum(1, dtype=jnp.int32)


def _in_groups(counters: Array, size: int) -> Array:
    """[k, n, m] -> [k, groups, size, m], filled out with zeros."""
    k, n, m = counters.shape
    return jnp.pad(counters, ((0, 0), (0, -n % size), (0, 0))).reshape(
        k, ceil_div(n, size), size, m
    )


def _lanes(counters: Array, width: int, count: int) -> Array:
    """[k, ...] -> [count * k, ...]: each of `count` neighbouring counters, with room above it."""
    mask = sum((2**width - 1) << start for start in range(0, WORD, width * count))
    shifts = width * lax.broadcasted_iota(jnp.uint32, (count, *counters.shape), 0)
    return lax.collapse((counters[None] >> shifts) & np.uint32(mask), 0, 2)


def _in_lanes(words: Array) -> Array:
    counters = _in_bytes(words)
    sums = _add_lanes(counters, counters.shape[1], (0, 8, 16, 24), 0xFF)
    return jnp.concatenate(sums).astype(jnp.int32)


def _in_bytes(words: Array) -> Array:
    """uint32[n, m] -> uint32[8, parts, m]. Byte k of [j, :, w] counts bit 8 * k + j of word w.

    One addition serves many columns. With three bits of every four masked away, a word is eight
    4-bit counters, which can take 15 rows. Spread into bytes, they can take 255.
    """
    n, m = words.shape
    on_cpu, nibble_rows = current_platform() == "cpu", min(15, max(n, 1))
    if on_cpu and n <= COUNTED_ROWS:  # Rows that divide evenly need no padded copy.
        nibble_rows = next((k for k in range(15, 0, -1) if not n % k and n <= 32 * k), 15)
    byte_rows = min(COUNTED_ROWS // nibble_rows, max(ceil_div(n, nibble_rows), 1))
    parts = max(ceil_div(n, nibble_rows * byte_rows), 1)
    words = stored(jnp.pad(words, ((0, parts * nibble_rows * byte_rows - n), (0, 0))))
    nibbles = _add_lanes(words[None], nibble_rows, (0, 1, 2, 3), 0x11111111)
    if not on_cpu:  # A CPU would copy them.
        nibbles = [jnp.concatenate(nibbles)]
    octets = [_add_lanes(each, byte_rows, (0, 4), 0x0F0F0F0F) for each in nibbles]
    return jnp.concatenate([pair[half] for half in (0, 1) for pair in octets]).reshape(8, parts, m)


def count_ones(words: Array, length: int) -> Array:
    """uint32[n, words] -> int32[length]: how many rows have a 1 in each column."""

    def by_columns(words: Array) -> Array:
        return count_columns(words).T

    def by_bytes(words: Array) -> Array:  # They are cheaper to transpose before they are spread.
        counters, shifts = stored(_in_bytes(words)[:, 0].T), 8 * lax.iota(jnp.uint32, 4)
        counts = (counters[:, None] >> shifts[None, :, None]) & 0xFF
        return stored(counts.astype(jnp.int32)).reshape(-1, WORD)

    cpu = by_bytes if len(words) <= COUNTED_ROWS else by_columns
    return stored(by_platform(words, cpu=cpu, accelerator=by_columns).reshape(-1)[:length])


def _add_lanes(words: Array, rows: int, shifts: tuple[int, ...], mask: int) -> list[Array]:
    """[a, rows * b] -> [a, b] for each shift: the sum of the shifted and masked rows."""
    words = words.reshape(len(words), rows, words.size // (len(words) * rows))
    lanes = tuple((words >> shift) & np.uint32(mask) for shift in shifts)
    # One reduction of all the copies reads the words once, and not once for each shift.
    zeros = (np.uint32(0),) * len(lanes)
    return list(lax.reduce(lanes, zeros, lambda a, b: tuple(map(lax.add, a, b)), (1,)))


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
    planes = [(terms >> bit) & 1 for bit in PLANES[: ceil_div(n, LANES)]]
    if weights is None:
        return jnp.concatenate(list(map(added, planes)))
    weighed = (plane.astype(jnp.uint32) * weights[:, None] for plane in planes)
    return jnp.concatenate([each.sum(0, dtype=jnp.uint32) for each in weighed])
