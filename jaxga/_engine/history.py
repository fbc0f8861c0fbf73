"""From the records of some generations to a trial's history, on the host."""

import numpy as np

from jaxga._engine import released
from jaxga._engine.generation import Record
from jaxga._fitness.encoding import FEASIBLE, RANK_WORDS
from jaxga._fitness.ranking import beats
from jaxga.typing import PyTree, Values

IMPROVEMENTS = "best_rank_log"
"""uint32[n, 6] in a history: the generation, the row and the rank of each new best genome."""

UNKNOWN_ROW = 2**32 - 1
"""In place of a row: this best comes from a checkpoint that did not log its improvements."""


def columns_of(record: Record) -> dict[str, np.ndarray]:
    """Arrays of [generations, batch, ...], by name."""
    info: PyTree = record.info  # Its leaves are NumPy's.
    return {
        "best_rank": info.best.rows,
        "mean_fitness": info.mean_fitness,
        "nan_count": info.nan_count,
        **dict.fromkeys(released.ZERO_UNLESS_REPORTED, np.zeros_like(info.nan_count)),
        **{
            k: v.astype(np.float32) if v.dtype.kind in "fV" and v.itemsize < 4 else v
            for k, v in info.report.items()
        },
    }


def improvements(record: Record, trial: int, start: int, count: int, best: Values) -> np.ndarray:
    """The log of one trial's first `count` records, from generation `start` and the rank `best`."""
    generations = np.flatnonzero(record.improved[:count, trial])
    log = np.zeros((0, 2 + RANK_WORDS), np.uint32)
    if not len(generations):
        return log
    skipped = 0 if record.info.best.layout.constrained else 1  # A rank then has no feasibility.
    words: PyTree = [word[generations, trial] for word in record.rank]
    tops = [word[generations[:-1], trial] for word in record.info.best.rank]
    floors: PyTree = [
        np.append(first, top)[:, None] for first, top in zip(best[skipped:], tops, strict=False)
    ]
    ahead = np.asarray(beats(words, floors))
    ahead[0, 0] |= start + generations[0] == 0
    at, rows = np.nonzero(ahead)
    words = [word[at, rows] for word in words]
    # Of the genomes that beat the best before their generation, keep those that beat all earlier.
    standing = np.argsort(np.lexsort((-np.arange(len(rows)), *words[::-1])))
    columns: PyTree = [
        start + generations[at],
        rows,
        *([np.full(len(rows), FEASIBLE)] if skipped else []),
        *words,
    ]
    log = np.zeros((len(rows), 2 + RANK_WORDS), np.uint32)
    log[:, : len(columns)] = np.transpose(columns)
    return log[standing == np.maximum.accumulate(standing)]
