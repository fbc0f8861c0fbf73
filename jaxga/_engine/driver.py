"""The host's loop. Each round takes all trials a little further, and then looks up."""

import contextlib
import copy
import functools
import json
import math
import signal
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from types import SimpleNamespace
from typing import cast

import jax
import numpy as np
import xarray as xr
from tqdm import tqdm

from jaxga._common.checks import InputError
from jaxga._common.digests import digest
from jaxga._common.names import NEVER
from jaxga._engine import cluster, sizing
from jaxga._engine.group import Group, groups_of
from jaxga._engine.host import HostFitness
from jaxga._engine.plan import Plan
from jaxga._engine.resuming import other_problem
from jaxga._engine.stopping import REASONS, Cancelled, StopRequest
from jaxga._engine.traced import Traced
from jaxga._engine.workers import Workers
from jaxga._results.checkpoint import Checkpoint
from jaxga._results.dataset import dataset, warn_of_faults
from jaxga._results.study import Json
from jaxga._results.trials import Trials
from jaxga._tracing.compiling import compile_side_by_side

ROUND_SECONDS = 0.5
CHECKPOINT_SECONDS = 10.0
OVERHEAD_SHARE = 0.02
"""Rounds and the waits between saves grow, until the host's part of them is this small."""

_MIN_STRIDE = 16
"""Between two looks for trials that have stopped."""


class Driver:
    """Carries out a plan. Making it traces the run, and refuses one that cannot be done.

    `label` names the progress bar, and `overwrite` is the checkpoint's.

    Attributes:
        trials: those of each group, once the run has begun.
    """

    def __init__(self, plan: Plan, label: str = "", overwrite: bool = False) -> None:
        self._plan, self._given, self._label = plan, plan.given, label
        seconds, folder = plan.given.time_limit, plan.given.checkpoint
        self._stop = StopRequest(time.monotonic() + (math.inf if seconds is None else seconds))
        self._checkpoint: Checkpoint | None = None
        if folder is not None:
            self._checkpoint = Checkpoint(folder, plan.settings, overwrite)
        self._error: BaseException | None = None
        self._unseen = 0  # The first generation that the callback has not been given.
        groups = groups_of(plan)
        self._fitnesses = {g: HostFitness(g, self._stop) for g in groups if g.problem.on_host}
        self._traced = {
            g: self._fitnesses[g].guess if g.problem.on_host else Traced(g) for g in groups
        }
        self.trials: dict[Traced, Trials] = {}
        known = list(filter(None, self._traced.values()))
        _check_directions(known)
        sizing.check_host_memory(known)

    def results(self) -> xr.Dataset:
        """Run to the end. However the run ends, the finished generations are saved first."""
        plan, checkpoint = self._plan, self._checkpoint
        instances = digest(plan.fingerprints.tobytes(), plan.problem_of.tobytes())
        calls = [self._given.callback is None, self._given.callback_every, checkpoint is None]
        cluster.check_agreement(
            json.dumps([plan.settings | {"code": None}, instances, plan.uses_all_devices, calls])
        )
        # `Cancelled` gets this far only if a signal comes before the first round.
        with contextlib.suppress(Cancelled), contextlib.ExitStack() as stack:
            if checkpoint:
                stack.callback(checkpoint.close)
                checkpoint.read(cluster.from_leader(checkpoint.open))
            has_work_to_save = checkpoint is not None or jax.process_count() > 1
            stack.enter_context(self._stop.catching_signals(sigterm=has_work_to_save))
            self._prepare()
            self._rounds(Workers(self.trials))
            try:
                self._save()
            except OSError:
                if self._error is None:  # That error matters more.
                    raise
            cluster.on_all_processes(self._raise_error)
        if self._stop.reason == "terminated":
            raise SystemExit(128 + signal.SIGTERM)
        if not self._have_all_begun():
            raise KeyboardInterrupt  # It came in generation 0, so there is nothing to return.
        results = self._dataset(self._stop.reason)
        results.attrs["settings"] = json.dumps(plan.settled())
        if plan.settings["problem_per_trial"]:
            results.instance.values = plan.instances().reshape(results.instance.shape)
        warn_of_faults(results)
        return results

    def _prepare(self) -> None:
        """Make room for the trials, and restore them from any checkpoint."""
        groups = list(map(self._final_trace, self._traced))
        _check_directions(groups)
        layouts = {tuple((e.name, len(e.shape)) for e in g.layout.extras): g.layout for g in groups}
        if len(layouts) > 1:
            found = " and ".join(layout.describe_extras() for layout in layouts.values())
            raise InputError(f"The problems differ in their extras: {found}. Run them apart.")
        self.trials = {traced: traced.trials(np.arange(len(traced.group))) for traced in groups}
        if self._checkpoint:
            check = functools.partial(other_problem, self.trials, self._fitnesses, self._replayed)
            self._checkpoint.restore([*self.trials.values()], check)
            for trials in self.trials.values():
                trials.stop_at_budgets([own.max_evaluations for own in self._plan.rules_of])

    def _replayed(self) -> list[Trials]:
        """All trials after generation 0, in a run of their own."""
        plan = copy.copy(self._plan)
        changes = {"checkpoint": None, "callback": None, "time_limit": 0, "progress": False}
        plan.given = SimpleNamespace(**vars(plan.given) | changes)
        with warnings.catch_warnings(action="ignore"):
            (replay := Driver(plan)).results()
        return list(replay.trials.values())

    def _final_trace(self, group: Group) -> Traced:
        """A Python fitness shows what it returns only in a checkpoint, or in a call."""
        if (fitness := self._fitnesses.get(group)) is None:
            return cast(Traced, self._traced[group])
        labels = {"cell": group.cells, "trial": self._plan.numbers[group.numbers]}
        saved = self._checkpoint.outputs(labels) if self._checkpoint else []
        return fitness.traced(saved[0] if saved else fitness.first_outputs())

    def _rounds(self, workers: Workers) -> None:
        with self._noting_errors():
            workers.prepare()
        reached, stride, _ = self._agree(workers, 1, False)
        self._unseen, save_at = reached, time.monotonic() + self._between_saves(0)
        with self._bar(reached) as bar:
            while reached < NEVER and self._stop.reason != "error":
                with self._noting_errors():
                    stride = self._round(workers, reached, stride, bar)
                if self._given.callback and self._is_call_due(workers, reached):
                    self._gather()
                    with self._noting_errors():
                        self._call_back()
                now = time.monotonic()
                reached, stride, may_save = self._agree(workers, stride, now >= save_at)
                if self._stop.reason:
                    break
                if may_save and self._checkpoint and reached < NEVER:
                    self._save()
                    save_at = time.monotonic() + self._between_saves(time.monotonic() - now)

    def _agree(self, workers: Workers, stride: int, is_save_due: bool) -> tuple[int, int, bool]:
        """Settle with all processes how far they are, their stride, whether to save, and to end."""
        self._stop.should_continue()
        own = [workers.slowest(), stride, is_save_due, REASONS.index(self._stop.reason)]
        reached, strides, are_due, reasons = cluster.gather(np.array(own, np.int32)).T
        self._stop.note(REASONS[reasons.max()])
        return int(reached.min()), int(strides.min()), bool(are_due.any())

    def _round(self, workers: Workers, reached: int, stride: int, bar: "tqdm[object]") -> int:
        """Advance by about `stride` generations. Returns the next round's stride."""
        began, limit = time.monotonic(), self._next_call(reached)
        if self._plan.can_stop and workers.may_merge():
            # So a trial that has stopped is carried along for at most a quarter of its run.
            stride = min(stride, max(reached // 4, _MIN_STRIDE))
        until = min(reached + stride, limit, int(self._plan.last_generations.max()))
        seconds = self._round_seconds(workers)

        def is_in_time() -> bool:  # The fitness may have turned slow since the stride was chosen.
            return self._stop.should_continue() and time.monotonic() < began + 2 * seconds

        def show(share: float) -> None:
            if is_in_time():
                bar.update(max(0, reached + int((until - reached) * share) - bar.n))

        workers.advance(until, limit, self._stop.should_continue, is_in_time, show)
        now, slowest = time.monotonic(), workers.slowest()
        bar.update(max(0, (until if slowest == NEVER else slowest) - bar.n))
        left = self._stop.deadline - now
        seconds = min(self._round_seconds(workers), max(left / 2, min(left, ROUND_SECONDS)))
        growth = min(seconds / max(now - began, 1e-6), 32)
        return int(min(max((slowest - reached) * growth, 1), 2**24))

    def _round_seconds(self, workers: Workers) -> float:
        """How long a round should take."""
        seconds = max(ROUND_SECONDS, workers.overhead / OVERHEAD_SHARE)
        if self._given.callback:
            return seconds
        # Cores idle between rounds, so each batch may take that long.
        turns, saves = len(workers.batches) / workers.threads, self._between_saves(0)
        return max(seconds, min(ROUND_SECONDS * turns, saves / 2))

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        """An error must wait until all processes know of it, and all have saved."""
        try:
            yield
        except Cancelled:
            self._stop.should_continue()
        except BaseException as error:
            self._error = error
            self._stop.note("error")

    def _raise_error(self) -> None:
        if self._error and sizing.is_out_of_memory(self._error):
            mend = "Lower batch_size, or if that is 1, population_size or the length."
            raise MemoryError(f"The device ran out of memory. {mend}") from self._error
        if self._error:
            raise self._error

    def _next_call(self, reached: int) -> int:
        every = self._given.callback_every
        return NEVER if every is None else min((reached // every + 1) * every, NEVER)

    def _is_call_due(self, workers: Workers, began_at: int) -> bool:
        every = self._given.callback_every
        slowest = np.array([workers.slowest()], np.int32)
        return every is None or cluster.gather(slowest).min() >= self._next_call(began_at)

    def _call_back(self) -> None:
        if self._error is None and self._have_all_begun():
            so_far = self._dataset("running", self._unseen)
            if self._plan.recording.history:
                self._unseen = int(so_far.indexes["generation"][-1]) + 1
            if self._given.callback(so_far):
                self._stop.note("callback")

    def _have_all_begun(self) -> bool:
        return bool(self.trials) and all(own.generation.all() for own in self.trials.values())

    def _gather(self) -> None:
        """Bring every process's copy of all trials up to date."""
        cluster.share({trials: traced.group.places for traced, trials in self.trials.items()})

    def _save(self) -> None:
        self._gather()
        if self._checkpoint:
            groups = [*self.trials.values()]
            cluster.from_leader(
                functools.partial(self._checkpoint.save, groups, self._plan.settled())
            )

    def _between_saves(self, cost: float) -> float:
        usual, given = max(CHECKPOINT_SECONDS, cost / OVERHEAD_SHARE), self._given.checkpoint_every
        return usual if given is None else given

    def _dataset(self, stop_reason: str, since: int | None = None) -> xr.Dataset:
        plan, names = self._plan, next(iter(self.trials)).blank.state.names
        labels: Json = {"trial": plan.numbers} | ({"objective": list(names)} if names else {})
        labels |= plan.sweep.coordinates() | dict(plan.algorithms[0].coordinates)
        found = dataset([*self.trials.values()], plan.settings, labels, stop_reason, since)
        return found.assign_attrs(device=plan.devices[0].device_kind)

    def _bar(self, reached: int) -> "tqdm[object]":
        last = int(self._plan.last_generations.max())
        shown = self._given.progress if cluster.is_leader() else False
        # With None, tqdm shows the bar only in a terminal.
        hidden = None if shown is None and "ipykernel" not in sys.modules else shown is False
        total, initial = None if last == NEVER else last, min(reached, last)
        return tqdm(desc=self._label, total=total, initial=initial, unit="gen", disable=hidden)


def compile_ahead(plans: Iterable[Plan]) -> None:
    """Compile the programs of several runs side by side. Those runs then find them in a cache."""
    each = ([Traced(group) for group in groups_of(plan)] for plan in plans)
    runs = (Workers({own: own.trials(np.arange(len(own.group))) for own in run}) for run in each)
    compile_side_by_side(one for workers in runs for one in workers.compilations())


def _check_directions(groups: list[Traced]) -> None:
    if len({tuple(e.minimise for e in own.layout.encodings) for own in groups}) > 1:
        raise InputError("Some problems are minimised and some not. Run them apart.")
