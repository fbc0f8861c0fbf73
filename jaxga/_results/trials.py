"""A group's trials as plain arrays, each with a first axis over the trials."""

import io
import json
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import BinaryIO, Literal, NamedTuple

import numpy as np

from jaxga._common.names import TRIAL_STOPS
from jaxga._fitness.encoding import RANK_WORDS
from jaxga._fitness.layout import Layout
from jaxga._results.study import Json
from jaxga.spaces import Space

Arrays = dict[str, np.ndarray]

TRIAL, GENERATION, ROW, RANK = range(4)
LOG_WIDTH = RANK + RANK_WORDS
"""The log of improvements has these columns, and a row for each genome that was a new best."""

UNKNOWN_ROW = 2**32 - 1
"""In place of a row: this best comes from a checkpoint that did not log its improvements."""


class Field(NamedTuple):
    """An array that becomes a variable of the results, or one for each of its parts.

    Attributes:
        source: its name in the carry or the history.
        dims: its dimensions, without those of the trials, and of a genome or a fitness.
        kind: what it holds. `counts` of genomes become shares.
    """

    name: str
    source: str
    dims: tuple[str, ...] = ()
    kind: Literal["numbers", "flags", "counts", "genomes", "fitness", "front"] = "numbers"


class Form(NamedTuple):
    """What the arrays mean.

    Attributes:
        every: the generations between snapshots, and `recorded` the arrays in one.
        final: the arrays of the carry that the results end with, beyond the usual ones.
    """

    space: Space
    layout: Layout
    population_size: int
    every: int
    recorded: Sequence[Field]
    final: Sequence[Field]


@dataclass(eq=False)
class Trials:
    """Trials that share a program, in the order of their cells and then of their numbers.

    Attributes:
        labels: each one's `cell` and its number, `trial`. Then digests of its problem, `instance`,
            and if it is to be saved, of its starting `genomes`. Then any `target` of its own.
        last_generations: how far each may go, and `ends_by_budget` whether `max_evaluations` sets
            that.
        carry: all that they need in order to go on. A trial at generation 0 has not begun.
        history: arrays of [trials, rows, ...], with a row for each generation or each snapshot.
            Rows beyond a trial's own generation mean nothing, so they may be written ahead.
        logs: pieces of the log of improvements.
    """

    form: Form
    labels: Arrays
    last_generations: np.ndarray
    ends_by_budget: np.ndarray
    carry: Arrays
    history: Arrays
    logs: list[np.ndarray] = field(default_factory=lambda: [np.zeros((0, LOG_WIDTH), np.uint32)])
    _writing: threading.Lock = field(default_factory=threading.Lock)

    def __len__(self) -> int:
        return len(self.last_generations)

    @property
    def generation(self) -> np.ndarray:
        """int32[trials]: the generations done."""
        return self.carry["state.generation"]

    @property
    def is_running(self) -> np.ndarray:
        """bool[trials]: which have neither stopped, nor reached their last generation."""
        return (self.carry["stop"] == 0) & (self.generation < self.last_generations)

    @property
    def evaluations(self) -> np.ndarray:
        """int64[trials]: the genomes that each has evaluated."""
        if (words := self.carry.get("evaluations")) is None:
            return self.generation.astype(np.int64) * self.form.population_size
        return words[:, 0].astype(np.int64) << 32 | words[:, 1]

    def stop_at_budgets(self, budgets: Sequence[int | None]) -> None:
        """Stop the restored trials of a changing size that have spent their cell's budget."""
        if "active" in self.carry:
            most = np.array([own or np.inf for own in budgets])[self.labels["cell"]]
            is_spent = (self.evaluations + self.carry["active"] > most) & (self.carry["stop"] == 0)
            self.carry["stop"][is_spent] = TRIAL_STOPS.index("max_evaluations")

    def every(self, name: str) -> int:
        """The generations between the rows of a history."""
        return self.form.every if any(own.source == name for own in self.form.recorded) else 1

    def write(self, name: str, trials: np.ndarray, start: int, rows: np.ndarray) -> None:
        """Put [trials, rows, ...] into a history, from the row `start`. Any thread may."""
        end = start + rows.shape[1]
        with self._writing:
            old = self.history.get(name, np.zeros((len(self), 0, *rows.shape[2:]), rows.dtype))
            if old.shape[1] < end:
                room = max(end, 2 * old.shape[1])
                self.history[name] = np.zeros((len(old), room, *old.shape[2:]), old.dtype)
                self.history[name][:, : old.shape[1]] = old
            self.history[name][trials, start:end] = rows

    def log(self) -> np.ndarray:
        """All improvements, trial by trial and in order."""
        log = np.concatenate(self.logs)
        self.logs = [log[np.argsort(log[:, TRIAL], kind="stable")]]
        return self.logs[0]

    def export(self, chosen: np.ndarray | bool = True) -> Arrays:
        """A *part*: those of the chosen trials that have begun, as a checkpoint holds them."""
        done = self.generation.max(where=chosen, initial=0)
        arrays = self.labels | {"improvements": self.log()}
        arrays |= {f"carry/{name}": array for name, array in self.carry.items()}
        for name, rows in self.history.items():
            arrays[f"history/{name}"] = rows[:, : len(range(0, done, self.every(name)))]
        return select(arrays, chosen & (self.generation > 0))

    def restore(self, trials: np.ndarray, part: Arrays) -> None:
        """Undo `export`, for the trials that the part is of."""
        pairs = [(own, part[f"carry/{name}"]) for name, own in self.carry.items()]
        if any(array.shape[1:] != new.shape[1:] for array, new in pairs):
            raise ValueError("The saved trials have another shape.")
        for array, new in pairs:
            array[trials] = new.view(array.dtype) if new.dtype.kind == "V" else new  # As bfloat16.
        for name, rows in part.items():
            if name.startswith("history/"):
                self.write(name.removeprefix("history/"), trials, 0, rows)
        old, new = np.concatenate(self.logs), part["improvements"].copy()
        new[:, TRIAL] = trials[new[:, TRIAL]]
        self.logs = [old[~np.isin(old[:, TRIAL], trials)], new]


def places_of(labels: Arrays) -> np.ndarray:
    """int64[trials]: numbers that tell all trials of a run apart, and put them in order."""
    return labels["cell"].astype(np.int64) << 31 | labels["trial"]


def select(part: Arrays, chosen: np.ndarray) -> Arrays:
    """Those of a part's trials where bool[trials] is true."""
    if chosen.all():
        return part
    log = part["improvements"]
    log = log[chosen[log[:, TRIAL]]]
    log[:, TRIAL] = (chosen.cumsum() - 1)[log[:, TRIAL]]
    return {name: log if name == "improvements" else own[chosen] for name, own in part.items()}


def matched(
    parts: Sequence[Arrays], groups: Sequence[Trials]
) -> Iterator[tuple[int, Trials, np.ndarray, Arrays]]:
    """Each part's number with each group that it has trials of, their indices, and their arrays."""
    own = [places_of(trials.labels) for trials in groups]
    order = np.argsort(places := np.concatenate(own))
    owners = np.repeat(range(len(groups)), list(map(len, groups)))
    for number, part in enumerate(parts):
        owner = owners[order[np.searchsorted(places, places_of(part), sorter=order)]]
        for which in np.unique(owner):
            share = select(part, owner == which)
            yield number, groups[which], np.searchsorted(own[which], places_of(share)), share


def dump(header: Json, parts: Sequence[Arrays], file: BinaryIO) -> None:
    """Write a JSON header and some parts as an npz archive, with arrays called `{part}/{name}`."""
    arrays: Json = {f"{k}/{name}": a for k, part in enumerate(parts) for name, a in part.items()}
    np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def parse(content: bytes) -> tuple[Json, dict[str, Arrays]]:
    """Undo `dump`. Each part comes by its number. The archive's checksums catch damage."""
    parts: dict[str, Arrays] = {}
    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for name in archive.files:
            part, _, inner = name.partition("/")
            parts.setdefault(part, {})[inner] = archive[name]
    return json.loads(parts.pop("header")[""].tobytes()), parts
