"""A run's arguments, checked and laid out as arrays over the trials."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from types import SimpleNamespace

import jax
import numpy as np

from jaxga._common import checks, resources
from jaxga._common.checks import InputError
from jaxga._common.digests import digest
from jaxga._common.names import NEVER
from jaxga._engine import sweep as sweeps
from jaxga._engine.genomes import are_by_trial, described, packed_starts
from jaxga._engine.instances import (
    Problems,
    all_instances,
    checked_trials,
    instance,
    own_rows,
    own_targets,
)
from jaxga._engine.limits import StopRules
from jaxga._engine.recording import Measure, Recording
from jaxga._fitness.outcomes import checked_objectives, count_of
from jaxga._kernels import for_platform, random
from jaxga._kernels.platforms import chosen_devices
from jaxga._results import study
from jaxga._results.describe import describe
from jaxga._results.study import Json
from jaxga._tracing.compiling import jit
from jaxga._tracing.guard import trace_guarded
from jaxga._tracing.node import overrides
from jaxga._tracing.programs import Closure
from jaxga._tracing.schedules import schedules
from jaxga.algorithms._protocol import Algorithm, changes_size
from jaxga.problems._fingerprint import Fingerprint, folded
from jaxga.problems._problem import Problem, context_of
from jaxga.spaces import Space
from jaxga.typing import Values

_TRIAL_BYTES = 400
"""What the host needs for a trial, apart from its carry and history."""


class Plan:
    """What to compute.

    Attributes:
        given: the arguments of `run`.
        numbers: int[trials], the number of each trial.
        keys: uint32[trials, 2]. Trial t has the same key in every cell.
        algorithms: each cell's algorithm, and `rules_of` its rules for stopping.
        last_generations: int[cells], how far each may go, and `ends_by_budget` whether
            `max_evaluations` sets that.
        targets: None, or each trial's own, in place of that in the rules.
        limits: the names of the rules that any cell has.
        can_stop: whether a trial may stop by itself, before its last generation.
        problems: the distinct problems, and `fingerprints` a digest of each.
        problem_of: int[cells * trials], which of those each trial has. The trials lie cell by cell.
        starts: for each space, None or the first genomes: uint32[1 or trials, given, words].
        devices: this process's devices, and `platform` the platform whose code they run.
        settings: all that decides the results, as JSON data.
    """

    def __init__(self, given: SimpleNamespace) -> None:
        self.given, problem = _checked(given), given.problem
        self.key, trials = np.asarray(random.key_data(given.key)), checked_trials(given.trials)
        self.targets = own_targets(given.target, given.trials)
        rules = StopRules(*(getattr(given, name) for name in StopRules._fields))
        self.rules = (rules if self.targets is None else rules._replace(target=0)).checked()
        if isinstance(problem, list | tuple):
            problem = problem[own_rows(given.trials, len(problem))]
            if (count := len(problem)) != len(trials):
                raise InputError(f"There are {count} problems, so pass trials={count}.")
        with jax.default_device(chosen_devices(given.device)[0]):
            first = instance(problem, np.asarray(random.fold_in(self.key, trials[0])))
        self.devices = chosen_devices(given.device, is_serial=first.on_host)
        self.platform: str = for_platform.value or self.devices[0].platform
        self.uses_all_devices = given.device is None and self.devices == jax.local_devices()

        with jax.default_device(self.devices[0]):
            sweep = {} if given.sweep is None else given.sweep
            self.sweep = sweeps.Sweep(sweep, given.algorithm, first, self.rules)
            self._set_cells()
            self._set_recording(count_of(checked_objectives(first.objectives)))
            self._check_memory(first, len(trials))
            self._check_schedules()
            self.numbers = np.arange(trials.start, trials.stop, trials.step)
            self.keys = np.asarray(random.fold_in(self.key, self.numbers))
            self._set_problems(problem, first)
            spaces = dict.fromkeys(own.space for own in self.problems)
            self.starts = {own: packed_starts(given.genomes, own, given.trials) for own in spaces}
            self.settings = json.loads(json.dumps(self._described(problem, first)))

    def _set_cells(self) -> None:
        names, self.algorithms, self.rules_of = self.sweep.limits, [], []
        if self.targets is not None and "target" in names:
            raise InputError("Give each trial a target, or sweep the target, and not both.")
        for cell in self.sweep.cells:
            rules = self.rules._replace(
                **{name: cell[name] for name in names & set(cell)}
            ).checked()
            changes = {
                name: value for name, value in cell.items() if name not in names | self.sweep.labels
            }
            self.algorithms.append(
                algorithm := sweeps.vary_algorithm(self.given.algorithm, changes)
            )
            self.rules_of.append(rules)
            if not rules.affordable(algorithm.population_size):
                raise InputError(
                    f"max_evaluations ({rules.max_evaluations}) must cover one generation of "
                    f"{algorithm.population_size} genomes."
                )
        cells = list(zip(self.rules_of, self.algorithms, strict=True))
        # A population that changes its size counts its evaluations, and stops by itself.
        vary = [changes_size(own) for own in self.algorithms]
        affordable = [r.affordable(1 if changes_size(a) else a.population_size) for r, a in cells]
        self.last_generations = np.minimum(affordable, [r.generations or NEVER for r, _ in cells])
        self.ends_by_budget = self.last_generations == np.where(vary, -1, affordable)
        kinds = {frozenset(k for k, v in r._asdict().items() if v is not None) for r, _ in cells}
        self.limits = frozenset[str]().union(*kinds)
        self.can_stop = bool(self.limits - set(study.GROWING)) or self.given.stop is not None
        self.can_stop |= any(vary) and "max_evaluations" in self.limits
        others = self.given.time_limit, self.given.callback, self.given.stop
        if not all(kinds) and others == (None, None, None):
            raise InputError("Say when to stop: pass generations, or a limit such as time_limit.")
        if len({"tolerance" in own for own in kinds}) > 1:
            raise InputError("Some cells have a tolerance and some have none. Run them apart.")
        kept = ([sorted(own.in_results), own.coordinates] for own in self.algorithms)
        if len({json.dumps(describe(own)) for own in kept}) > 1:
            raise InputError("The algorithms of this sweep keep different results. Run them apart.")

    def _set_recording(self, objectives: int) -> None:
        record, measure = self.given.record, self.given.measure or {}
        keep_best = self.given.keep_best
        history = checks.flag("history", self.given.history)
        is_list = isinstance(record, Sequence) and not isinstance(record, str)
        if not is_list or not all(isinstance(name, str) for name in record):
            raise InputError(f"record must be a list of names, not {record!r}.")
        if not isinstance(measure, Mapping):
            raise InputError("measure must be a dict of names and functions f(genomes, fitness).")
        for name in measure:
            if not str(name).isidentifier() or name in ("clamped", *record):
                raise InputError(f"A measure cannot be called {name!r}. Choose another name.")
        if not history and (curves := {*record, *measure} - {"final_population"}):
            raise InputError(
                f"With history=False nothing is kept by generation, so {min(curves)!r} cannot be "
                "recorded. Leave one of them out."
            )
        if objectives > 1 and ("target" in self.limits or keep_best is not None):
            raise InputError(
                "target and keep_best are for one objective. With several, stop by generations or "
                "stagnation, and read results.front_fitness."
            )
        if "parents" in record and self.given.record_every > 1:
            raise InputError("An ancestry needs every generation. Leave record_every out.")
        self.recording = Recording(
            names=tuple(sorted(set(record) - {"final_population"})),
            measures=tuple(Measure.of(*own) for own in measure.items()),
            keeps_population="final_population" in record,
            keep_best=0 if keep_best is None else checks.whole("keep_best", keep_best, 1, 2**16),
            follows_front=objectives > 1 and "stagnation" in self.limits,
            has_tolerance="tolerance" in self.limits,
            counts_hit="target" in self.limits and not history,
            history=history,
            stop=None if self.given.stop is None else Measure("", self.given.stop, ()),
        )

    def _check_memory(self, problem: Problem, trials: int) -> None:
        """Refuse a run whose populations alone cannot fit, before any trial is laid out."""
        rows = [  # A Python function gets whole populations, whatever the algorithm holds.
            own.population_size if own.holds_genomes or problem.on_host else 1
            for own in self.algorithms
        ]
        sizes = [4 * count * problem.space.words for count in rows]
        mend = "Lower population_size or the length."
        resources.require(4 * max(sizes), resources.free_bytes(self.devices), "One trial", mend)
        if problem.on_host:  # It gets 64-bit numbers, of which two copies show any change.
            needed = 8 * trials * max(sizes) * (problem.space.dtype != bool)
            resources.require(needed, resources.host_bytes(), "A Python function's input", mend)
        held = trials * (sum(sizes) + _TRIAL_BYTES * len(sizes))
        mend = "Lower trials or population_size, or split the sweep."
        resources.require(held, resources.host_bytes(), "This run", mend)

    def _check_schedules(self) -> None:
        found = {id(own[1]): own for algorithm in self.algorithms for own in schedules(algorithm)}
        last = self.last_generations.max()
        moments = np.linspace(0, 9999 if last == NEVER else last - 1, 10_000).astype(np.int32)
        for name, schedule, (low, high) in found.values():
            with warnings.catch_warnings(action="ignore"):  # The run's own trace gives those.
                traced = trace_guarded(f"the schedule for {name}", schedule, moments[0])
            values = np.asarray(_at_each(traced, moments))
            wrong = ~((values >= low - 1e-6) & (values <= high + 1e-6))  # Rounding may overshoot.
            if values.shape != moments.shape or wrong.any():
                at = wrong.reshape(len(moments), -1).any(1).argmax()
                raise InputError(
                    f"The schedule for {name} gives {values[at]} in generation {moments[at]}. "
                    f"It must give one number from {low:g} to {high:g}."
                )

    def _set_problems(self, problem: Problems, first: Problem) -> None:
        instances, which = all_instances(problem, self.keys, first)
        if len({own.length for own in instances}) > 1:
            raise InputError("The trials' problems must all have one length. Run the others apart.")
        self.problems: list[Problem] = []
        offsets: dict[tuple[object, ...], int] = {}
        by_cell = []
        for changes in map(sweeps.problem_changes, self.sweep.cells):
            if (same := (*changes, *map(id, changes.values()))) not in offsets:
                offsets[same] = len(self.problems)
                self.problems += [sweeps.vary_problem(own, changes) for own in instances]
            by_cell.append(offsets[same])
        self.problem_of = np.add.outer(by_cell, which).ravel()
        known = (p.known_as or digest(json.dumps(describe(p)).encode()) for p in self.problems)
        self.fingerprints = np.array(list(known), bytes)
        self._codes = [Fingerprint(problem=own) for own in self.problems]
        if len({(_kinds_in(p.space), checked_objectives(p.objectives)) for p in self.problems}) > 1:
            raise InputError("The problems differ in objectives or kind of genome. Run them apart.")
        if len({str(jax.tree.structure(context_of(own))) for own in self.problems}) > 1:
            raise InputError("The problems' contexts differ in their entries. Run them apart.")

    def settled(self) -> Json:
        """The settings, without the variables of the user's code that the run has changed."""
        return self.settings | ({"code": self._code.settled()} if self._code.first else {})

    def instances(self) -> np.ndarray:
        """str[cells * trials]: a digest of each trial's problem, with any code of the user's."""
        each = zip(self.fingerprints.astype(str), self._codes, strict=True)
        found = [folded(code.settled() | {"": own}) if code.first else own for own, code in each]
        return np.array(found)[self.problem_of]

    def _described(self, problem: Problems, first: Problem) -> Json:
        given, space, by_trial = self.given, self.problems[self.problem_of[0]].space, []
        if self.numbers[0]:  # The parts of a study should all describe trial 0, or say why not.
            first = instance(problem, np.asarray(random.fold_in(self.key, 0)))
            by_trial += ["problem"] * isinstance(problem, list | tuple)
            by_trial += ["genomes"] * are_by_trial(given.genomes, space)
        measures = {own.name: own.function for own in self.recording.measures}
        self._code = Fingerprint(
            algorithm=given.algorithm, problem=first, measure=measures, stop=given.stop
        )
        if_set = {
            "keep_best": self.recording.keep_best or None,
            "tolerance": self.rules.tolerance,
            "history": None if self.recording.history else False,
            "by_trial": by_trial or None,
            "stop": describe(given.stop),
            "code": self._code.first or None,
        }
        return {
            "algorithm": describe(given.algorithm),
            "problem": describe(first),
            "problem_per_trial": not isinstance(problem, Problem),
            "seed": int(self.key[0]) << 32 | int(self.key[1]),
            "trials": study.described_trials(self.numbers),
            "generations": self.rules.generations,
            "sweep": self.sweep.described(),
            "genomes": described(self.starts[space], space, 0),
            "record": sorted(set(given.record)),
            "measure": {
                own.name: describe(own.function) + f" on {own.axes}" * bool(own.axes)
                for own in self.recording.measures
            },
            "record_every": given.record_every,
            "target": self.rules.target if self.targets is None else "by trial",
            "stagnation": self.rules.stagnation,
            "max_evaluations": self.rules.max_evaluations,
        } | {name: value for name, value in if_set.items() if value is not None}


def _checked(given: SimpleNamespace) -> SimpleNamespace:
    """The arguments, once those that depend on no others are checked."""
    if not isinstance(algorithm := given.algorithm, Algorithm):
        raise InputError(f"Pass an algorithm first, such as jaxga.SGA(), not {algorithm!r}.")
    for name in ("init", "ask", "tell", "step"):
        if overrides(algorithm, Algorithm, name):
            raise InputError(
                f"{type(algorithm).__name__} overrides {name}, which run does not call. "
                "Override breed, start or first_population instead."
            )
    given.record_every = checks.whole("record_every", given.record_every)
    for name in ("batch_size", "callback_every"):
        if (value := getattr(given, name)) is not None:
            setattr(given, name, checks.whole(name, value))
    for name in ("time_limit", "checkpoint_every"):
        if (value := getattr(given, name)) is not None:
            setattr(given, name, checks.real(name, value, 0))
    if not isinstance(given.checkpoint, str | os.PathLike | None):
        raise InputError(f"checkpoint must be the path of a folder, not {given.checkpoint!r}.")
    for name in ("callback", "stop"):
        if (value := getattr(given, name)) is not None and not callable(value):
            raise InputError(f"{name} must be a function, not {value!r}.")
    if given.callback_every and given.callback is None:
        raise InputError("callback_every needs a function as callback=.")
    return given


@jit
def _at_each(schedule: Closure, generations: Values) -> Values:
    return jax.vmap(schedule)(generations)


def _kinds_in(space: Space) -> tuple[object, ...]:
    return tuple((name, part.dtype.kind, len(part.shape)) for name, part, _ in space.parts())
