"""This process's share of a run: its batches, on its devices or its CPU cores."""

import math
from collections import Counter
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed

import jax
import numpy as np

from jaxga._common import resources
from jaxga._common.names import NEVER
from jaxga._engine import cluster, sizing
from jaxga._engine.batch import Batch
from jaxga._engine.group import Group
from jaxga._engine.host import HostFitness
from jaxga._engine.program import BatchProgram
from jaxga._engine.traced import Traced
from jaxga._results.trials import Trials
from jaxga._tracing.compiling import Compilation, compile_side_by_side

MAX_GROUPS = 64
"""A process can hold only so many programs. More groups take turns, and load theirs each round."""

TURN_SECONDS, _LOAD_SECONDS = 0.0005, 0.5
"""About what the host spends on a batch that advances little, and on loading a group's programs."""

_MIN_BETWEEN_CUTS = 16  # generations


class Batches:
    """One group's running trials in this process, cut into batches of one size.

    Args:
        is_own: bool[trials], which ones this process advances.
        threads: how many batches may run at once.

    Attributes:
        needed: the bytes that a batch takes on each device, or 0 until its program is compiled.
    """

    def __init__(
        self,
        traced: Traced,
        trials: Trials,
        is_own: np.ndarray,
        devices: Sequence[jax.Device],
        threads: int,
        fitness: HostFitness | None,
    ) -> None:
        self._trials, self._is_own, self._fitness = trials, is_own, fitness
        plan, count = traced.group.plan, max(int(is_own.sum()), 1)
        devices = devices[:1] if traced.needs_one_device else devices
        is_spread = devices[-1].process_index != devices[0].process_index
        size = 1 if is_spread else min(plan.given.batch_size or count, count)
        each = math.ceil(size / (rows := min(len(devices), size)))
        if plan.platform == "cpu" and not (plan.given.batch_size or fitness or is_spread):
            each = sizing.cpu_batch(traced, count, threads * rows)
        self.program, self.needed = BatchProgram(traced, devices, rows, each), 0
        self._cut()

    def _cut(self) -> None:
        trials, size = self._trials, self.program.size
        own = np.flatnonzero(self._is_own & trials.is_running)
        own = own[np.argsort(trials.generation[own], kind="stable")]
        self.batches = [
            Batch(trials, same[first : first + size], self.program, self._fitness)
            for same in np.split(own, np.flatnonzero(np.diff(trials.generation[own])) + 1)
            for first in range(0, len(same), size)
        ]

    def compilations(self) -> Iterator[Compilation]:
        """What its batches need."""
        return self.program.compilations(starts=not self.batches[0].generation)

    def fit(self) -> None:
        """Make the batches small enough for the devices, before any has run."""
        while not self.needed:
            old = self.program
            room = resources.free_bytes(old.inputs.mesh.local_devices)
            try:
                needed = max(sizing.planned_bytes(own()) for own in self.compilations())
            except Exception as error:  # An accelerator's compiler tries the program out.
                if not is_out_of_memory(error) or room == math.inf:
                    raise
                needed = int(2 * room)
            if old.each == 1:
                resources.require(needed, room, "One trial", "Lower population_size or the length.")
            elif old.traced.group.plan.given.batch_size:
                resources.require(needed, room, "A batch", "Lower batch_size.")
            if needed <= room:
                self.needed = max(needed, 1)
            else:
                each = resources.equal_parts(old.each, int(old.each * room / needed))
                self.program = BatchProgram(old.traced, old.devices, old.rows, each)
                self._cut()

    def drop_stopped(self, whole: bool) -> None:
        """Store the batches that are done. If fewer could hold the running trials, cut them anew."""
        going, running, size = [], Counter[int](), self.program.size
        for batch in self.batches:
            if batch.running:
                going.append(batch)
                running[batch.generation] += batch.running
            else:
                batch.store(whole)
        self.batches = going
        is_sparse = sum(math.ceil(count / size) for count in running.values()) < len(going)
        if is_sparse or any(batch.generation == batch.last for batch in going):
            last = self._trials.last_generations.max()
            for batch in going:
                batch.store(whole or batch.generation < last)
            self._cut()


class Workers:
    """Advances this process's trials, which must already be restored from any checkpoint.

    Args:
        fitnesses: what calls the function, for each group that has a Python fitness.

    Attributes:
        threads: how many batches may run at once.
    """

    def __init__(
        self, groups: Mapping[Traced, Trials], fitnesses: Mapping[Group, HostFitness]
    ) -> None:
        self._plan = plan = next(iter(groups)).group.plan
        # With two hosts or more for each trial, all hosts take each trial together.
        self._in_step = (
            2 * len(plan.problem_of) <= jax.process_count()
            and plan.uses_all_devices
            and all(traced.shared_evaluation(jax.device_count()) for traced in groups)
        )
        devices = jax.devices() if self._in_step else plan.devices
        # One CPU device runs a batch on each core. Several devices share each batch.
        is_threaded = len(devices) == 1 and plan.platform == "cpu" and not fitnesses
        self.threads, self._groups = resources.cores() if is_threaded else 1, list[Batches]()
        for traced, trials in groups.items():
            is_own = cluster.is_local(traced.group.places) | self._in_step
            own = Batches(
                traced, trials, is_own, devices, self.threads, fitnesses.get(traced.group)
            )
            self._groups += [own] if own.batches else []

    @property
    def batches(self) -> list[Batch]:
        """Those that have work left."""
        return [batch for own in self._groups for batch in own.batches]

    def slowest(self) -> int:
        """The generation of the slowest batch, or NEVER if all are done."""
        return min((batch.generation for batch in self.batches), default=NEVER)

    def longest_stride(self, reached: int) -> int:
        """A round that is no longer carries a stopped trial at most a quarter longer than it ran."""
        may_cut = any(own.batches[1:] and own.program.size > 1 for own in self._groups)
        if self._plan.can_stop and may_cut and len(self._groups) <= MAX_GROUPS:
            return max(reached // 4, _MIN_BETWEEN_CUTS)
        return NEVER

    def overhead(self) -> float:
        """About how many seconds a round takes, however short its stride."""
        loads = len(self._groups) * (len(self._groups) > MAX_GROUPS)
        return len(self.batches) * TURN_SECONDS + loads * _LOAD_SECONDS

    def compilations(self) -> Iterator[Compilation]:
        """What the first round needs."""
        return (one for own in self._groups for one in own.compilations())

    def store(self) -> None:
        """Bring all trials up to date on the host."""
        for batch in self.batches:
            batch.store(whole=self._plan.given.checkpoint is not None)

    def advance(
        self,
        until: int,
        limit: int,
        may_start: Callable[[], bool],
        should_continue: Callable[[], bool],
    ) -> Generator[None, None, None]:
        """`Batch.advance` for each batch, with a yield after it. All get a first generation."""
        if self._in_step:  # No process may leave a round by its own clock.
            may_start = should_continue = lambda: True
        x64 = jax.config.values["jax_enable_x64"]

        def work(batch: Batch) -> None:
            if batch.generation < until and (may_start() or not batch.generation):
                with jax.enable_x64(x64), jax.transfer_guard("allow"):  # Each thread has its own.
                    batch.advance(until, limit, should_continue)
                if must_unload:
                    batch.unload()

        for first in range(0, len(self._groups), MAX_GROUPS):
            wave = self._groups[first : first + MAX_GROUPS]
            if not may_start():
                wave = [own for own in wave if not own.batches[0].generation]
            if not all(own.needed for own in wave) or len(self._groups) > MAX_GROUPS:
                compile_side_by_side(one for own in wave for one in own.compilations())
                for own in wave:
                    own.fit()
                    room = resources.free_bytes(self._plan.devices)
                    self.threads = max(int(min(self.threads, room / own.needed)), 1)
            must_unload = self._plan.platform != "cpu" and len(self.batches) > 1
            yield from self._each(work, [batch for own in wave for batch in own.batches])
            for own in wave if len(self._groups) > MAX_GROUPS else ():
                own.program.release()
        for own in self._groups:
            own.drop_stopped(whole=self._plan.given.checkpoint is not None)
        self._groups = [own for own in self._groups if own.batches]

    def _each(self, work: Callable[[Batch], None], batches: list[Batch]) -> Iterator[None]:
        if min(self.threads, len(batches)) <= 1:  # A Python fitness is called in the main thread.
            yield from map(work, batches)
            return
        pool = ThreadPoolExecutor(self.threads)
        try:
            yield from (job.result() for job in as_completed(pool.submit(work, b) for b in batches))
        finally:
            pool.shutdown(cancel_futures=True)


def is_out_of_memory(error: BaseException) -> bool:
    """JAX's fast path for a call reports XLA's errors as a ValueError."""
    is_xlas = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_xlas and "RESOURCE_EXHAUSTED" in str(error)
