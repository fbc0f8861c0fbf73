"""This process's share of a run. Each round cuts its running trials into batches anew."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from jaxga._common import resources
from jaxga._common.names import NEVER
from jaxga._engine import cluster
from jaxga._engine.batch import Batch
from jaxga._engine.program import BatchProgram
from jaxga._engine.traced import Traced
from jaxga._results.trials import Trials
from jaxga._tracing.compiling import Compilation, compile_side_by_side


class Workers:
    """Advances this process's trials, which must already be restored from any checkpoint.

    Attributes:
        threads: how many batches may run at once.
        batches: those of the next round.
        overhead: the seconds of the last round that went into loading and storing batches.
    """

    def __init__(self, groups: Mapping[Traced, Trials]) -> None:
        plan = next(iter(groups)).group.plan
        # With two hosts or more for each trial, all hosts take each trial together.
        self._in_step = (
            2 * len(plan.problem_of) <= jax.process_count()
            and plan.uses_all_devices
            and all(traced.shared_evaluation(jax.device_count()) for traced in groups)
        )
        devices = jax.devices() if self._in_step else plan.devices
        # One CPU device runs a batch on each core. Several devices share each batch.
        is_threaded = len(devices) == 1 and plan.platform == "cpu"
        is_threaded &= not any(traced.scores for traced in groups)
        self.threads, self.overhead = resources.cores() if is_threaded else 1, 0.0
        self._own: dict[Trials, np.ndarray] = {}
        self._programs: dict[Trials, BatchProgram] = {}
        for traced, trials in groups.items():
            own = np.flatnonzero(cluster.is_local(traced.group.places) | self._in_step)
            if trials.is_running[own].any():
                self._own[trials] = own
                self._programs[trials] = BatchProgram.of(traced, len(own), devices, self.threads)
        self.batches: list[Batch] = []

    def compilations(self) -> Iterator[Compilation]:
        """What the first round needs."""
        for trials, program in self._programs.items():
            yield from program.compilations(starts=not trials.generation[self._own[trials]].all())

    def prepare(self) -> None:
        """Compile, and make the batches and their number small enough for the memory."""
        compile_side_by_side(self.compilations())
        for trials, program in self._programs.items():
            starts = not trials.generation[self._own[trials]].all()
            self._programs[trials], most = program.fitted(starts)
            self.threads = int(min(self.threads, most))
        self._cut()

    def _cut(self) -> None:
        if len(self.batches) == 1 and (only := self.batches[0]).stays:
            self.batches = [only] if only.trials.is_running[only.members].any() else []
            return
        self.batches = []
        for trials, program in self._programs.items():
            own = self._own[trials][trials.is_running[self._own[trials]]]
            for generation in np.unique(trials.generation[own]):
                same = own[trials.generation[own] == generation]
                parts = np.split(same, range(program.size, len(same), program.size))
                self.batches += [Batch(trials, members, program) for members in parts]
        if len(self.batches) == 1:  # It need not make room for another, unless its trials part.
            only = self.batches[0]
            only.stays = not np.ptp(only.trials.last_generations[only.members])

    def slowest(self) -> int:
        """The generation of the slowest batch, or NEVER if all are done."""
        return min((batch.generation for batch in self.batches), default=NEVER)

    def may_merge(self) -> bool:
        """Whether fewer batches could hold the running trials, if some of those stopped."""
        batched = [batch.trials for batch in self.batches if len(batch.members) > 1]
        return len(set(batched)) < len(batched)

    def advance(
        self,
        until: int,
        limit: int,
        may_start: Callable[[], bool],
        should_continue: Callable[[], bool],
        show: Callable[[float], object],
    ) -> None:
        """`Batch.advance` for each batch. All get a first generation, even if they may not start.

        Args:
            show: gets the share of the batches that are done, after each.
        """
        if self._in_step:  # No process may leave a round by its own clock.
            may_start = should_continue = lambda: True
        x64, batches = jax.config.values["jax_enable_x64"], self.batches

        def work(batch: Batch) -> None:
            if batch.generation < until and (may_start() or not batch.generation):
                with jax.enable_x64(x64), jax.transfer_guard("allow"):  # Each thread has its own.
                    batch.advance(until, limit, should_continue)

        pool = ThreadPoolExecutor(self.threads)
        try:  # A Python fitness is called in the main thread, where signals arrive.
            each = pool.map if min(self.threads, len(batches)) > 1 else map
            for done, _ in enumerate(each(work, batches), 1):
                show(done / len(batches))
        finally:
            pool.shutdown(cancel_futures=True)
        self.overhead = sum(batch.overhead for batch in batches) / self.threads
        self._cut()
