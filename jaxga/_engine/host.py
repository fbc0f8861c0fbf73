"""A fitness in plain Python. The rest of the engine does not know of it.

The program makes one generation in each call. Before it, the host scores the population, and hands
that to the program as the data of a `Scored` problem.
"""

import contextlib
import json
import warnings
from collections.abc import Iterator, Sequence
from typing import ClassVar, cast

import jax
import numpy as np
from jax import Array

from jaxga._checks import InputError
from jaxga._engine import cluster
from jaxga._engine.batch import Batch
from jaxga._engine.describe import Json
from jaxga._engine.ending import Ending
from jaxga._engine.group import Group
from jaxga._engine.plan import Plan
from jaxga._engine.progress import Progress
from jaxga._engine.rows import RowFormat, as_row, quick_row
from jaxga._engine.trial import Trial
from jaxga._engine.waking import waking_on_signals
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.outcomes import count_of
from jaxga._kernels import random
from jaxga._outcome import Outcome
from jaxga._tracing.node import replace, static
from jaxga.problems._host import Caller, HostProblem
from jaxga.problems._problem import Problem
from jaxga.spaces import Packed
from jaxga.typing import Values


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

    def trace(self) -> None:
        try:
            super().trace()
            self._is_traced = True
        except InputError:
            raise
        except Exception:  # A breed or a measure may need extras. `expect` tries again.
            self._is_traced = False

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
        population = np.asarray(self.first_progress(trial).state.population)
        self._early[trial] = self._results(_problem(trial), population[None], is_first=True)
        return _problem(trial).fitness_of(self._early[trial]).layout.outputs()

    def fitness(
        self, trials: Sequence[Trial], populations: np.ndarray, is_first: bool
    ) -> list[Fitness]:
        """Score uint32[trials, n, words]. Trials with one problem share their calls."""
        n, sharing = populations.shape[1], dict[HostProblem, list[int]]()
        results = {p: self._early.pop(t) for p, t in enumerate(trials) if t in self._early}
        for place, trial in enumerate(trials):
            if place not in results:
                sharing.setdefault(_problem(trial), []).append(place)
        for problem, places in sharing.items():
            own = populations if len(places) == len(trials) else populations[places]
            found = self._results(problem, own, is_first)
            results |= {place: found[n * k : n * (k + 1)] for k, place in enumerate(places)}
        return [self._checked(_problem(t), results[place]) for place, t in enumerate(trials)]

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
            row = self._row_of(trial, words)
            if np.array_equal(row[:ranked], saved):
                continue
            if not np.array_equal(row[:ranked], self._row_of(trial, words)[:ranked]):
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

    def _row_of(self, trial: Trial, genome: Array) -> Array:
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

    def to_arrays(self, progress: Progress) -> list[Values]:
        """The populations, and a row with all the rest: each array of a call costs microseconds."""
        rest = progress._replace(state=replace(progress.state, population=None))
        return [progress.state.population, as_row(rest, progress.stop.shape)]

    def from_arrays(self, arrays: list[Values]) -> Progress:
        blank = self.blank._replace(state=replace(self.blank.state, population=None))
        rest = RowFormat.of(blank).unpack(arrays[1])
        return rest._replace(state=replace(rest.state, population=arrays[0]))


class HostBatch(Batch):
    """A batch that is scored on the host before each generation."""

    group: HostGroup

    def overlaps(self) -> bool:
        return False

    def put(self, arrays: list[Values], stacked: bool) -> list[Values]:
        return jax.device_put(arrays, self.sharding(stacked))  # They go into very many calls.

    def prepare_chunk(self) -> None:
        populations, rows = np.asarray(self.progress[0]), np.zeros(self.inputs[-1].shape, np.uint32)
        if len(self.running) < len(rows):
            populations = populations[self.running]
        trials = [self.trials[place] for place in self.running]
        scored = self.group.fitness(trials, populations, is_first=not self.generation)
        for place, fitness in zip(self.running, scored, strict=True):
            rows[place] = quick_row(fitness)
        self.inputs[-1] = rows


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
