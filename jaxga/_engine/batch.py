"""A batch of trials on its devices. Only records come back, until the batch is stored."""

from collections.abc import Callable

import jax
import numpy as np

from jaxga._engine.carry import ILLEGAL, with_extras
from jaxga._engine.chunk import Outputs
from jaxga._engine.host import HostFitness
from jaxga._engine.program import BatchProgram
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
        fitness: what calls a Python fitness, if that is what they have.

    Attributes:
        generation: the generation that those still running have reached.
        last: the first of their last generations. The batch goes no further.
        running: how many have not stopped.
    """

    def __init__(
        self,
        trials: Trials,
        members: np.ndarray,
        program: BatchProgram,
        fitness: HostFitness | None,
    ) -> None:
        self._trials, self._members, self._program, self._fitness = (
            trials,
            members,
            program,
            fitness,
        )
        self.generation, self.running = int(trials.generation[members[0]]), len(members)
        self.last = int(trials.last_generations[members].min())
        self._tree, self._stops = jax.tree.structure(program.traced.blank), np.zeros(len(members))
        self._inputs: PyTree = None
        self._carry: PyTree = None  # If the devices have one whose records have all come in.
        self._unread: list[np.ndarray] = []  # The records of the latest generations.
        self._logs: list[np.ndarray] = []

    def advance(self, until: int, limit: int, should_continue: Callable[[], bool]) -> None:
        """Run chunks until that generation, or until `should_continue` is false after one.

        A chunk of a fixed length may go further, as far as `limit`.
        """
        program, is_pipelined = self._program, self._program.traced.group.is_pipelined
        launched, waiting, end = (
            self.generation,
            [],
            min(limit if is_pipelined else until, self.last),
        )
        with reraise_callback_errors():
            carry = self._carry or self._load()
            while self.running and launched < min(until, end):
                inputs, count = self._scored(carry), program.count(launched, end)
                if is_pipelined:
                    self._carry = None  # It is donated, so a chunk that fails takes it along.
                carry, outputs = program.advance(inputs, carry, launched, count)
                waiting.append((outputs, count))
                launched += count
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

    def _load(self) -> PyTree:
        program, traced = self._program, self._program.traced
        filled = np.resize(self._members, program.size)
        self._inputs = program.inputs.of(filled)
        if self.generation:
            return program.inputs.put([own[filled] for own in self._trials.carry.values()], True)
        carry = program.start(filled)
        if traced.layout.extras:
            first = traced.start.program.outputs.unflatten(jax.device_get(carry))
            carry = program.inputs.put(jax.tree.leaves(with_extras(first, traced.layout)), True)
        return carry

    def _scored(self, carry: PyTree) -> PyTree:
        """The inputs. With a Python fitness, the last holds the scores of this generation."""
        if self._fitness is None:
            return self._inputs
        running = {k: int(self._members[k]) for k, stop in enumerate(self._stops) if not stop}
        populations, layout = self._tree.unflatten(carry).state.population, self._trials.form.layout
        scores = self._fitness.scores(running, populations, layout, self.generation)
        return *self._inputs[:-1], (scores,)

    def _receive(self, outputs: Outputs, count: int) -> None:
        """Wait for the chunk that made the next so many generations, and take in what it gave."""
        trials, members, start = self._trials, self._members, self.generation
        stops = np.asarray(outputs.stop)[: len(members)]
        running, every = len(members) - np.count_nonzero(stops), trials.form.every
        if running < len(members) and ILLEGAL in stops:
            raise illegal_genome(trials.form.space)
        if outputs.snapshots and start % every == 0:
            for field, slots in zip(trials.form.recorded, outputs.snapshots, strict=True):
                rows = np.asarray(slots)[: len(range(0, count, every)), : len(members)]
                trials.write(field.source, members, start // every, rows.swapaxes(0, 1))
        if outputs.ranks:  # Those of a chunk that was not full are of another form.
            self._read()
        if outputs.records is not None:
            self._unread.append(np.asarray(outputs.records)[:count])
        self.generation, self.running, self._stops = start + count, running, stops
        unread = len(self._unread) * (self._unread[-1].nbytes + _CHUNK_BYTES) if self._unread else 0
        if outputs.ranks or unread > _UNREAD_BYTES:
            self._read(outputs.ranks)

    def _read(self, pieces: PyTree = ()) -> None:
        """Turn the latest records into history and improvements. See `Outputs.ranks`."""
        record, members = self._program.traced.record, self._members
        if not self._unread or record is None:
            return
        records = np.concatenate(self._unread) if self._unread[1:] else self._unread[0]
        start, head, self._unread = self.generation - len(records), record.form.width, []
        for name, curve in record.curves(records[:, : len(members), :head].swapaxes(0, 1)).items():
            self._trials.write(name, members, start, curve)
        rows, places = np.nonzero(records[..., head - 1])
        if len(rows):
            ranks = (
                _fetched(pieces, places // self._program.each)
                if pieces
                else records[rows, places, head:]
            )
            is_own = places < len(members)
            found = members[places[is_own]], start + rows[is_own], ranks[is_own]
            self._logs.append(record.improvements(*found))

    def store(self, whole: bool) -> None:
        """Bring the host's trials up to date. After a chunk that failed, they stay as they were.

        Args:
            whole: whether to fetch the algorithm's state too, which only going on from it needs.
        """
        if self._carry is None:
            return
        self._read()
        trials, members = self._trials, self._members
        wanted = {"state.generation", *(field.source for field in trials.form.final)}
        arrays = {
            name: array
            for name, array in zip(trials.carry, self._carry, strict=True)
            if whole or name in wanted or not name.startswith("state.")
        }
        for name, array in jax.device_get(arrays).items():
            trials.carry[name][members] = array[: len(members)]
        # An interrupt may have come between a chunk's records and its carry.
        trials.logs += [
            log[log[:, GENERATION] < trials.generation[log[:, TRIAL]]] for log in self._logs
        ]
        self._logs = []

    def unload(self) -> None:
        """Store it whole, and free the devices."""
        self.store(whole=True)
        self._inputs = self._carry = None


def _fetched(pieces: PyTree, devices: np.ndarray) -> np.ndarray:
    """The ranks of some generations with a new best, in order. Each one's device has the next."""
    places = np.zeros(len(devices), int)
    for device in np.unique(devices):
        places[devices == device] = range(np.count_nonzero(devices == device))
    needed = np.searchsorted(np.cumsum([own.shape[1] for own in pieces]), places.max(), "right") + 1
    return np.concatenate(jax.device_get(pieces[:needed]), 1)[devices, places]
