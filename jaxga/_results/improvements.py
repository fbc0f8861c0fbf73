"""Finding the genomes that beat all before them, for the log of improvements."""

import numpy as np

from jaxga._fitness.encoding import FEASIBLE
from jaxga._results.trials import GENERATION, LOG_WIDTH, RANK, ROW, TRIAL


def log_of(
    trials: np.ndarray, generations: np.ndarray, ranks: np.ndarray, columns: range
) -> np.ndarray:
    """The log's rows for n generations of some trials.

    Args:
        ranks: uint32[n, words * (1 + genomes)]. For each word of a rank, that of the best before
            the generation, and then each genome's.
        columns: where those words lie in a row of fitness.
    """
    ranks = ranks.reshape(len(ranks), len(columns), ranks.shape[1] // len(columns))
    which, places = _new_bests(ranks, has_best=generations > 0)
    log = np.zeros((len(which), LOG_WIDTH), np.uint32)
    log[:, TRIAL], log[:, GENERATION] = trials[which], generations[which]
    log[:, ROW], log[:, RANK] = places - 1, FEASIBLE
    log[:, RANK + np.array(columns)] = ranks[which, :, places]
    return log


def _new_bests(ranks: np.ndarray, has_best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the place of each rank in [rows, words, places] that beats all to its left."""
    is_top = ranks[:, 0] >= ranks[:, 0, :1]  # Few are, and only those need a closer look.
    is_top[:, 0] = has_best
    rows, places = np.divmod(np.flatnonzero(is_top), is_top.shape[1])
    is_ahead = np.diff(rows, prepend=-1) > 0
    # After a rank that is ahead come those that tie with it so far. The next word decides among
    # them. With the number of that stretch above the word, one running maximum serves for all.
    for word in range(ranks.shape[1]):
        keys = is_ahead.cumsum() << 32 | ranks[rows, word, places]
        is_top = keys == np.maximum.accumulate(keys)
        rows, places, is_ahead = rows[is_top], places[is_top], np.diff(keys[is_top], prepend=0) > 0
    is_new = is_ahead & (places > 0)
    return rows[is_new], places[is_new]
