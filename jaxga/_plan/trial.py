"""The host's record of one trial, and of many as bytes."""

import io
import json
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxga._algorithms.base import Algorithm
from jaxga._core.problem import Problem
from jaxga._loop.chunk import Carry, Limits


@dataclass(eq=False)
class Trial:
    """One run of one cell. Devices hold nothing between chunks: it is all here.

    Attributes:
        instance: a digest of the problem.
        genomes: the genomes to start from, or None.
        history: for each recorded name, the rows from each chunk so far.
    """

    cell: int
    number: int
    algorithm: Algorithm
    problem: Problem
    instance: str
    key: np.ndarray
    genomes: np.ndarray | None
    limits: Limits = field(init=False)
    carry: Carry = field(init=False)
    history: dict[str, list[np.ndarray]] = field(default_factory=dict)

    @property
    def generation(self) -> int:
        """The number of generations done."""
        return int(self.carry.state.generation) if self.history else 0

    def is_done(self, generations: int) -> bool:
        """Whether the trial has stopped for good or has run that many generations."""
        return bool(self.history) and (self.carry.stop != 0 or self.generation >= generations)

    def rows(self, name: str) -> np.ndarray:
        """All rows of one recorded name."""
        chunks = self.history[name]
        if len(chunks) > 1:
            chunks[:] = [np.concatenate(chunks)]
        return chunks[0]


def dump(trials: Iterable[Trial], header: dict[str, Any], file: Any) -> None:
    """Write trials as an npz archive: a JSON header, and each cell's arrays end to end."""
    parts: dict[str, list[np.ndarray]] = {}
    index = []
    for trial in trials:
        arrays = {f"carry/{name}": leaf[None] for name, leaf in _named(trial.carry).items()}
        arrays |= {f"history/{name}": trial.rows(name) for name in trial.history}
        for name, array in arrays.items():
            parts.setdefault(f"{trial.cell}/{name}", []).append(array)
        rows = {name: len(trial.rows(name)) for name in trial.history}
        index.append({"cell": trial.cell, "number": trial.number, "rows": rows})
    text = np.frombuffer(json.dumps(header | {"index": index}).encode(), np.uint8)
    joined: dict[str, Any] = {name: np.concatenate(arrays) for name, arrays in parts.items()}
    np.savez(file, header=text, **joined)


def parse(content: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and arrays of what `dump` wrote. The archive's checksums catch damage."""
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays = {name: archive[name] for name in archive.files}
    return json.loads(arrays.pop("header").tobytes()), arrays


def restore(trials: Iterable[Trial], header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Give trials their saved progress. Each must have a carry of the right structure."""
    by_place = {(trial.cell, trial.number): trial for trial in trials}
    for entry in header["index"]:
        trial = by_place[entry["cell"], entry["number"]]

        def take(name: str, count: int, cell: int = trial.cell) -> np.ndarray:
            taken, arrays[f"{cell}/{name}"] = np.split(arrays[f"{cell}/{name}"], [count])
            return taken

        leaves = [take(f"carry/{name}", 1)[0, ...] for name in _named(trial.carry)]
        trial.carry = jax.tree.unflatten(jax.tree.structure(trial.carry), leaves)
        trial.history = {name: [take(f"history/{name}", n)] for name, n in entry["rows"].items()}


def _named(carry: Carry) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(carry)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in leaves}
