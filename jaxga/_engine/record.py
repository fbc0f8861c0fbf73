"""What is recorded of each generation, as one row of words. That takes one write to store."""

from typing import Self

import numpy as np
from jax import Array

from jaxga._engine import released
from jaxga._engine.rows import RowFormat, as_row
from jaxga._tracing.node import Node, static
from jaxga.algorithms._state import Info
from jaxga.typing import PyTree, Values


class Record(Node, trusted=True):
    """A generation's `Info`, which goes to the host, and its ranks, which stay on the device.

    Attributes:
        words: uint32[width]: the info, whether there was a new best, and every genome's rank.
        form: the format of the info.
        has_ranks: false with several objectives, where no genome is the best.
    """

    words: Array
    form: RowFormat = static()
    has_ranks: bool

    @classmethod
    def of(cls, info: Info, improved: Array, rank: list[Array]) -> Self:
        """The record of one generation."""
        return cls(as_row((info, improved, rank)), RowFormat.of(info), bool(rank))

    def infos(self, rows: Values) -> Values:
        """The part of uint32[..., width] that goes to the host."""
        return rows[..., : self.form.width]

    def ranks(self, rows: Array, words: int) -> tuple[Array, Array]:
        """From uint32[rows, width]: uint32[rows, words, n] ranks, and bool[rows] for a new best."""
        ranks = rows[:, self.form.width + 1 :]
        return ranks.reshape(len(rows), words, -1), rows[:, self.form.width] != 0

    def curves(self, infos: np.ndarray) -> dict[str, np.ndarray]:
        """From `infos` of [trials, generations, width], each history's array, by name."""
        info: PyTree = self.form.unpack(infos)  # Its leaves are NumPy's.
        return {
            "best_rank": info.best.rows,
            "mean_fitness": info.mean_fitness,
            "nan_count": info.nan_count,
            **dict.fromkeys(released.ZERO_UNLESS_REPORTED, np.zeros_like(info.nan_count)),
            **{  # A results file has no 16-bit floats.
                name: own.astype(np.float32) if own.dtype.kind in "fV" and own.itemsize < 4 else own
                for name, own in info.report.items()
            },
        }
