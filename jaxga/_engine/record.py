"""What is recorded of each generation, as one row of words, and how the host reads those rows."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.rows import RowFormat, pack_row
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness
from jaxga._results.trials import GENERATION, LOG_WIDTH, RANK, ROW, TRIAL, Arrays
from jaxga._results.variables import at_least_float32
from jaxga._tracing.node import Node, static
from jaxga.algorithms._state import Info
from jaxga.typing import PyTree


class Record(Node, trusted=True):
    """A generation's *head* and its *ranks*. The host needs the ranks only after a new best.

    Attributes:
        words: uint32[width]. The head is the `Info`, and a word that tells of a new best. The ranks
            are [columns, 1 + genomes]: that of the best before, and then each genome's.
        form: the format of the head.
        columns: where the words of a rank lie in a row of fitness. A front has none.
    """

    words: Array
    form: RowFormat = static()
    columns: range = static()

    @classmethod
    def of(cls, info: Info, improved: Array, best: Array, fitness: Fitness) -> Self:
        """The record of a generation, before which `best` was the row of the best fitness."""
        layout, rank = fitness.layout, fitness.rank if len(fitness.encodings) == 1 else []
        columns = range(layout.value_columns(0).stop)[-len(rank) :] if rank else range(0)
        ranks = [(best[column], word) for column, word in zip(columns, rank, strict=True)]
        head = info, improved if rank else jnp.bool_(False)
        return cls(pack_row((head, ranks)), RowFormat.of(head), columns)

    def curves(self, heads: np.ndarray) -> Arrays:
        """From uint32[trials, generations, ...], each history's array, by name."""
        info: PyTree = self.form.unpack(heads)[0]  # Its leaves are NumPy's.
        return {
            "best_rank": info.best.rows,
            "mean_fitness": info.mean_fitness,
            "nan_count": info.nan_count,
            "clamped_loci": np.zeros_like(info.nan_count),  # All results have it.
            **{name: at_least_float32(own) for name, own in info.report.items()},
        }

    def improvements(
        self, trials: np.ndarray, generations: np.ndarray, ranks: np.ndarray
    ) -> np.ndarray:
        """The log of the genomes that beat all before them, from the ranks of some generations."""
        ranks = ranks.reshape(len(ranks), len(self.columns), -1)
        which, places = _new_bests(ranks, has_best=generations > 0)
        log = np.zeros((len(which), LOG_WIDTH), np.uint32)
        log[:, TRIAL], log[:, GENERATION], log[:, ROW] = (
            trials[which],
            generations[which],
            places - 1,
        )
        log[:, RANK] = FEASIBLE
        log[:, RANK + np.array(self.columns)] = ranks[which, :, places]
        return log


def _new_bests(ranks: np.ndarray, has_best: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and the place of each rank in [rows, words, places] that beats all to its left."""
    is_top = ranks[:, 0] == np.maximum.accumulate(ranks[:, 0], axis=1)
    is_top[:, 0] = has_best
    rows, places = np.nonzero(is_top)
    is_ahead = np.diff(rows, prepend=-1) > 0
    # After a rank that is ahead come those that tie with it so far. The next word decides among
    # them. With the number of that stretch above the word, one running maximum serves for all.
    for word in range(ranks.shape[1]):
        keys = is_ahead.cumsum() << 32 | ranks[rows, word, places]
        is_top = keys == np.maximum.accumulate(keys)
        rows, places, is_ahead = rows[is_top], places[is_top], np.diff(keys[is_top], prepend=0) > 0
    is_new = is_ahead & (places > 0)
    return rows[is_new], places[is_new]
