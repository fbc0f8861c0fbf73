"""A run's arguments, checked and laid out as trials. Nothing here compiles."""

import json
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._algorithms.base import Algorithm
from jaxga._base import checks
from jaxga._base.checks import InputError
from jaxga._bits import random
from jaxga._core.batching import tracing
from jaxga._core.problem import Problem, as_genomes
from jaxga._loop.chunk import Recording
from jaxga._plan import memory
from jaxga._plan import sweep as sweeps
from jaxga._plan.describe import describe, digest, host_function
from jaxga._plan.trial import Trial

NEVER = 2**31 - 1
"""A number of generations that no run reaches."""

# A trial's key is folded with each generation, and with these two numbers that none has.
INIT, INSTANCE = np.uint32(2**32 - 1), np.uint32(2**32 - 2)

_RESERVED = re.compile(
    r"trial|generation|recorded_generation|locus|genome|staircase|stage|step|instance|length|"
    r"evaluations|generations_run|stop_reason|mean_fitness|clamped(_loci)?|nan_count|"
    r"final_population|(one|stage|step)_frequency|best_(fitness|violation|rank|genome.*)"
)


class Job:
    """What to compute. See `run` for the arguments.

    Attributes:
        trials: every trial of every cell, cell by cell.
        settings: all that decides the results, as JSON data.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        problem: Any,
        *,
        key: random.Key = 0,
        trials: int = 1,
        generations: int | None = None,
        sweep: Any = None,
        genomes: Any = None,
        record: Sequence[str] = (),
        measure: Mapping[str, Callable[..., Any]] | None = None,
        record_every: int = 1,
        target: float | None = None,
        stagnation: int | None = None,
        max_evaluations: int | None = None,
        may_halt: bool = False,
    ) -> None:
        if not isinstance(algorithm, Algorithm):
            raise InputError(f"Pass an algorithm first, such as jaxga.SGA(), not {algorithm!r}.")
        self.key = np.asarray(random.raw(key))
        self.trial_count = checks.whole("trials", trials)
        self._set_stops(generations, target, stagnation, max_evaluations, may_halt)
        first = self._instance(problem, 0)
        self.axes = sweeps.checked_sweep({} if sweep is None else sweep, algorithm, first)
        self._set_recording(first, record, measure or {}, record_every)

        cells = sweeps.cells(self.axes)
        algorithms = [sweeps.vary_algorithm(algorithm, cell) for cell in cells]
        memory.check_early(algorithms, first, self.trial_count)
        self._check_algorithms(algorithms)
        instances = [first, *(self._instance(problem, t) for t in range(1, self.trial_count))]
        self.trials = self._lay_out(cells, algorithms, instances, genomes)
        self.settings = json.loads(json.dumps(self._describe(algorithm, problem, first)))

    def _set_stops(
        self, generations: Any, target: Any, stagnation: Any, budget: Any, may_halt: bool
    ) -> None:
        self.may_end_early = may_halt or any(x is not None for x in (target, stagnation, budget))
        if generations is None and not self.may_end_early:
            raise InputError("Say when to stop: pass generations, or a limit such as time_limit.")
        self.generations = (
            NEVER if generations is None else checks.whole("generations", generations)
        )
        if target is not None:
            checks.real("target", target)
        self.target = describe(target)  # An int stays an int, however large.
        self.stagnation = None if stagnation is None else checks.whole("stagnation", stagnation)
        self.budget = None if budget is None else checks.whole("max_evaluations", budget, 1, 2**63)

    def _set_recording(self, problem: Problem, record: Any, measure: Any, every: Any) -> None:
        if isinstance(record, str) or not isinstance(record, Sequence):
            raise InputError(f"record must be a list of names, not {record!r}.")
        valid = [*problem._counters(), "clamped", "final_population"]
        for name in record:
            if name not in valid:
                raise checks.unknown("record for this problem", name, valid)
        if not isinstance(measure, Mapping) or not all(map(callable, measure.values())):
            raise InputError("measure must be a dict of names and functions f(genomes, fitness).")
        for name in measure:
            if not str(name).isidentifier() or _RESERVED.fullmatch(name) or name in self.axes:
                raise InputError(f"A measure cannot be called {name!r}. Choose another name.")
        self.record = sorted(set(record))
        self.keeps_population = "final_population" in record
        counters = tuple(name for name in problem._counters() if name in record)
        every = checks.whole("record_every", every)
        self.recording = Recording(counters, tuple(measure.items()), "clamped" in record, every)

    def _check_algorithms(self, algorithms: list[Algorithm]) -> None:
        largest = max(algorithm.population_size for algorithm in algorithms)
        if self.budget is not None and self.budget < largest:
            raise InputError(
                f"max_evaluations ({self.budget}) must cover one generation of {largest} genomes."
            )
        schedules = {id(s[1]): s for algorithm in algorithms for s in algorithm._schedules()}
        for name, schedule, high in schedules.values():
            last = 10_000 if self.generations == NEVER else self.generations
            moments = np.unique(np.linspace(0, last - 1, 10_000).astype(np.int32))
            with tracing(f"the schedule for {name}"):
                values = np.asarray(jax.vmap(lambda g, f=schedule: jnp.asarray(f(g)))(moments))
            wrong = ~((values >= -1e-6) & (values <= high + 1e-6))  # Rounding may overshoot.
            if values.shape != moments.shape or wrong.any():
                at = wrong.reshape(len(moments), -1).any(1).argmax()
                raise InputError(
                    f"The schedule for {name} gives {values[at]} in generation {moments[at]}. "
                    f"It must give one number from 0 to {high:g}."
                )

    def _instance(self, problem: Any, trial: int) -> Problem:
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
        return problem

    def _lay_out(
        self, cells: list[Any], algorithms: list[Algorithm], instances: list[Problem], genomes: Any
    ) -> list[Trial]:
        if len({instance.length for instance in instances}) > 1:
            raise InputError("The trials' problems must all have one length. Run the others apart.")
        own_genomes = genomes is not None and np.ndim(genomes) == 3
        if own_genomes and len(genomes) != self.trial_count:
            raise InputError(f"genomes are for {len(genomes)} trials, not {self.trial_count}.")
        genomes = None if genomes is None else np.asarray(genomes)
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
                start = genomes[number] if own_genomes else genomes
                start = None if start is None else as_genomes("genomes", start, problem.length)
                trials.append(
                    Trial(cell, number, algorithm, problem, fingerprint, keys[number], start)
                )
        return trials

    def _describe(self, algorithm: Algorithm, problem: Any, first: Problem) -> dict[str, Any]:
        return {
            "algorithm": describe(algorithm),
            "problem": describe(first),
            "problem_per_trial": not isinstance(problem, Problem),
            "host_function": host_function(first),
            "seed": int(self.key[0]) << 32 | int(self.key[1]),
            "trials": self.trial_count,
            "generations": None if self.generations == NEVER else self.generations,
            "sweep": [[name, list(map(describe, values))] for name, values in self.axes.items()],
            "genomes": describe(self.trials[0].genomes),
            "record": self.record,
            "measure": {name: describe(function) for name, function in self.recording.measures},
            "record_every": self.recording.every,
            "target": self.target,
            "stagnation": self.stagnation,
            "max_evaluations": self.budget,
        }

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each swept dimension, and then the number of trials."""
        return (*map(len, self.axes.values()), self.trial_count)

    def last_generation(self, trial: Trial) -> int:
        """The generations that a trial's budget of evaluations allows."""
        budget = math.inf if self.budget is None else self.budget // trial.algorithm.population_size
        return int(min(budget, NEVER))
