"""The log of improvements: each genome that beat all that its trial had evaluated before.

The device finds them once for each chunk, so the ranks of the other genomes never leave it.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._engine.record import Record
from jaxga._fitness.encoding import FEASIBLE, RANK_WORDS
from jaxga._fitness.ranking import Rank, beats
from jaxga.typing import Values

TRIAL, GENERATION, ROW, RANK = range(4)
WIDTH = RANK + RANK_WORDS
"""The host's log is uint32[improvements, WIDTH], with these columns."""

UNKNOWN_ROW = 2**32 - 1
"""In place of a row: this best comes from a checkpoint that did not log its improvements."""

_NO_POSITION = np.uint32(2**32 - 1)


class Found(NamedTuple):
    """One trial's improvements in a chunk.

    An entry is a genome's position, `row * n + genome`, and then the words of its rank.

    Attributes:
        size: how many there are.
        entries: uint32[room, 1 + words], the first of them.
        overflow: on an accelerator, unless `entries` has room for every genome: uint32[1 + words,
            rows, n], with `_NO_POSITION` for what is no improvement. It leaves the device only if
            needed. A CPU has none, and runs a shorter chunk if they do not fit.
    """

    size: Values
    entries: Values
    overflow: Values | None


def find(record: Record, rows: Array, start: Array, end: Array, best: Array) -> Found:
    """One trial's improvements in a chunk. The first genome of generation 0 always counts.

    Args:
        record: the form of its records, and `rows` those of the chunk: uint32[rows, width].
        start: its generation before the chunk, and `end` that after it.
        best: uint32[RANK_WORDS], its best rank before the chunk.
    """
    if _kernels.current_platform() == "cpu":
        return _kernels.serial_kernel(functools.partial(_in_a_loop, record))(rows, start, end, best)
    return _by_prefixes(record, rows, start, end, best)


def _in_a_loop(record: Record, rows: Array, start: Array, end: Array, best: Array) -> Found:
    n, best = record.genomes, best[record.columns]

    def generation(row: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def genome(i: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            log, count, best = loop
            rank, position = (
                jnp.stack([rows[row, first + i] for first in record.rank_starts]),
                row * n + i,
            )
            is_new = beats(rank, best) | ((start == 0) & (position == 0))
            entry = jnp.concatenate([position[None].astype(jnp.uint32), rank])
            log = lax.dynamic_update_index_in_dim(log, entry, count, 0)  # The next may replace it.
            return log, count + is_new.astype(jnp.int32), jnp.where(is_new, rank, best)

        has_improved = rows[row, record.form.width].astype(jnp.int32)
        return lax.fori_loop(jnp.int32(0), has_improved * n, genome, loop)

    # Of n genomes in a random order, about ln(n) beat all before them. A whole generation fits too.
    room = min(len(rows) * n, len(rows) * n.bit_length() + n)
    empty = jnp.zeros((room, 1 + len(best)), jnp.uint32)
    log, count, _ = lax.fori_loop(
        jnp.int32(0), end - start, generation, (empty, jnp.int32(0), best)
    )
    return Found(count, log, None)


def _by_prefixes(record: Record, rows: Array, start: Array, end: Array, best: Array) -> Found:
    n, best = record.genomes, best[record.columns]
    rank = [rows[:, first : first + n] for first in record.rank_starts]
    position = lax.iota(jnp.int32, len(rows) * n).reshape(len(rows), n)

    def better(first: Rank, second: Rank) -> list[Array]:
        ahead = beats(first, second)
        return [jnp.where(ahead, a, b) for a, b in zip(first, second, strict=True)]

    is_new = beats(rank, better(_before(better, rank), [word[None, None] for word in best]))
    is_new = (is_new | ((start == 0) & (position == 0))) & (position < (end - start) * n)
    (number,) = _before(lambda a, b: [a[0] + b[0]], [is_new.astype(jnp.int32)])
    marked = [jnp.where(is_new, position.astype(jnp.uint32), _NO_POSITION), *rank]
    # A shape cannot depend on the count. Even a search that improves steadily needs less room.
    wanted = lax.iota(jnp.int32, min(position.size, 32 + 3 * len(rows)))[:, None]
    # Improvement k is the last genome that has at most k before it.
    row = (number[None, :, 0] <= wanted).sum(1, dtype=jnp.int32) - 1
    genome = (number[row] <= wanted).sum(1, dtype=jnp.int32) - 1
    entries = jnp.stack([column[row, genome] for column in marked], 1)
    overflow = jnp.stack(marked) if len(wanted) < position.size else None
    return Found(is_new.sum(dtype=jnp.int32), entries, overflow)


def _before(combine: Callable[[Rank, Rank], Rank], arrays: Rank) -> Rank:
    """For each entry of [rows, n] arrays, those before it in reading order, combined from zeros."""

    def shifted(arrays: Rank, step: int) -> Rank:
        return [jnp.pad(array[:, :-step], ((0, 0), (step, 0))) for array in arrays]

    def along_rows(arrays: Rank) -> Rank:  # A TPU is slow to compile `associative_scan`.
        for power in range((arrays[0].shape[1] - 1).bit_length()):
            arrays = combine(shifted(arrays, 2**power), arrays)
        return arrays

    within = along_rows(arrays)
    earlier_rows = shifted(along_rows([array[None, :, -1] for array in within]), 1)
    return combine([array.T for array in earlier_rows], shifted(within, 1))


def read(record: Record, found: Found, trials: np.ndarray, start: int) -> np.ndarray:
    """The host's log, from what a batch found in a chunk that began at generation `start`."""
    n, counts = record.genomes, np.asarray(found.size)
    if (most := counts.max()) <= found.entries.shape[1]:
        entries = np.asarray(found.entries)[: len(trials), :most][np.arange(most) < counts[:, None]]
    else:
        marked = np.moveaxis(np.asarray(found.overflow)[: len(trials)], 1, -1)
        entries = marked[marked[..., 0] != _NO_POSITION]
    log = np.zeros((len(entries), WIDTH), np.uint32)
    log[:, TRIAL], log[:, RANK] = trials.repeat(counts), FEASIBLE
    log[:, GENERATION], log[:, ROW] = start + entries[:, 0] // n, entries[:, 0] % n
    log[:, RANK:][:, record.columns] = entries[:, 1:]
    return log
