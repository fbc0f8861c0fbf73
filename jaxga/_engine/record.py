"""What is recorded of each generation, as one row of words, and how the host reads those rows."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._engine.rows import RowFormat, pack_row
from jaxga._fitness.fitness import Fitness
from jaxga._results.trials import Arrays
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
