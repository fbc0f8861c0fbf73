"""The host's record of one trial, and of many as bytes."""

import io
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import BinaryIO

import jax
import numpy as np
from jax import Array

from jaxga._engine import released
from jaxga._engine.describe import Json
from jaxga._engine.history import IMPROVEMENTS, UNKNOWN_ROW
from jaxga._engine.progress import Limits, Progress, named_arrays
from jaxga._fitness.encoding import RANK_WORDS
from jaxga._fitness.layout import Layout
from jaxga.algorithms._protocol import Algorithm
from jaxga.problems import Problem
from jaxga.spaces import Packed


@dataclass(eq=False)
class Trial:
    """One run of one cell, as far as the host knows it. A batch may be further on its device.

    Attributes:
        instance: a digest of the problem.
        genomes: the genomes to start from, or None.
        layout: what the columns of its fitness mean.
        snapshots: the names in its history that are recorded only at each snapshot.
        program: a digest of all that it computes, which shows any change in a user's functions.
        history: for each recorded name, the rows so far, in pieces.
    """

    cell: int
    number: int
    algorithm: Algorithm
    problem: Problem
    instance: str
    key: Array
    genomes: Packed | None
    limits: Limits = field(init=False)
    progress: Progress = field(init=False)
    layout: Layout = field(init=False)
    snapshots: tuple[str, ...] = field(init=False)
    program: str = field(init=False)
    history: dict[str, list[np.ndarray]] = field(default_factory=dict)

    @property
    def generation(self) -> int:
        """The number of generations done."""
        return int(self.progress.state.generation) if self.history else 0

    def is_done(self, generations: int) -> bool:
        """Whether the trial has stopped for good or has run that many generations."""
        return bool(self.history and (self.progress.stop or self.generation >= generations))

    def rows(self, name: str) -> np.ndarray:
        """All rows of one recorded name."""
        chunks = self.history[name]
        if len(chunks) > 1:
            chunks[:] = [np.concatenate(chunks)]
        return chunks[0]


def dump(trials: Iterable[Trial], header: Json, file: BinaryIO) -> None:
    """Write trials as an npz archive: a JSON header, and each cell's arrays end to end."""
    parts: dict[str, list[np.ndarray]] = {}
    index = []
    for trial in trials:
        arrays = {
            f"carry/{name}": leaf[None] for name, leaf in named_arrays(trial.progress).items()
        }
        arrays |= {f"history/{name}": trial.rows(name) for name in trial.history}
        for name, array in arrays.items():
            parts.setdefault(f"{trial.cell}/{name}", []).append(array)
        rows = {name: len(trial.rows(name)) for name in trial.history}
        index.append({"cell": trial.cell, "number": trial.number, "rows": rows})
    text = np.frombuffer(json.dumps(header | {"index": index}).encode(), np.uint8)
    joined: Json = {name: np.concatenate(arrays) for name, arrays in parts.items()}
    np.savez(file, header=text, **joined)


def parse(content: bytes) -> tuple[Json, dict[str, np.ndarray]]:
    """The header and arrays of what `dump` wrote. The archive's checksums catch damage."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    return json.loads(arrays.pop("header").tobytes()), arrays


def restore(trials: Iterable[Trial], header: Json, arrays: dict[str, np.ndarray]) -> None:
    """Give trials their saved progress. Each must have progress of the right structure."""
    by_place = {(trial.cell, trial.number): trial for trial in trials}
    for entry in header["index"]:
        trial = by_place[entry["cell"], entry["number"]]

        def take(name: str, count: int, cell: int = trial.cell) -> np.ndarray:
            taken, arrays[f"{cell}/{name}"] = np.split(arrays[f"{cell}/{name}"], [count])
            return taken

        leaves = []
        for name, like in named_arrays(trial.progress).items():
            if (
                name.endswith(released.ADDED_PROGRESS)
                and f"{trial.cell}/carry/{name}" not in arrays
            ):
                leaves.append(np.zeros(like.shape, like.dtype))
                continue
            leaf = take(f"carry/{name}", 1)[0, ...]
            leaves.append(leaf.view(like.dtype) if leaf.dtype.kind == "V" else leaf)  # As bfloat16.
        trial.progress = jax.tree.unflatten(jax.tree.structure(trial.progress), leaves)
        trial.history = {name: [take(f"history/{name}", n)] for name, n in entry["rows"].items()}
        if IMPROVEMENTS not in trial.history and len(trial.progress.best_rank) == RANK_WORDS:
            known = [trial.generation - 1, UNKNOWN_ROW, *trial.progress.best_rank.tolist()]
            trial.history[IMPROVEMENTS] = [np.array([known], np.uint32)]
