"""A batch of trials on its devices. Only records come back, until the batch is committed."""

import time
from collections.abc import Callable
from typing import cast

import jax
import numpy as np

from jaxga._engine import improvements
from jaxga._engine.executable import Executable, Outputs
from jaxga._engine.host import HostBatch, HostFitness
from jaxga._engine.progress import ILLEGAL, snapshots_due
from jaxga._engine.trials import Trials
from jaxga._tracing.callbacks import reraise_callback_errors
from jaxga.algorithms._protocol import illegal_genome
from jaxga.typing import PyTree, Values

Compiled = Callable[..., tuple[list[Values], PyTree]]

_RAW_BYTES = 2**20


class Batch:
    """Some of a group's trials, which are all at one generation.

    Args:
        members: int[n], their indices in the group.
        fitness: what calls a Python fitness, if that is what they have.

    Attributes:
        generation: the generation that those still running have reached.
        running: how many have not stopped.
    """

    def __init__(
        self,
        trials: Trials,
        members: np.ndarray,
        executable: Executable,
        fitness: HostFitness | None,
    ) -> None:
        self.trials, self.members, self.executable = trials, members, executable
        self.generation, self.running = int(trials.generation[members[0]]), len(members)
        self._fitness = fitness
        self._host: HostBatch | None = None
        self._arguments: tuple[list[Values], ...] = ()  # The constants, the inputs and the carry.
        self._stops = np.zeros(len(members), np.int32)
        self._raw: list[np.ndarray] = []  # Records that are not yet in the history.
        self._logs: list[np.ndarray] = []
        self._filed, self._raw_bytes = self.generation, 0
        self._can_commit = False  # Whether the carry is new, and agrees with the records.

    def load(self) -> None:
        """Put the trials on the devices, unless they are. Stopped copies fill a short batch."""
        if self._arguments:
            return
        filled = np.resize(self.members, self.executable.size)
        progress = self.trials.take(filled)
        np.asarray(progress.stop)[len(self.members) :] = 1
        self._arguments = self.executable.arguments(filled, progress)
        if self._fitness:
            self._host = HostBatch(self._fitness, self.trials.traced, self.members, progress.state)

    def unload(self) -> None:
        """Commit, and free the devices."""
        self.commit()
        self._arguments = ()

    def advance(self, program: Compiled, until: int, should_continue: Callable[[], bool]) -> None:
        """Run chunks until that generation, or until `should_continue` is false after one."""
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            program = jax.disable_jit(False)(program)  # A Python fitness keeps the user's setting.
        executable, unread = self.executable, list[tuple[int, int, Outputs]]()
        with reraise_callback_errors():
            while self.running and self.generation < until:
                count = min(until - self.generation, executable.chunk.rows)
                unread.append(self._launch(program, count))
                # An accelerator runs that chunk while the host reads the one before.
                if len(unread) > executable.is_pipelined:
                    self._receive(*unread.pop(0))
                self._can_commit = not unread
                if not should_continue() or self._has_illegal():
                    break
            for chunk in unread:
                self._receive(*chunk)
                self._can_commit = True
        if self._has_illegal():
            raise illegal_genome(self.trials.group.problem.space)

    def _launch(self, program: Compiled, count: int) -> tuple[int, int, Outputs]:
        (constants, inputs, carry), start = self._arguments, self.generation
        if self._host:
            inputs = [*inputs[:-1], self._host.scores(self._stops, start)]
        if self.executable.is_pipelined:
            self._can_commit = False  # The carry is donated, so a chunk that fails takes it along.
        began = time.perf_counter()
        carry, outputs = program(constants, inputs, carry, self.executable.count(count))
        if self._host:
            outputs = self._host.outputs(*outputs)
        elif self.executable.is_pipelined:
            jax.copy_to_host_async(outputs._replace(overflow=None))
        else:  # This waits, so an error in the chunk comes while the old carry still holds.
            outputs = outputs._replace(status=np.asarray(outputs.status))
            if (
                outputs.entries is not None
                and outputs.status[:, 2].max() > outputs.entries.shape[1]
            ):
                return self._launch(program, count // 2)  # The improvements did not fit.
        self.trials.waited += time.perf_counter() - began
        self._can_commit = False
        self._arguments, self.generation = (constants, inputs, carry), start + count
        return start, start + count, outputs

    def _has_illegal(self) -> bool:
        return self.running < len(self.members) and ILLEGAL in self._stops

    def _receive(self, start: int, end: int, outputs: Outputs) -> None:
        """Take in what a chunk gave for these generations."""
        trials, members, n = self.trials, self.members, len(self.members)
        began = time.perf_counter()
        reached, self._stops, found = np.asarray(outputs.status)[:n].T
        trials.waited += time.perf_counter() - began
        self.running = n - int(np.count_nonzero(self._stops))
        if not self.running:
            end = max(start, int(reached.max()))
        if np.count_nonzero(found) and (record := trials.traced.record):
            own = improvements.Found(found, cast(Values, outputs.entries), outputs.overflow)
            self._logs.append(improvements.read(record, own, members, start))
        every = self.executable.chunk.every
        if outputs.snapshots and (count := snapshots_due(start, end, every)):
            for name, slots in outputs.snapshots.items():
                rows = np.asarray(slots)[:n, :count]
                trials.write(name, members, snapshots_due(0, start, every), rows)
        if outputs.records is not None and end > start:
            records = np.asarray(outputs.records)
            self._raw.append(records[:n, : end - start])
            self._raw_bytes += records.nbytes + 1000  # Decoding has a fixed cost, so it waits.
            if self._raw_bytes > _RAW_BYTES:
                self._file()

    def _file(self) -> None:
        """Decode the records that have come in, and add them to the history."""
        if self._raw and (record := self.trials.traced.record):
            raw = np.concatenate(self._raw, 1) if self._raw[1:] else self._raw[0]
            for name, rows in record.curves(raw).items():
                self.trials.write(name, self.members, self._filed, rows)
            self._filed, self._raw, self._raw_bytes = self._filed + raw.shape[1], [], 0

    def commit(self) -> None:
        """Bring the host's trials up to date. After a chunk that failed, they stay as they were."""
        if not self._can_commit:
            return
        self._file()
        progress: PyTree = self.executable.progress(jax.device_get(self._arguments[-1]))
        progress = progress._replace(stop=np.maximum(progress.stop, 0))  # `ILLEGAL` is no reason.
        self.trials.update(self.members, progress, self._logs)
        self._logs, self._can_commit = [], False
