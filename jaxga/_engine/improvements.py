"""The log of improvements: each genome that beat all that its trial had evaluated before.

The device finds them once for each chunk, so the ranks of the other genomes never leave it.
"""

import functools
from collections.abc import Sequence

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

_FIRST_PAGE, _PAGE_GROWTH = 32, 8


def find(record: Record, rows: Array, start: Array, end: Array, best: Array) -> tuple[Array, Array]:
    """One trial's improvements in a chunk. The first genome of generation 0 always counts.

    Args:
        record: the form of its records, and `rows` those of the chunk: uint32[rows, width].
        start: its generation before the chunk, and `end` that after it.
        best: uint32[RANK_WORDS], its best rank before the chunk.

    Returns:
        uint32[rows * n, 1 + words], and how many of its entries are in use. An entry is the
        genome's position, `row * n + genome`, and the words of its rank.
    """
    in_a_loop = _kernels.one_kernel(functools.partial(_in_a_loop, record))
    by_prefixes = functools.partial(_by_prefixes, record)
    return _kernels.by_platform(rows, start, end, best, cpu=in_a_loop, accelerator=by_prefixes)


def _in_a_loop(
    record: Record, rows: Array, start: Array, end: Array, best: Array
) -> tuple[Array, Array]:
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

    empty = jnp.zeros((len(rows) * n, 1 + len(best)), jnp.uint32)
    return lax.fori_loop(jnp.int32(0), end - start, generation, (empty, jnp.int32(0), best))[:2]


def _by_prefixes(
    record: Record, rows: Array, start: Array, end: Array, best: Array
) -> tuple[Array, Array]:
    n, best = record.genomes, best[record.columns]
    rank = [rows[:, first : first + n].ravel() for first in record.rank_starts]
    position = lax.iota(jnp.int32, len(rows) * n)

    def better(first: Rank, second: Rank) -> list[Array]:
        ahead = beats(first, second)
        return [jnp.where(ahead, a, b) for a, b in zip(first, second, strict=True)]

    earlier = [jnp.concatenate([best[k, None], word[:-1]]) for k, word in enumerate(rank)]
    is_new = beats(rank, lax.associative_scan(better, earlier)) | ((start == 0) & (position == 0))
    is_new &= position < (end - start) * n
    counts = _kernels.running(lax.add, 0, is_new.astype(jnp.int32))
    places = jnp.where(is_new, counts - 1, len(position) + position)  # The others are dropped.
    entries = jnp.stack([position.astype(jnp.uint32), *rank], 1)
    log = jnp.zeros_like(entries).at[places].set(entries, mode="drop", unique_indices=True)
    return log, counts[-1]


def pages(logs: Array) -> list[Array]:
    """Cut uint32[trials, entries, width] into pages that grow. The first is nearly always enough.

    A shape cannot depend on the count. This way the host copies only the pages that are in use.
    """
    ends = [_FIRST_PAGE]
    while ends[-1] < logs.shape[1]:
        ends.append(ends[-1] * _PAGE_GROWTH)
    return jnp.split(logs, ends[:-1], 1)


def read(
    record: Record, pages: Sequence[Values], counts: np.ndarray, trials: np.ndarray, start: int
) -> np.ndarray:
    """The host's log of a chunk that began at generation `start`."""
    n = record.genomes
    most, fetched = counts.max(), list[np.ndarray]()
    for page in pages:
        if (missing := most - sum(own.shape[1] for own in fetched)) > 0:
            fetched.append(np.asarray(page)[: len(trials), :missing])
    entries = np.concatenate(fetched, 1)[np.arange(most) < counts[:, None]]
    log = np.zeros((len(entries), WIDTH), np.uint32)
    log[:, TRIAL], log[:, RANK] = trials.repeat(counts), FEASIBLE
    log[:, GENERATION], log[:, ROW] = start + entries[:, 0] // n, entries[:, 0] % n
    log[:, RANK:][:, record.columns] = entries[:, 1:]
    return log
