"""A fitness in plain Python. The rest of the engine does not know of it.

The program makes one generation in each call. Before it, the host scores the population, and hands
that to the program as the data of a `Scored` problem.
"""

import contextlib
import json
import struct
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import ClassVar, cast

import jax
import numpy as np
from jax import Array

from jaxga._checks import InputError
from jaxga._engine import cluster
from jaxga._engine.batch import Batch, Compiled, count_on
from jaxga._engine.chunk import Outputs
from jaxga._engine.describe import Json
from jaxga._engine.ending import Ending
from jaxga._engine.group import Group
from jaxga._engine.plan import Plan
from jaxga._engine.progress import Progress
from jaxga._engine.rows import RowFormat, as_row, quick_row
from jaxga._engine.trial import Trial
from jaxga._engine.waking import waking_on_signals
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.extras import MissingExtra
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.outcomes import count_of
from jaxga._fitness.scoring import PLAIN_NUMBERS
from jaxga._kernels import random
from jaxga._outcome import Outcome
from jaxga._tracing.node import static
from jaxga.problems._host import Caller, HostProblem
from jaxga.problems._problem import Problem
from jaxga.spaces import Packed
from jaxga.typing import PyTree, Values


class Scored(Problem, trusted=True):
    """Stands in for a host problem, with the fitness that the host has just computed."""

    row: Values
    form: RowFormat = static()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        return self.form.unpack(self.row)


def stand_in(problem: HostProblem, n: int, outputs: Json = None) -> Scored:
    """A `Scored` for n genomes, with values of zero. `outputs` is a `Layout.outputs`."""
    constrained, extras = outputs or (problem.violation_function is not None, [])
    zeros = [0.0] * count_of(problem.objectives)
    outcome = Outcome(zeros, None, {name: np.zeros(shape) for name, shape in extras})
    fitness = problem.fitness_of([outcome] * n, constrained)
    return Scored(problem.space, quick_row(fitness), RowFormat.of(fitness))


def _problem(trial: Trial) -> HostProblem:
    return cast(HostProblem, trial.problem)


class HostGroup(Group):
    """Trials with a Python fitness.

    Only a call shows whether the function returns a violation or extras. The group is traced as if
    it returned neither, so that most mistakes show at once, and again if generation 0 differs.
    """

    may_use_threads: ClassVar[bool] = False

    def __init__(self, plan: Plan, trials: list[Trial]) -> None:
        self._callers = {problem: Caller(problem) for problem in map(_problem, trials)}
        self._early: dict[Trial, list[object]] = {}
        self._scored = stand_in(_problem(trials[0]), trials[0].algorithm.population_size)
        self._is_traced = False
        _check_caches([_problem(trial) for trial in plan.trials if trial.problem.on_host])
        super().__init__(plan, trials)

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """float64 genomes get 64-bit types in our program. The user's function is outside it."""
        is_wide = jax.config.values["jax_enable_x64"] or self._scored.space.has_doubles()
        with super().settings(), jax.enable_x64(is_wide):
            yield

    def trace(self) -> None:
        try:
            super().trace()
            self._is_traced = True
        except Exception as error:  # A breed or a measure may need extras. `expect` tries again.
            if isinstance(error, InputError) and not isinstance(error, MissingExtra):
                raise

    def expect(self, outputs: Json) -> None:
        first = self.trials[0]
        scored = stand_in(_problem(first), first.algorithm.population_size, outputs)
        if scored.form != self._scored.form or not self._is_traced:
            self._scored = scored
            super().trace()
            self._is_traced = True

    @contextlib.contextmanager
    def running(self, ending: Ending) -> Iterator[None]:
        self._ending, members = ending, set(self.trials)
        own = [trial for trial in cluster.own(self.plan.trials) if trial in members]
        with waking_on_signals():
            if any(trial.history for trial in self.trials):
                cluster.together(lambda: self._check_saved_bests(own))
            else:
                found = cluster.together(lambda: self._first_outputs(own[0]) if own else None)
                each = map(json.loads, cluster.gather_bytes(json.dumps(found).encode()))
                self.expect(next(filter(None, each)))
            yield

    def _first_outputs(self, trial: Trial) -> Json:
        """Score a trial's generation 0, and keep the results for its batch."""
        with self.settings():
            population = np.asarray(self.first_progress(trial).state.packed.words)
        self._early[trial] = self._results(_problem(trial), population[None], is_first=True)
        return _problem(trial).fitness_of(self._early[trial]).layout.outputs()

    def scored(
        self, trials: Mapping[int, Trial], populations: np.ndarray, is_first: bool
    ) -> Iterator[tuple[int, np.ndarray]]:
        """The row of a `Scored` for the trial at each place of uint32[batch, n, words].

        Trials with one problem share their calls.
        """
        n, sharing = populations.shape[1], dict[HostProblem, list[int]]()
        for place, trial in trials.items():
            if trial in self._early:
                yield place, self._row(_problem(trial), self._early.pop(trial))
            else:
                sharing.setdefault(_problem(trial), []).append(place)
        for problem, places in sharing.items():
            own = populations if len(places) == len(populations) else populations[places]
            found = self._results(problem, own, is_first)
            for turn, place in enumerate(places):
                yield place, self._row(problem, found[n * turn : n * (turn + 1)])

    def _row(self, problem: HostProblem, results: Sequence[PyTree]) -> np.ndarray:
        if len(results) == 1 and type(results[0]) in PLAIN_NUMBERS:
            (value,), layout = results, self.layout
            is_plain = len(layout.encodings) == 1 and not layout.constrained and not layout.extras
            if is_plain and -(2.0**53) < value < 2.0**53:
                return _row_of_one(float(value), problem.minimise[0])
        return quick_row(self._checked(problem, results))

    def _results(self, problem: HostProblem, words: np.ndarray, is_first: bool) -> list[object]:
        _, n, width = words.shape
        caller, rows = self._callers[problem], words.reshape(-1, width)
        return self._ending.interruptibly(lambda check: caller.results(rows, n, check), is_first)

    def _checked(self, problem: HostProblem, results: Sequence[object]) -> Fitness:
        fitness = problem.fitness_of(results, self.layout.constrained)
        if fitness.layout.extras != self.layout.extras:
            raise InputError(
                f"The function's extras were {self.layout.describe_extras()}, and are now "
                f"{fitness.layout.describe_extras()}. Give every genome the same names and shapes. "
                "Return NaN for a value that is missing."
            )
        if fitness.layout.constrained != self.layout.constrained:
            raise InputError(
                "The function returned no violation in generation 0, and returns one now. "
                "Give every Outcome a violation: 0 if the genome is feasible."
            )
        return fitness

    def _check_saved_bests(self, trials: Sequence[Trial]) -> None:
        """Score each trial's best genome again, which shows a change in the function's data."""
        changed = 0
        for trial in trials:
            if not trial.history:
                continue
            progress, ranked = trial.progress, self.layout.ranked
            words, saved = progress.best_genome, progress.best_rank
            if len(self.layout.encodings) > 1 and progress.archive:
                place = progress.archive[1][:, 0].argmax()  # A place that is not empty.
                words, saved = progress.archive[0][place], progress.archive[1][place, :ranked]
            row = self._fitness_now(trial, words)
            if np.array_equal(row[:ranked], saved):
                continue
            if not np.array_equal(row[:ranked], self._fitness_now(trial, words)[:ranked]):
                continue  # The function is noisy.
            changed += 1
            if len(self.layout.encodings) == 1:
                extras = row[ranked:] if self.layout.extras else None
                trial.progress = progress._replace(best_rank=row[:ranked], best_extras=extras)
        if changed:
            warnings.warn(
                f"The fitness function or its data has changed since the checkpoint. In {changed} "
                "trials the best genome now has another value. The history and the genomes that "
                "the algorithm keeps have their old values: use a new folder to start afresh.",
                stacklevel=2,
            )

    def _fitness_now(self, trial: Trial, genome: Array) -> Array:
        problem, caller = _problem(trial), self._callers[_problem(trial)]
        n = trial.algorithm.population_size if problem.batched else 1
        words = np.tile(genome, (n, 1))  # A batched function may count on its batch's size.
        results = self._ending.interruptibly(lambda c: caller.fresh_results(words, n, c), True)
        return self._checked(problem, results).rows[0]

    def problem_of(self, trial: Trial) -> Problem:
        return self._scored

    def stacked_in_problem(self) -> tuple[bool, ...]:
        return (True,)

    def most_rows(self, each: int) -> int:
        return 1

    # Each array that a call returns costs more than a small generation. So there are just two.

    def to_arrays(self, progress: Progress) -> list[Values]:
        return [as_row(progress, progress.stop.shape)]

    def from_arrays(self, arrays: list[Values]) -> Progress:
        return RowFormat.of(self.blank).unpack(arrays[0])

    def for_host(self, after: Progress, outputs: Outputs) -> PyTree:
        populations = jax.vmap(lambda state: state.packed.words)(after.state)
        parts = outputs.status.T, populations, outputs.records[0]
        return as_row(parts, after.stop.shape)[None], outputs.snapshots


class HostBatch(Batch):
    """A batch that is scored on the host before each generation."""

    group: HostGroup

    def put(self, arrays: list[Values], stacked: bool) -> list[Values]:
        return jax.device_put(arrays, self.sharding(stacked))  # They go into very many calls.

    def run_chunks(self, program: Compiled, until: int, goes_on: Callable[[], bool]) -> None:
        group, one = self.group, count_on(self.sharding(False), 1)
        each = (group.from_arrays([row]).state for row in np.asarray(self.progress[0]))
        with group.settings():
            populations = np.stack([state.packed.words for state in each])
        shape, end = populations.shape, 2 + populations[0].size
        *fixed, blank = self.inputs
        while self.running and self.generation < until:
            rows = np.zeros(blank.shape, np.uint32)
            trials = {place: self.trials[place] for place in self.running}
            for place, row in group.scored(trials, populations, not self.generation):
                rows[place] = row
            # A chunk that fails takes donated arrays with it.
            self.is_whole = not group.chunk.fixed
            progress, (report, snapshots) = program(
                self.constants, [*fixed, rows], self.progress, one
            )
            report, self.is_whole = np.asarray(report), False
            self.progress, self.generation = progress, self.generation + 1
            status, records = report[0, :, :2].view(np.int32).T, report[:, :, end:].copy()
            self.receive(self.generation - 1, self.generation, Outputs(status, records, snapshots))
            populations, self.is_whole = report[0, :, 2:end].reshape(shape), True
            if not goes_on():
                break


def _row_of_one(value: float, minimise: bool) -> np.ndarray:
    """The row of a `Scored` for one plain number. NumPy would take longer than the generation."""
    (bits,) = struct.unpack("q", struct.pack("d", value + 0.0))
    key, sign = bits ^ (bits >> 63 | -(2**63)), -int(minimise)
    words = [(word ^ sign) & 0xFFFFFFFF for word in (key >> 32, key, 2**31)]
    gap, mean, nans, infinities = 0, (*words, 0, 0, 1, 1), 0, 0
    return np.array([FEASIBLE, *words, gap, *mean, nans, infinities], np.uint32)


def _check_caches(problems: Sequence[HostProblem]) -> None:
    """A cache knows a genome by its words alone, so it can serve only one function and space."""
    owners: dict[int, tuple[object, ...]] = {}
    for problem in dict.fromkeys(problems):
        own = problem.function, problem.violation_function, problem.space, problem.dtype
        if not isinstance(problem.cache, bool) and owners.setdefault(id(problem.cache), own) != own:
            raise InputError(
                "Problems with different functions or spaces share one cache. "
                "Give each a dict of its own, or pass cache=True."
            )
