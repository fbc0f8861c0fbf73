"""A batch's part in a round: it is loaded onto its devices, runs some chunks, and is stored."""

import time
from collections.abc import Callable

import jax
import numpy as np

from jaxga._engine.carry import ILLEGAL, named_arrays
from jaxga._engine.chunk import Outputs
from jaxga._engine.program import BatchProgram
from jaxga._results import improvements
from jaxga._results.trials import GENERATION, TRIAL, Trials
from jaxga._tracing.callbacks import reraise_callback_errors
from jaxga.algorithms._protocol import illegal_genome
from jaxga.typing import PyTree

_UNREAD_BYTES, _CHUNK_BYTES = 2**18, 2**10
"""Reading records has a fixed cost, so small ones wait until they take this much memory."""


class Batch:
    """Some of a group's trials, which are all at one generation.

    Args:
        members: int[n], their indices in the group. Copies of them fill a short batch.

    Attributes:
        generation: the generation that those still running have reached.
        stays: whether it stays on its devices between rounds.
        overhead: the seconds that it took to load and store in its last round.
    """

    def __init__(self, trials: Trials, members: np.ndarray, program: BatchProgram) -> None:
        self.trials, self.members, self._program = trials, members, program
        self.generation, self.stays, self.overhead = int(trials.generation[members[0]]), False, 0.0
        self._stops = np.zeros(len(members))
        self._inputs: PyTree = None
        self._carry: PyTree = None  # If the devices have one whose records have all come in.
        self._unread: list[np.ndarray] = []  # The records of the latest generations.
        self._logs: list[np.ndarray] = []

    @reraise_callback_errors()
    def advance(self, until: int, limit: int, should_continue: Callable[[], bool]) -> None:
        """Run chunks until that generation, or until `should_continue` is false after one.

        A chunk of a fixed length may go further, as far as `limit`. However this ends, the host's
        trials get the generations that were finished.
        """
        began = time.monotonic()
        self._carry = self._carry or self._load()
        self.overhead = time.monotonic() - began
        try:
            self._run_chunks(until, limit, should_continue)
        finally:
            began = time.monotonic()
            self._store()
            self.overhead += time.monotonic() - began

    def _load(self) -> PyTree:
        program, traced = self._program, self._program.traced
        filled = np.resize(self.members, program.size)
        self._inputs = program.inputs.of(filled)
        if self.generation:
            return program.inputs.put([own[filled] for own in self.trials.carry.values()], True)
        carry = program.start(filled)
        if traced.is_start_complete:
            return carry
        first = named_arrays(traced.start.program.outputs.unflatten(jax.device_get(carry)))
        whole = {name: np.zeros_like(own[filled]) for name, own in self.trials.carry.items()}
        for name, array in first.items():
            whole[name][tuple(map(slice, array.shape))] = array
        return program.inputs.put(list(whole.values()), True)

    def _run_chunks(self, until: int, limit: int, should_continue: Callable[[], bool]) -> None:
        program, is_pipelined = self._program, self._program.traced.group.is_pipelined
        end = int(self.trials.last_generations[self.members].min(initial=limit))
        end = end if is_pipelined else min(end, until)
        carry, launched, waiting = self._carry, self.generation, []
        while launched < min(until, end) and not self._stops.all():
            inputs, count = self._scored(carry), program.count(launched, end)
            if is_pipelined:
                self._carry = None  # It is donated, so a chunk that fails takes it along.
            carry, outputs = program.advance(inputs, carry, launched, count)
            launched += count
            waiting.append((outputs, count))
            if is_pipelined:  # The device runs that chunk while the host reads the one before.
                jax.copy_to_host_async(outputs._replace(ranks=outputs.ranks[:1]))
            if len(waiting) > is_pipelined:
                self._receive(*waiting.pop(0))
            if not waiting:
                self._carry = carry
            if not should_continue():
                break
        for chunk in waiting:
            self._receive(*chunk)
        self._carry = carry

    def _scored(self, carry: PyTree) -> PyTree:
        """The inputs. With a Python fitness, the last holds the scores of this generation."""
        traced = self._program.traced
        if traced.scores is None:
            return self._inputs
        running = {k: int(self.members[k]) for k, stop in enumerate(self._stops) if not stop}
        scores = traced.scores(
            running, traced.tree.unflatten(carry), traced.layout, self.generation
        )
        return *self._inputs[:-1], (scores,)

    def _receive(self, outputs: Outputs, count: int) -> None:
        """Wait for the chunk that made the next so many generations, and take in what it gave."""
        trials, members, start = self.trials, self.members, self.generation
        stops, every = np.asarray(outputs.stop)[: len(members)], trials.form.every
        if ILLEGAL in stops:
            raise illegal_genome(trials.form.space)
        if outputs.snapshots and start % every == 0:
            for field, slots in zip(trials.form.recorded, outputs.snapshots, strict=True):
                rows = np.asarray(slots)[: len(range(0, count, every)), : len(members)]
                trials.write(field.source, members, start // every, rows.swapaxes(0, 1))
        if outputs.ranks:  # The records of a chunk that was not full are of another form.
            self._read()
        self.generation, self._stops = start + count, stops
        if outputs.records is not None:
            self._unread.append(records := np.asarray(outputs.records)[:count])
            if outputs.ranks or len(self._unread) * (records.nbytes + _CHUNK_BYTES) > _UNREAD_BYTES:
                self._read(outputs.ranks)

    def _read(self, pieces: PyTree = ()) -> None:
        """Turn the latest records into history and improvements. See `Outputs.ranks`."""
        record, members = self._program.traced.record, self.members
        if not self._unread or record is None:
            return
        records = np.concatenate(self._unread) if self._unread[1:] else self._unread[0]
        start, head, self._unread = self.generation - len(records), record.form.width, []
        for name, curve in record.curves(records[:, : len(members), :head].swapaxes(0, 1)).items():
            self.trials.write(name, members, start, curve)
        rows, places = np.nonzero(records[..., head - 1])
        if len(rows):
            devices, is_own = places // self._program.each, places < len(members)
            ranks = _fetched(pieces, devices) if pieces else records[rows, places, head:]
            found = members[places[is_own]], start + rows[is_own], ranks[is_own]
            self._logs.append(improvements.log_of(*found, record.columns))

    def _store(self) -> None:
        """Bring the host's trials up to date, unless a failed chunk took the carry along."""
        if self._carry is None:
            return
        self._read()
        trials, members = self.trials, self.members
        # Only a resume or a new batch needs the algorithm's state, which may be large.
        goes_on = not self._stops.all() and self.generation < trials.last_generations[members].max()
        is_whole = self._program.traced.group.plan.given.checkpoint is not None
        is_whole |= bool(goes_on and not self.stays)
        wanted = {"state.generation", *(field.source for field in trials.form.final)}
        arrays = {
            name: array
            for name, array in zip(trials.carry, self._carry, strict=True)
            if is_whole or name in wanted or not name.startswith("state.")
        }
        for name, array in jax.device_get(arrays).items():
            trials.carry[name][members] = array[: len(members)]
        for log in self._logs:  # An interrupt may have come between the records and the carry.
            trials.logs.append(log[log[:, GENERATION] < trials.generation[log[:, TRIAL]]])
        self._logs = []
        if not self.stays:
            self._inputs = self._carry = None


def _fetched(pieces: PyTree, devices: np.ndarray) -> np.ndarray:
    """The ranks of some generations with a new best, in order. Each one's device has the next."""
    places = np.zeros(len(devices), int)
    for device in np.unique(devices):
        places[devices == device] = range(np.count_nonzero(devices == device))
    needed = np.searchsorted(np.cumsum([own.shape[1] for own in pieces]), places.max(), "right") + 1
    return np.concatenate(jax.device_get(pieces[:needed]), 1)[devices, places]
