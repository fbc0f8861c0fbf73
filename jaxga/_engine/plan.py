"""A run's arguments, checked and laid out as trials. Nothing here compiles."""

import json
import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._digests import digest
from jaxga._engine import released, sizing
from jaxga._engine import sweep as sweeps
from jaxga._engine.describe import Json, describe
from jaxga._engine.progress import Measure, Recording
from jaxga._engine.trial import Trial
from jaxga._fitness.outcomes import checked_objectives, count_of
from jaxga._kernels import random
from jaxga._tracing.guard import trace_guarded
from jaxga._tracing.node import overrides
from jaxga._tracing.schedules import schedules
from jaxga.algorithms._protocol import Algorithm
from jaxga.problems._problem import Problem, original
from jaxga.spaces import Dict, Packed, Space
from jaxga.spaces._space import as_array
from jaxga.typing import PyTree

Problems: TypeAlias = Problem | Sequence[Problem] | Callable[[jax.Array], Problem]

NEVER = 2**31 - 1
"""A number of generations that no run reaches."""

# A trial's key is folded with each generation, and with these two numbers that none has.
INIT, INSTANCE = np.uint32(2**32 - 1), np.uint32(2**32 - 2)

RESERVED = re.compile(
    r"trial|generation|recorded_generation|locus|genome|staircase|stage|step|instance|length|"
    r"evaluations|generations_run|stop_reason|mean_fitness|nan_count|"
    r"final_population|(one|stage|step)_frequency|best_(fitness|violation|rank|genome.*)"
)
"""The names that results use for their own variables and dimensions."""


class Plan:
    """What to compute. See `run` for the arguments.

    Attributes:
        trials: every trial of every cell, cell by cell.
        settings: all that decides the results, as JSON data.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        problem: Problems,
        *,
        key: random.Key = 0,
        trials: int = 1,
        generations: int | None = None,
        sweep: Mapping[str, Iterable[object]] | None = None,
        genomes: PyTree = None,
        record: Sequence[str] = (),
        measure: Mapping[str, Callable[..., Any]] | None = None,
        record_every: int = 1,
        target: float | None = None,
        stagnation: int | None = None,
        max_evaluations: int | None = None,
        keep_best: int | None = None,
        tolerance: float | None = None,
        has_other_limit: bool = False,
    ) -> None:
        if not isinstance(algorithm, Algorithm):
            raise InputError(f"Pass an algorithm first, such as jaxga.SGA(), not {algorithm!r}.")
        for name in ("init", "ask", "tell", "step"):
            if overrides(algorithm, Algorithm, name):
                raise InputError(
                    f"{type(algorithm).__name__} overrides {name}, which run does not call. "
                    "Override breed, start or first_population instead."
                )
        self.key = np.asarray(random.raw(key))
        self.trial_count = _checks.whole("trials", trials)
        self.tolerance = (
            None if tolerance is None else _checks.real("tolerance", tolerance, 0, 1e38)
        )
        has_other_limit = has_other_limit or tolerance is not None
        self._set_stops(generations, target, stagnation, max_evaluations, has_other_limit)
        first = self._instance(problem, 0)
        self.axes = sweeps.checked_sweep({} if sweep is None else sweep, algorithm, first)
        self._set_recording(first, record, measure or {}, record_every, keep_best)

        cells = sweeps.cells(self.axes)
        algorithms = [sweeps.vary_algorithm(algorithm, cell) for cell in cells]
        sizing.check_early(algorithms, first, self.trial_count)
        self._check_algorithms(algorithms)
        instances = [first, *(self._instance(problem, t) for t in range(1, self.trial_count))]
        self.trials = self._lay_out(cells, algorithms, instances, genomes)
        self.settings = json.loads(json.dumps(self._describe(algorithm, problem, first)))

    def _set_stops(
        self,
        generations: object,
        target: object,
        stagnation: object,
        budget: object,
        has_other_limit: bool,
    ) -> None:
        self.may_end_early = has_other_limit or any(
            x is not None for x in (target, stagnation, budget)
        )
        if generations is None and not self.may_end_early:
            raise InputError("Say when to stop: pass generations, or a limit such as time_limit.")
        self.generations = (
            NEVER if generations is None else _checks.whole("generations", generations)
        )
        if target is not None:
            _checks.real("target", target)
        self.target = describe(target)  # An int stays an int, however large.
        self.stagnation = None if stagnation is None else _checks.whole("stagnation", stagnation)
        self.budget = None if budget is None else _checks.whole("max_evaluations", budget, 1, 2**63)

    def _set_recording(
        self,
        problem: Problem,
        record: Sequence[str],
        measure: Mapping[str, Callable[..., Any]],
        every: int,
        keep_best: int | None,
    ) -> None:
        if (
            isinstance(record, str)
            or not isinstance(record, Sequence)
            or not all(isinstance(n, str) for n in record)
        ):
            raise InputError(f"record must be a list of names, not {record!r}.")
        if not isinstance(measure, Mapping) or not all(map(callable, measure.values())):
            raise InputError("measure must be a dict of names and functions f(genomes, fitness).")
        for name in measure:
            if (
                not str(name).isidentifier()
                or RESERVED.fullmatch(name)
                or name in (*self.axes, *record)
                or name in (*released.ZERO_UNLESS_REPORTED, *released.FALSE_UNLESS_REPORTED)
            ):
                raise InputError(f"A measure cannot be called {name!r}. Choose another name.")
        objectives = count_of(checked_objectives(problem.objectives))
        if objectives > 1 and (self.target, keep_best) != (None, None):
            raise InputError(
                "target and keep_best are for one objective. With several, stop by generations or "
                "stagnation, and read results.front_fitness."
            )
        taken = {"top_fitness", "top_genome", "top_violation", "place"} if keep_best else set()
        if objectives > 1:
            taken = {"member", "objective", "minimised", "recorded_front", "recorded_member"}
            taken |= {"front_fitness", "front_genome", "front_size"}
        if clashes := taken & {*measure, *self.axes}:
            raise InputError(f"These results have their own {min(clashes)!r}. Choose another name.")
        self.record = sorted(set(record))
        self.recording = Recording(
            names=tuple(name for name in self.record if name != "final_population"),
            measure_names=tuple(measure),
            measures=tuple(map(Measure, measure.values())),
            every=_checks.whole("record_every", every),
            keeps_population="final_population" in record,
            keep_best=0 if keep_best is None else _checks.whole("keep_best", keep_best, 1, 2**16),
            follows_front=objectives > 1 and self.stagnation is not None,
            has_tolerance=self.tolerance is not None,
            objectives=objectives,
        )

    def _check_algorithms(self, algorithms: list[Algorithm]) -> None:
        largest = max(algorithm.population_size for algorithm in algorithms)
        if self.budget is not None and self.budget < largest:
            raise InputError(
                f"max_evaluations ({self.budget}) must cover one generation of {largest} genomes."
            )
        first = algorithms[0]
        for name in (*first.in_results, *first.coordinates):
            if RESERVED.fullmatch(name) or name in (*self.axes, *self.recording.measure_names):
                raise InputError(
                    f"These results would have two things called {name!r}. Rename one."
                )
        if len({json.dumps(describe([a.in_results, a.coordinates])) for a in algorithms}) > 1:
            raise InputError("The algorithms of this sweep keep different results. Run them apart.")
        found = {id(s[1]): s for algorithm in algorithms for s in schedules(algorithm)}
        for name, schedule, (low, high) in found.values():
            last = 10_000 if self.generations == NEVER else self.generations
            moments = np.unique(np.linspace(0, last - 1, 10_000).astype(np.int32))
            with warnings.catch_warnings(action="ignore"):  # The run's own trace gives those.
                traced = trace_guarded(f"the schedule for {name}", schedule, moments[0])
            values = np.asarray(jax.vmap(traced)(moments))
            wrong = ~((values >= low - 1e-6) & (values <= high + 1e-6))  # Rounding may overshoot.
            if values.shape != moments.shape or wrong.any():
                at = wrong.reshape(len(moments), -1).any(1).argmax()
                raise InputError(
                    f"The schedule for {name} gives {values[at]} in generation {moments[at]}. "
                    f"It must give one number from {low:g} to {high:g}."
                )

    def _instance(self, problem: Problems, trial: int) -> Problem:
        if isinstance(problem, list | tuple):
            if len(problem) != self.trial_count:
                raise InputError(
                    f"There are {len(problem)} problems, so pass trials={len(problem)}."
                )
            problem = problem[trial]
        elif callable(problem):
            try:
                problem = problem(random.typed(random.fold(random.fold(self.key, trial), INSTANCE)))
            except InputError:
                raise
            except Exception as error:  # Most often it is a fitness function, and chokes on a key.
                raise InputError(
                    f"A function for the problem must take a key and return a problem ({error})"
                    ". Wrap a fitness function in problems.from_function or problems.from_host."
                ) from error
        if not isinstance(problem, Problem):
            raise InputError(
                f"Expected a problem from jaxga.problems, not {problem!r}. "
                "Wrap a fitness function in problems.from_function or problems.from_host."
            )
        return original(problem)

    def _lay_out(
        self,
        cells: list[dict[str, Any]],
        algorithms: list[Algorithm],
        instances: list[Problem],
        genomes: PyTree,
    ) -> list[Trial]:
        if len({instance.length for instance in instances}) > 1:
            raise InputError("The trials' problems must all have one length. Run the others apart.")
        starts: dict[Space, Sequence[Packed | None]] = {}
        keys = random.fold(self.key, np.arange(self.trial_count))
        varied: dict[Any, tuple[Problem, str]] = {}
        trials = []
        for cell, (settings, algorithm) in enumerate(zip(cells, algorithms, strict=True)):
            changes = sweeps.problem_changes(settings)
            for number, instance in enumerate(instances):
                same = (id(instance), *map(id, changes.values()))
                if same not in varied:
                    problem = sweeps.vary_problem(instance, changes)
                    varied[same] = problem, digest(json.dumps(describe(problem)).encode())
                problem, fingerprint = varied[same]
                if problem.space not in starts:
                    starts[problem.space] = self._starts(genomes, problem.space)
                start = starts[problem.space][number]
                trials.append(
                    Trial(cell, number, algorithm, problem, fingerprint, keys[number], start)
                )
        kinds = {(_kinds_in(p.space), checked_objectives(p.objectives)) for p, _ in varied.values()}
        if len(kinds) > 1:
            raise InputError(
                "The problems differ in their objectives or kinds of genome. Run them apart."
            )
        return trials

    def _starts(self, genomes: PyTree, space: Space) -> Sequence[Packed | None]:
        """Each trial's starting genomes."""
        if genomes is None:
            return [None] * self.trial_count
        if space.is_one(genomes):
            return [space.pack([genomes])] * self.trial_count
        if space.is_pytree:
            return [space.pack(genomes)] * self.trial_count
        array, first = genomes, space
        while (
            isinstance(first, Dict)
            and isinstance(array, Mapping)
            and set(array) == set(first.spaces)
        ):
            name, first = next(iter(first.spaces.items()))
            array = array[name]
        if (
            isinstance(first, Dict)
            or isinstance(array, Packed)
            or as_array(array, "genomes").ndim != len(first.shape) + 2
        ):
            return [space.pack(genomes)] * self.trial_count
        if len(array) != self.trial_count:
            raise InputError(f"genomes are for {len(array)} trials, not {self.trial_count}.")
        return [space.pack(_part(genomes, number)) for number in range(self.trial_count)]

    def _describe(self, algorithm: Algorithm, problem: Problems, first: Problem) -> Json:
        newer = {"keep_best": self.recording.keep_best or None, "tolerance": self.tolerance}
        return {
            "algorithm": describe(algorithm),
            "problem": describe(first),
            "problem_per_trial": not isinstance(problem, Problem),
            "host_function": first.code(),
            "seed": int(self.key[0]) << 32 | int(self.key[1]),
            "trials": self.trial_count,
            "generations": None if self.generations == NEVER else self.generations,
            "sweep": [[name, list(map(describe, values))] for name, values in self.axes.items()],
            "genomes": describe(self.trials[0].genomes),
            "record": self.record,
            "measure": {
                n: describe(m.function)
                for n, m in zip(self.recording.measure_names, self.recording.measures, strict=True)
            },
            "record_every": self.recording.every,
            "target": self.target,
            "stagnation": self.stagnation,
            "max_evaluations": self.budget,
        } | {name: value for name, value in newer.items() if value is not None}

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each swept dimension, and then the number of trials."""
        return (*map(len, self.axes.values()), self.trial_count)

    def last_generation(self, trial: Trial) -> int:
        """The generations that a trial's budget of evaluations allows."""
        budget = math.inf if self.budget is None else self.budget // trial.algorithm.population_size
        return int(min(budget, NEVER))


def _kinds_in(space: Space) -> tuple[object, ...]:
    return tuple((name, part.dtype.kind, len(part.shape)) for name, part, _ in space.parts())


def _part(genomes: PyTree, trial: int) -> PyTree:
    if isinstance(genomes, Mapping):
        return {name: _part(part, trial) for name, part in genomes.items()}
    return genomes[trial]
