"""This process's share of a run: its batches, on its devices or its CPU cores."""

import math
from collections import Counter
from collections.abc import Callable, Generator
from concurrent.futures import Future, ThreadPoolExecutor, as_completed, wait

import jax

from jaxga import _memory
from jaxga._engine import cluster
from jaxga._engine.batch import Batch
from jaxga._engine.group import Group
from jaxga._engine.grouping import batches_of
from jaxga._engine.plan import NEVER, Plan
from jaxga._engine.sizing import planned_bytes

_MOST_GROUPS = 32
"""So many groups run at a time, and the others wait. Their programs then stay in the cache."""


class Workers:
    """Advances this process's trials, which must already be restored from any checkpoint."""

    def __init__(self, plan: Plan, groups: list[Group], batch_size: int | None) -> None:
        self.plan, self.batch_size, devices = plan, batch_size, jax.local_devices()
        # One CPU device runs a batch on each core. Several devices share each batch.
        threaded = len(devices) == 1 and all(
            g.platform == "cpu" and g.may_use_threads for g in groups
        )
        self.threads = _memory.cores() if threaded else 1
        own = set(cluster.own(plan.trials))
        # With two hosts or more for each trial, all hosts take each trial together.
        self._in_step = 2 * len(plan.trials) <= jax.process_count() and all(
            group.shared_evaluation(jax.device_count()) for group in groups
        )
        if self._in_step:
            own, devices, self.batch_size, self.threads = set(plan.trials), jax.devices(), 1, 1
        self._trials = {group: [t for t in group.trials if t in own] for group in groups}
        self._batches: dict[Group, list[Batch]] = {}
        self._needs: dict[Group, int] = {}
        for group, trials in self._trials.items():
            group.place(devices, max(1, len(trials)), self.threads, self.batch_size)
            self._regroup(group)

    @property
    def batches(self) -> list[Batch]:
        """The batches that have work left."""
        return [batch for batches in self._batches.values() for batch in batches]

    def slowest(self) -> int:
        """The generation of the slowest batch that is running now, or NEVER if all are done."""
        return min(
            (b.generation for group in self._current() for b in self._batches[group]), default=NEVER
        )

    def whole_chunks(self, generations: int) -> int:
        """Round up. A chunk with a fixed count costs the same however little of it is used."""
        rows = max((group.chunk.rows for group in self._current() if group.chunk.fixed), default=1)
        return -(-generations // rows) * rows

    def _current(self) -> list[Group]:
        groups = [group for group, batches in self._batches.items() if batches]
        return [g for place, g in enumerate(groups) if place < _MOST_GROUPS or g not in self._needs]

    def commit(self) -> None:
        """Bring all trials up to date on the host."""
        for batch in self.batches:
            batch.commit()

    def advance(
        self,
        until: int,
        may_start: Callable[[], bool],
        goes_on: Callable[[], bool],
    ) -> Generator[None, None, None]:
        """Take the batches towards `until`, and yield after each. All get a first generation."""
        jobs: dict[Future[None], Batch] = {}
        if self._in_step:  # No process may leave a round by its own clock.
            may_start = goes_on = lambda: True
        # A call narrows NumPy arrays by its own thread's setting, which must be the user's.
        x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

        def work(batch: Batch, program: jax.stages.Compiled) -> None:
            if may_start() or not batch.generation:
                with jax.enable_x64(x64), jax.transfer_guard("allow"):
                    batch.advance(program, until, goes_on)

        with ThreadPoolExecutor(self.threads) as pool:
            try:
                for group in self._current():
                    try:
                        program = self._fitted(group)
                        for batch in self._batches[group]:
                            if batch.generation >= until or (batch.generation and not may_start()):
                                continue
                            if self._shares_cores(group):
                                batch.load()
                                jobs[pool.submit(work, batch, program)] = batch
                                continue
                            wait(jobs)
                            batch.load()
                            work(batch, program)
                            if group.platform != "cpu" and len(self.batches) > 1:
                                batch.unload()  # The next needs the room.
                            yield
                    except jax.errors.JaxRuntimeError as error:
                        wait(jobs)
                        self._halve(group, group.size, error)
                yield from (None for _ in as_completed(jobs))
            except BaseException:
                pool.shutdown(cancel_futures=True)
                raise
        sizes = {batch.group: batch.group.size for batch in jobs.values()}
        for job, batch in jobs.items():
            try:
                job.result()
            except jax.errors.JaxRuntimeError as error:
                self._halve(batch.group, sizes[batch.group], error)
        self._tidy()

    def _shares_cores(self, group: Group) -> bool:
        return self.threads > 1 and self._needs[group] * self.threads <= self._room

    def _fitted(self, group: Group) -> jax.stages.Compiled:
        """The group's program, for a batch that fits in memory by the compiler's account."""
        local = [device for device in group.devices if device in jax.local_devices()]
        while group not in self._needs:
            needed, self._room = planned_bytes(group.program()), _memory.free_bytes(local)
            each = group.size // len(group.mesh)
            if needed <= self._room:
                self._needs[group] = needed
            elif each == 1:
                _memory.require(
                    needed, self._room, "One trial", "Lower population_size or the length."
                )
            elif self.batch_size:
                _memory.require(needed, self._room, "A batch", "Lower batch_size.")
            else:  # Equal batches, so that the last is not mostly padding.
                group.resize(
                    math.ceil(each / math.ceil(each / max(1, int(each * self._room / needed))))
                )
                self._regroup(group)
        return group.program()

    def _halve(self, group: Group, size: int, error: Exception) -> None:
        """After a batch of this size ran out of memory, go on from its last commit with half."""
        each = size // len(group.mesh)
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise error
        if each == 1:
            raise MemoryError(
                "One trial does not fit in the device's memory. Lower population_size or the "
                "length."
            ) from error
        group.resize(math.ceil(each / 2))
        self._regroup(group)

    def _regroup(self, group: Group) -> None:
        for batch in self._batches.get(group, ()):
            batch.commit()
        self._batches[group] = batches_of(group, self._trials[group])

    def _tidy(self) -> None:
        """Retire the batches that are done, and merge the others where that leaves fewer."""
        for group, batches in self._batches.items():
            counts = Counter[int]()
            for batch in batches[:]:
                if batch.running and batch.generation < self.plan.generations:
                    counts[batch.generation] += len(batch.running)
                else:
                    batch.commit()
                    batches.remove(batch)
            if sum(math.ceil(count / group.size) for count in counts.values()) < len(batches):
                self._regroup(group)
