"""A batch of trials on its devices. Only records come back, until the batch is committed."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxga._engine.chunk import Outputs
from jaxga._engine.group import Group, as_array
from jaxga._engine.history import IMPROVEMENTS, columns_of, improvements
from jaxga._engine.progress import ILLEGAL, snapshots_due
from jaxga._engine.trial import Trial
from jaxga._tracing.callbacks import relaying
from jaxga.algorithms._protocol import illegal_genome
from jaxga.typing import PyTree, Values

Compiled = Callable[..., tuple[list[Values], PyTree]]

_RAW_BYTES = 2**20


class Batch:
    """Trials of one group that are all at one generation.

    Attributes:
        generation: the generation that those still running have reached.
        running: the places of those that have not stopped.
        constants: the arrays of the traced functions, once the batch is loaded.
        inputs: the arrays of the trials' `Inputs`.
        progress: those of their `Progress`.
        is_whole: whether the progress and the records agree, so that they can be committed.
    """

    def __init__(self, group: Group, trials: list[Trial]) -> None:
        self.group, self.trials = group, trials
        self.generation, self.running = trials[0].generation, list(range(len(trials)))
        self.progress: list[Values] = []

    def load(self) -> None:
        """Put the trials on the devices, unless they are. Stopped copies fill a short batch."""
        if self.progress:
            return
        group, trials, spare = self.group, self.trials, self.group.size - len(self.trials)
        each = [
            trial.progress if trial.history else group.first_progress(trial) for trial in trials
        ]
        filled = each + [each[0]._replace(stop=each[0].stop | 1)] * spare
        together = jax.tree.map(lambda *column: np.stack(column), *filled)
        inputs = [jax.tree.leaves(group.inputs(trial)) for trial in trials + trials[:1] * spare]
        with group.settings():
            self.constants = self.put(jax.tree.leaves(group.functions), False)
            self.inputs = [
                self.put([np.stack(column) if stacked else as_array(column[0])], stacked)[0]
                for column, stacked in zip(
                    zip(*inputs, strict=True), group.chunk.stacked, strict=True
                )
            ]
            self.progress = self.put(group.to_arrays(together), True)
        self._status = np.array([(p.state.generation, p.stop) for p in each]).T
        self._best: list[Values] = [progress.best_rank for progress in each]
        self._history: list[dict[str, list[np.ndarray]]] = [{} for _ in trials]
        self._raw: list[np.ndarray] = []
        self._filed, self._raw_bytes, self.is_whole = self.generation, 0, True

    def sharding(self, stacked: bool) -> jax.sharding.Sharding:
        """Where an array goes, by whether each trial has its own."""
        return self.group.sharding("trial") if stacked else self.group.sharding()

    def put(self, arrays: list[Values], stacked: bool) -> list[Values]:
        """Arrays in the form in which the program takes them fastest."""
        if stacked and self.group.platform == "cpu" and len(self.group.devices) == 1:
            return arrays  # A call takes NumPy arrays far faster, and each batch makes few calls.
        if not self.sharding(stacked).is_fully_addressable:  # Every host has the same arrays.
            arrays = jax.device_get(arrays)
        return jax.device_put(arrays, self.sharding(stacked))

    def advance(self, program: Compiled, until: int, goes_on: Callable[[], bool]) -> None:
        """Run chunks until that generation, or until `goes_on` is false after one."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            program = jax.disable_jit(False)(program)  # A Python fitness keeps the user's setting.
        with relaying():
            self.run_chunks(program, until, lambda: goes_on() and not self._has_illegal())
        if self._has_illegal():
            raise illegal_genome(self.trials[0].problem.space)

    def run_chunks(self, program: Compiled, until: int, goes_on: Callable[[], bool]) -> None:
        """The loop of `advance`."""
        chunk, waiting = self.group.chunk, None
        while self.running and self.generation < until:
            start, end = self.generation, min(until, self.generation + chunk.rows)
            self.is_whole = not chunk.fixed  # A chunk that fails takes donated arrays with it.
            count = count_on(self.sharding(False), end - start)
            progress, outputs = program(self.constants, self.inputs, self.progress, count)
            if chunk.fixed:  # The host reads one chunk's records while the device runs the next.
                jax.copy_to_host_async(outputs)
                ready, waiting = waiting, (start, end, outputs)
            else:
                ready = start, end, outputs._replace(status=np.asarray(outputs.status))
            self.is_whole = False
            self.progress, self.generation = progress, end
            if ready:
                self.receive(*ready)
            self.is_whole = not chunk.fixed
            if not goes_on():
                break
        if waiting:
            self.receive(*waiting)
            self.is_whole = True

    def _has_illegal(self) -> bool:
        return len(self.running) < len(self.trials) and ILLEGAL in self._status[1]

    def receive(self, start: int, end: int, outputs: Outputs) -> None:
        """Take in what a chunk gave for these generations."""
        self._status = np.asarray(outputs.status)[:, : len(self.trials)]
        self.running = [place for place, stop in enumerate(self._status[1].tolist()) if not stop]
        records = np.asarray(outputs.records)
        self._raw.append(records[: end - start])
        self._raw_bytes += records.nbytes + 1000
        for name, slots in outputs.snapshots.items():
            slots = np.asarray(slots)
            for place, reached in enumerate(self._status[0].tolist()):
                if count := snapshots_due(start, max(reached, start), self.group.chunk.every):
                    self._history[place].setdefault(name, []).append(slots[:count, place].copy())
        if self._raw_bytes > _RAW_BYTES:
            self._file()

    def _file(self) -> None:
        """Turn the records that have come in into each trial's history."""
        if not self._raw:
            return
        raw = np.concatenate(self._raw) if len(self._raw) > 1 else self._raw[0]
        record = self.group.form.unpack(raw)
        columns = columns_of(record)
        for place, count in enumerate((self._status[0] - self._filed).tolist()):
            if count <= 0:
                continue
            new = {name: rows[:count, place].copy() for name, rows in columns.items()}
            if record.rank:
                new[IMPROVEMENTS] = improvements(
                    record, place, self._filed, count, self._best[place]
                )
                self._best[place] = (
                    new[IMPROVEMENTS][-1, 2:] if len(new[IMPROVEMENTS]) else self._best[place]
                )
            for name, rows in new.items():
                self._history[place].setdefault(name, []).append(rows)
        self._filed, self._raw, self._raw_bytes = self._filed + len(raw), [], 0

    def commit(self) -> None:
        """Bring the trials up to date. After a chunk that failed, they stay as they were."""
        if not self.progress or not self.is_whole:
            return
        self._file()
        leaves, tree = jax.tree.flatten(self.group.from_arrays(jax.device_get(self.progress)))
        for place, (trial, history) in enumerate(zip(self.trials, self._history, strict=True)):
            if history:  # Copies, since a view would keep the whole batch alive.
                progress = jax.tree.unflatten(tree, [leaf[place, ...].copy() for leaf in leaves])
                trial.progress = progress._replace(stop=np.maximum(progress.stop, 0))
                for name, pieces in history.items():
                    trial.history.setdefault(name, []).extend(pieces)
                history.clear()

    def unload(self) -> None:
        """Commit, and free the devices."""
        self.commit()
        self.progress = self.inputs = self.constants = []


@functools.lru_cache(maxsize=16)
def count_on(sharding: jax.sharding.Sharding, count: int) -> jax.Array:
    """Putting a number on a device costs about as much as a short chunk."""
    return jax.device_put(np.int32(count), sharding)
