"""The host loop. Each round takes all trials a little further, then looks up."""

import contextlib
import json
import math
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from jaxga._base import checks
from jaxga._base.files import FilePath
from jaxga._base.halts import HALTS
from jaxga._devices import cluster
from jaxga._devices.batches import Group, group_trials
from jaxga._plan import memory
from jaxga._plan.plan import NEVER, Job
from jaxga._plan.trial import Trial
from jaxga._storage.checkpoint import Checkpoint
from jaxga._storage.dataset import dataset, warn_of_faults

_HALTS = ("", *HALTS)  # Processes agree on a halt by its index.

ROUND_SECONDS = 0.5
OVERHEAD_SHARE = 0.02  # Rounds grow longer until the host's part of them is this small.
CHECKPOINT_SECONDS = 10.0

Batch = tuple[Group, list[Trial]]


class Driver:
    """Computes a job. See `run` for the arguments, none of which changes a trial's bits.

    `label` names the progress bar, and `overwrite` is the checkpoint's.
    """

    def __init__(
        self,
        job: Job,
        *,
        time_limit: float | None = None,
        callback: Callable[[xr.Dataset], Any] | None = None,
        checkpoint: FilePath | None = None,
        checkpoint_every: float | None = None,
        batch_size: int | None = None,
        progress: bool | None = None,
        label: str = "",
        overwrite: bool = False,
    ) -> None:
        seconds = math.inf if time_limit is None else checks.real("time_limit", time_limit, 0)
        self.deadline = time.monotonic() + seconds
        if callback is not None and not callable(callback):
            raise checks.InputError(f"callback must be a function, not {callback!r}.")
        if checkpoint_every is not None:
            checks.real("checkpoint_every", checkpoint_every, 0)
        if batch_size is not None:
            checks.whole("batch_size", batch_size)
        self.job, self.callback, self.checkpoint_every = job, callback, checkpoint_every
        self.progress, self.label, self.halt = progress, label, 0
        self.groups = group_trials(job)
        if len({group.codec.minimise for group in self.groups}) > 1:
            raise checks.InputError("Some problems are minimised and some not. Run them apart.")
        self.checkpoint = None
        if checkpoint is not None:
            self.checkpoint = Checkpoint(checkpoint, job, self.groups, overwrite)
        self._plan(batch_size)

    def _plan(self, batch_size: int | None) -> None:
        held = sum(group.host_bytes() for group in self.groups)
        mend = "Lower generations or trials, record less, or raise record_every."
        memory.require(held, memory.host_bytes(), "What this run records", mend)
        working = max(group.working for group in self.groups) * (batch_size or 1)
        # One CPU device runs a batch on each core. Several devices share each batch.
        threaded = jax.default_backend() == "cpu" and jax.local_device_count() == 1
        threaded &= not any(group.on_host for group in self.groups)
        self.threads = max(1, min(memory.cores(), memory.device_bytes() // working) * threaded)
        own = set(cluster.own(self.job.trials))
        self.own = {group: [t for t in group.trials if t in own] for group in self.groups}
        for group, trials in self.own.items():
            group.plan(max(1, len(trials)), self.threads, batch_size)

    def results(self) -> xr.Dataset:
        """Run to the end, or to a halt."""
        instances = [trial.instance for trial in self.job.trials]
        calls = [self.callback is None, self.checkpoint is None]
        cluster.check_agreement(json.dumps([self.job.settings, instances, calls]))
        with self.checkpoint or contextlib.nullcontext(), self._catching_interrupt():
            try:
                self._loop()
            except Exception as error:
                # A user's function fails between chunks, and so leaves every trial whole.
                is_whole = not isinstance(error, MemoryError) and jax.process_count() == 1
                if self.checkpoint and is_whole and any(t.history for t in self.job.trials):
                    with contextlib.suppress(OSError):
                        self.checkpoint.save()
                raise
            if self.checkpoint:
                self.checkpoint.save()
            else:
                cluster.share(self.job.trials)
        results = dataset(self.job, self.groups, _HALTS[self.halt])
        warn_of_faults(results)
        return results

    def _loop(self) -> None:
        stride, halt, save_at, compiled = 1, 0, self._next_save(0), set[Group]()
        (reached,) = self._agree(self._slowest())
        with self._bar(reached) as bar, ThreadPoolExecutor(self.threads) as pool:
            while reached < NEVER and not halt:
                began, until = time.monotonic(), min(reached + stride, self.job.generations)
                batches = self._batches(until)
                for done, _ in enumerate(self._advance_all(pool, batches, until, compiled), 1):
                    bar.update(reached + (until - reached) * done // len(batches) - bar.n)
                stride = self._next_stride(stride, batches, time.monotonic() - began)
                self._look_up()
                now = time.monotonic()
                reached, stride, halt, may_wait = self._agree(
                    self._slowest(), stride, -self.halt, now < save_at
                )
                if halt:  # Processes leave together, so a later Ctrl-C waits for the next round.
                    self.halt = -halt
                if self.checkpoint and not may_wait and reached < NEVER:
                    self.checkpoint.save()
                    save_at = self._next_save(time.monotonic() - now)

    def _bar(self, reached: int) -> Any:
        total = None if self.job.generations == NEVER else self.job.generations
        shown = self.progress if cluster.is_leader() else False
        # With None, tqdm shows the bar only in a terminal.
        hidden = None if shown is None and "ipykernel" not in sys.modules else shown is False
        initial = min(reached, self.job.generations)
        return tqdm(desc=self.label, total=total, initial=initial, unit="gen", disable=hidden)

    def _next_stride(self, stride: int, batches: list[Batch], took: float) -> int:
        """The generations of the next round, from the seconds that the last one took."""
        wanted, left = ROUND_SECONDS, self.deadline - time.monotonic()
        if self.callback is None:  # Cores idle between rounds, so each batch may take that long.
            saves = CHECKPOINT_SECONDS if self.checkpoint_every is None else self.checkpoint_every
            wanted = max(wanted, min(wanted * len(batches) / self.threads, saves / 2, left / 2))
        overhead = sum(group.overhead for group, _ in batches) / self.threads
        wanted = min(max(wanted, overhead / OVERHEAD_SHARE), left)
        return int(min(max(stride * min(wanted / max(took, 1e-6), 32), 1), 2**24))

    def _look_up(self) -> None:
        """Ask the callback and the clock whether to halt."""
        if self.callback:
            cluster.share(self.job.trials)
            if self.callback(dataset(self.job, self.groups, "running", history=False)):
                self.halt = self.halt or _HALTS.index("callback")
        if time.monotonic() >= self.deadline:
            self.halt = self.halt or _HALTS.index("time_limit")

    def _advance_all(
        self, pool: ThreadPoolExecutor, batches: list[Batch], until: int, compiled: set[Group]
    ) -> Iterator[None]:
        """Take all batches to `until`. Yields after each."""
        # JAX keeps a `with jax.enable_x64()` and its like to the thread that entered it.
        x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        def advance(group: Group, trials: list[Trial]) -> None:
            if trials[0].history and self._must_halt():  # Every trial gets a first generation.
                return
            with jax.enable_x64(x64):
                for _ in group.advance(trials, until):
                    if self._must_halt():
                        return

        jobs = []
        for group, trials in batches:
            if self.threads > 1 and group in compiled:
                jobs.append(pool.submit(advance, group, trials))
            else:
                advance(group, trials)
                compiled.add(group)
                yield
        for _ in as_completed(jobs):
            yield
        for job in jobs:  # An error waits for all, so that no trial changes while it is saved.
            job.result()

    def _batches(self, until: int) -> list[Batch]:
        waiting: dict[tuple[Group, int], list[Trial]] = {}
        for group, trials in self.own.items():
            for trial in trials:
                if not trial.is_done(until):
                    waiting.setdefault((group, trial.generation), []).append(trial)
        return [
            (group, trials[first : first + group.size])
            for (group, _), trials in waiting.items()
            for first in range(0, len(trials), group.size)
        ]

    def _slowest(self) -> int:
        """The generation of this process's slowest unfinished trial, or NEVER."""
        trials = cluster.own(self.job.trials)
        return min(
            (t.generation for t in trials if not t.is_done(self.job.generations)), default=NEVER
        )

    def _agree(self, *values: int) -> list[int]:
        """The least of each value over all processes."""
        return list(map(int, cluster.gather(np.array(values, np.int32)).min(0)))

    def _must_halt(self) -> bool:
        return bool(self.halt) or time.monotonic() >= self.deadline

    def _next_save(self, cost: float) -> float:
        """By default, saves that have grown slow become rarer, to stay under 2% of the time."""
        usual = max(CHECKPOINT_SECONDS, 50 * cost)
        return time.monotonic() + (
            usual if self.checkpoint_every is None else self.checkpoint_every
        )

    @contextlib.contextmanager
    def _catching_interrupt(self) -> Iterator[None]:
        """Turn the first Ctrl-C into a halt after the current chunk. A second one raises."""
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not usual or threading.current_thread() is not threading.main_thread():
            yield
            return

        def halt(*_: object) -> None:
            self.halt = _HALTS.index("interrupted")
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, halt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
