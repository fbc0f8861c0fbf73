"""One of a group's trials, traced, and what that shows of the arrays that a run must keep."""

import functools
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxga._common.checks import InputError
from jaxga._common.names import NEVER
from jaxga._engine import trial
from jaxga._engine.carry import Carry, Limits, named_arrays, rewrapped, with_extras
from jaxga._engine.convergence import Tolerance
from jaxga._engine.genomes import fingerprints
from jaxga._engine.group import Group, columns, take
from jaxga._engine.limits import StopRules
from jaxga._engine.record import Record
from jaxga._engine.recording import Recording, context_fields, entry_field, snapshot
from jaxga._fitness.encoding import RANK_WORDS
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga._results.names import check_names
from jaxga._results.trials import Field, Form, Trials
from jaxga._results.variables import at_least_float32
from jaxga._tracing import sharding
from jaxga._tracing.compiling import cached_trace
from jaxga._tracing.programs import Closure
from jaxga._tracing.schedules import at_generation
from jaxga.algorithms._kept_fitness import fitness_in
from jaxga.algorithms._protocol import Algorithm, report_of
from jaxga.algorithms._state import State, empty_state
from jaxga.typing import PyTree

Scores = Callable[[dict[int, int], Carry, Layout, int], np.ndarray]
"""See `HostFitness.scores`."""


def trace_start(group: Group) -> Closure:
    """`trial.start` for one of the group's trials."""
    empty = empty_state(group.problem.space, group.problem.objectives, group.plan.recording.names)
    with group.settings():
        return cached_trace(trial.start, group.plan.recording, empty, *take(group.starts, 0))


class Traced:
    """A group's functions. Making it traces them, and compiles nothing.

    Args:
        stand_in: for a Python fitness, the problem that the program evaluates in its place.
        scores: what gives that problem its data, before each generation.

    Attributes:
        functions: the evaluation, the breeding and the snapshot.
        inputs: the algorithms, keys, limits, problems that change, and problems, with a `Column`
            for each array.
        layout: what the columns of their fitness mean.
        blank: a trial's carry, with a shape in place of each array, and `tree` its structure.
        is_start_complete: whether the first carry has all of that. It cannot know the fitness.
        record: the shape of a generation's `Record`, or None if the run keeps no history.
        snapshots: the shape of each array in a snapshot.
        form: what the arrays mean for the results.
    """

    def __init__(self, group: Group, stand_in: PyTree = None, scores: Scores | None = None) -> None:
        self.group, self.scores, self.start, plan = group, scores, trace_start(group), group.plan
        problems = stand_in or columns(plan.problems, plan.problem_of[group.places])
        algorithm, key, problem = take((group.algorithms, group.keys, problems), 0)
        blank: Carry = self.start.program.shapes()
        state = blank.state
        self._to_evaluate = (
            problem,
            key,
            state.generation,
            state.population,
            state.context,
            blank.active,
        )
        with group.settings():
            evaluation = cached_trace(trial.evaluation, *self._to_evaluate)
            key, fitness, context = evaluation.program.shapes()
            self.layout: Layout = fitness.layout
            _check_precision(plan.platform, self.layout)
            completing = plan.recording, algorithm, blank, fitness
            blank, state = cached_trace(_carry_and_state, *completing).program.shapes()
            limits = self._limits(has_budget=blank.active is not None)
            changing = problems if group.problem.changes else None
            arguments = algorithm, *take((limits, changing), 0), blank, key, fitness, context
            breeding = cached_trace(trial.breeding, plan.recording, *arguments)
            taking = cached_trace(
                snapshot, plan.recording, algorithm, problem, blank, blank, fitness
            )
        self.blank, final = blank, self._final_fields(blank, state)
        if changing and "stagnation" in plan.limits and not fitness_in(state.memory):
            raise InputError(
                f"{type(algorithm).__name__} keeps no genome to beat as the context changes, so it "
                "cannot stagnate. Stop it by generations, a target or a tolerance."
            )
        has_all = len(named_arrays(blank)) == len(named_arrays(self.start.program.shapes()))
        self.is_start_complete = has_all and not self.layout.extras
        self.functions = evaluation, breeding, taking
        self.tree: PyTree = jax.tree.structure(blank)
        self.inputs = group.algorithms, group.keys, limits, changing, problems
        self.record: Record | None = breeding.program.shapes()[1]
        self.snapshots: dict[Field, jax.ShapeDtypeStruct] = taking.program.shapes()
        size, every = algorithm.population_size, plan.given.record_every if self.snapshots else 1
        self.form = Form(state.space, self.layout, size, every, [*self.snapshots], final)
        chosen = [own.name for own in plan.recording.measures] + [*algorithm.in_results]
        report = self.record.form.unpack(self._no_records())[0].report if self.record else None
        chosen += report or blank.report or ()
        swept = plan.sweep.axes | plan.sweep.values
        check_names(self.trials(np.arange(0)), chosen, swept, algorithm.coordinates, state.names)

    def _limits(self, has_budget: bool) -> PyTree:
        """The `Limits` of all trials, with a `Column` for each array."""

        @functools.cache
        def of(rules: StopRules) -> Limits:
            goal = (
                None if rules.target is None else self.layout.encodings[0].threshold(rules.target)
            )
            return Limits(
                target=np.zeros(RANK_WORDS, np.uint32) if goal is None else goal,
                has_target=np.array(goal is not None),
                stagnation=np.array(rules.stagnation or NEVER, np.int32),
                tolerance=None if rules.tolerance is None else Tolerance.of(rules.tolerance),
                evaluations=rules.budget_words() if has_budget else None,
            )

        plan, cells, numbers = self.group.plan, self.group.cells, self.group.numbers
        if plan.targets is None:
            used, which = np.unique(cells, return_inverse=True)
            return columns([of(plan.rules_of[cell]) for cell in used], which)
        pairs = zip(cells.tolist(), plan.targets[numbers].tolist(), strict=True)
        each = [of(plan.rules_of[cell]._replace(target=target)) for cell, target in pairs]
        return columns(each, np.arange(len(each)))

    def _final_fields(self, blank: Carry, state: State) -> list[Field]:
        algorithm, names = self.group.algorithm, {id(a): n for n, a in named_arrays(blank).items()}
        arrays = context_fields(blank, state)
        swept = self.group.plan.sweep.values
        arrays |= {
            Field("current_" * (n in swept) + n, ""): a for n, a in (blank.report or {}).items()
        }
        for name in algorithm.in_results:
            field = entry_field(algorithm, name, state.memory[name])
            arrays[field] = jax.tree.leaves(blank.state.memory[name])[0]
        return [field._replace(source=names[id(array)]) for field, array in arrays.items()]

    def _no_records(self) -> np.ndarray:
        return np.zeros((0, 0, self.record.form.width if self.record else 0), np.uint32)

    def trials(self, members: np.ndarray) -> Trials:
        """Room on the host for some of the group's trials, none of which has begun."""
        group, plan, count = self.group, self.group.plan, len(members)
        cells, numbers = group.cells[members], group.numbers[members]
        labels = {"cell": cells, "trial": plan.numbers[numbers]}
        labels["instance"] = plan.fingerprints[plan.problem_of[group.places[members]]]
        if plan.targets is not None:
            labels["target"] = plan.targets[numbers]
        if plan.given.checkpoint is not None:
            space = group.problem.space
            labels["genomes"] = fingerprints(plan.starts[space], space, len(plan.numbers))[numbers]
        carry = {
            n: np.zeros((count, *a.shape), a.dtype) for n, a in named_arrays(self.blank).items()
        }
        history = self.record.curves(self._no_records()) if self.record else {}
        for field, own in self.snapshots.items():
            history[field.source] = at_least_float32(np.zeros((0, 0, *own.shape), own.dtype))
        history = {n: np.zeros((count, *own.shape[1:]), own.dtype) for n, own in history.items()}
        ends = plan.last_generations[cells], plan.ends_by_budget[cells]
        return Trials(self.form, labels, *ends, carry, history)

    @property
    def needs_one_device(self) -> bool:
        """Before JAX 0.12, XLA aborts the process if it partitions a program that calls Python."""
        calls_back = any(own.program.calls_back() for own in (self.start, *self.functions))
        return calls_back and jax.__version_info__ < (0, 12)

    def shared_evaluation(self, devices: int) -> Closure | None:
        """The evaluation for so many devices together, if the problem can be shared out."""
        if devices == 1 or self.needs_one_device:
            return None
        axes = ((sharding.AXIS, devices),)
        with self.group.settings(), warnings.catch_warnings(action="ignore"):  # Those were given.
            found = cached_trace(trial.evaluation, *self._to_evaluate, axes=axes)
        return found if "all_gather" in found.program.primitives else None


def _carry_and_state(
    recording: Recording, algorithm: Algorithm, first: Carry, fitness: Fitness
) -> tuple[Carry, State]:
    """The first carry with all that the later ones have, and its state as `breed` sees it."""
    carry = with_extras(first, fitness.layout) if fitness.layout.extras else first
    state = rewrapped(carry.state, fitness.layout)
    if not recording.history:
        report = report_of(at_generation(algorithm, state.generation), state)
        numbers = {name: own for name, own in report.items() if not own.ndim}
        numbers |= {} if carry.active is None else {"active": carry.active + 0}
        carry = carry._replace(report=numbers or None)
    return carry, state


def _check_precision(platform: str, layout: Layout) -> None:
    is_wide = jax.config.values["jax_enable_x64"]
    if platform == "tpu" and is_wide and any(own.dtype == np.float64 for own in layout.encodings):
        raise InputError(
            "A TPU only imitates float64, and its compiler fails on a fitness of that type. "
            'Use float32 without jax_enable_x64, or pass device="cpu".'
        )
