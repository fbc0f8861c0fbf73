"""The log of improvements: each genome that beat all that its trial had evaluated before.

The device finds them once for each chunk, so the ranks of the other genomes never leave it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._fitness.encoding import FEASIBLE, RANK_WORDS
from jaxga._fitness.layout import Layout
from jaxga._fitness.ranking import Rank, beats
from jaxga.typing import Values

TRIAL, GENERATION, ROW, RANK = range(4)
WIDTH = RANK + RANK_WORDS
"""The host's log is uint32[improvements, WIDTH], with these columns."""

UNKNOWN_ROW = 2**32 - 1
"""In place of a row: this best comes from a checkpoint that did not log its improvements."""

_FIRST_PAGE, _PAGE_GROWTH = 32, 8


def find(
    ranks: Array, improved: Array, done: Array, best: Array, is_first: Array
) -> tuple[Array, Array]:
    """One trial's improvements in a chunk.

    Args:
        ranks: uint32[rows, words, n], the rank of each genome in each generation.
        improved: bool[rows], whether the generation found a new best.
        done: how many of the rows the trial ran.
        best: uint32[words], the best rank before the chunk.
        is_first: whether the chunk begins with generation 0, whose first genome always counts.

    Returns:
        uint32[rows * n, 1 + words], and how many of its entries are in use. An entry is the
        genome's position, `row * n + genome`, and its rank.
    """
    arguments = ranks, improved, done, best, is_first
    return _kernels.by_platform(
        *arguments, cpu=_kernels.one_kernel(_in_a_loop), accelerator=_by_prefixes
    )


def _in_a_loop(
    ranks: Array, improved: Array, done: Array, best: Array, is_first: Array
) -> tuple[Array, Array]:
    rows, words, n = ranks.shape

    def generation(row: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        def genome(i: Array, loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            log, count, best = loop
            rank, position = ranks[row, :, i], row * n + i
            is_new = beats(rank, best) | (is_first & (position == 0))
            entry = jnp.concatenate([position[None].astype(jnp.uint32), rank])
            log = lax.dynamic_update_index_in_dim(log, entry, count, 0)  # The next may replace it.
            return log, count + is_new.astype(jnp.int32), jnp.where(is_new, rank, best)

        return lax.fori_loop(jnp.int32(0), improved[row].astype(jnp.int32) * n, genome, loop)

    empty = jnp.zeros((rows * n, 1 + words), jnp.uint32)
    return lax.fori_loop(jnp.int32(0), done, generation, (empty, jnp.int32(0), best))[:2]


def _by_prefixes(
    ranks: Array, improved: Array, done: Array, best: Array, is_first: Array
) -> tuple[Array, Array]:
    rows, words, n = ranks.shape
    rank, position = list(ranks.swapaxes(0, 1).reshape(words, -1)), lax.iota(jnp.int32, rows * n)

    def better(first: Rank, second: Rank) -> list[Array]:
        ahead = beats(first, second)
        return [jnp.where(ahead, a, b) for a, b in zip(first, second, strict=True)]

    earlier = [jnp.concatenate([best[k, None], word[:-1]]) for k, word in enumerate(rank)]
    is_new = beats(rank, lax.associative_scan(better, earlier)) | (is_first & (position == 0))
    is_new &= position < done * n
    counts = _kernels.running(lax.add, 0, is_new.astype(jnp.int32))
    places = jnp.where(is_new, counts - 1, rows * n + position)  # The others are dropped.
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
    pages: Sequence[Values],
    counts: np.ndarray,
    trials: np.ndarray,
    start: int,
    n: int,
    layout: Layout,
) -> np.ndarray:
    """The host's log of a chunk that began at generation `start`, for populations of n."""
    most, fetched = counts.max(), list[np.ndarray]()
    for page in pages:
        if (missing := most - sum(own.shape[1] for own in fetched)) > 0:
            fetched.append(np.asarray(page)[: len(trials), :missing])
    entries = np.concatenate(fetched, 1)[np.arange(most) < counts[:, None]]
    log = np.zeros((len(entries), WIDTH), np.uint32)
    log[:, TRIAL], log[:, RANK] = trials.repeat(counts), FEASIBLE
    log[:, GENERATION], log[:, ROW] = start + entries[:, 0] // n, entries[:, 0] % n
    log[:, RANK:][:, layout.rank_columns()] = entries[:, 1:]
    return log
