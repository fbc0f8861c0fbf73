"""The trials that share a compiled program, and how many of them it takes at once."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import ClassVar, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxga import _memory
from jaxga._checks import InputError
from jaxga._digests import digest
from jaxga._engine import generation, sizing
from jaxga._engine.chunk import Chunk, Functions, Outputs, run_chunk
from jaxga._engine.describe import Json
from jaxga._engine.ending import Ending
from jaxga._engine.plan import INIT, NEVER, RESERVED, Plan
from jaxga._engine.progress import (
    Inputs,
    Limits,
    Progress,
    named_arrays,
    snapshots_due,
    with_room_for_extras,
)
from jaxga._engine.rows import RowFormat
from jaxga._engine.trial import Trial
from jaxga._fitness.encoding import RANK_WORDS
from jaxga._kernels import current_platform, for_platform, random
from jaxga._tracing import compiling, effort, internals, sharing
from jaxga._tracing.compiling import recall
from jaxga._tracing.programs import Closure
from jaxga.algorithms._protocol import empty_state
from jaxga.problems import Problem
from jaxga.typing import PyTree, Values

MOST_ROWS = 2048
_FEW_ROWS = 32
_AXES = ("trial", sharing.AXIS)
_BUFFER_BYTES = 2**22


class Group:
    """Trials that differ only in numbers. Making it traces them, and `program` compiles.

    Attributes:
        mesh: the devices. Those in one row hold the same trials, and share their evaluation.
        size: the trials in a batch, over all devices. `place` sets it.
        chunk: the shape of the program. `place` sets it.
        form: the format of a generation's record.
        blank: a trial's progress, with a shape in place of each array.
    """

    may_use_threads: ClassVar[bool] = True

    def __init__(self, plan: Plan, trials: list[Trial]) -> None:
        self.plan, self.trials, self.platform = plan, trials, current_platform()
        first = trials[0]
        algorithm = jax.tree.map(as_array, first.algorithm)
        empty = empty_state(first.problem.space, first.problem.objectives)
        with self.settings():
            self._first = recall(
                generation.first_progress,
                plan.recording,
                empty,
                algorithm,
                first.key,
                first.genomes,
            )
        self.blank: Progress = self._first.program.shapes()
        self._snapshot_bytes = 0
        self.trace()

    def trace(self) -> None:
        """Trace a generation, and tell each trial what that shows."""
        first, recording = self.trials[0], self.plan.recording
        first.limits, blank = self._limits(first, None), self._first.program.shapes()
        inputs = jax.tree.map(as_array, self.inputs(first))
        with self.settings():
            now, population = blank.state.generation, blank.state.population
            evaluation = recall(generation.evaluation, inputs.problem, inputs.key, now, population)
            key, fitness = evaluation.program.shapes()
            self.layout = layout = fitness.layout
            if layout.extras:
                blank = jax.eval_shape(lambda first: with_room_for_extras(first, layout), blank)
            breeding = recall(
                generation.breeding, recording, inputs.algorithm, inputs.limits, blank, key, fitness
            )
            snapshot = recall(generation.snapshot, recording, inputs, blank, blank, fitness)
        row, taken = breeding.program.shapes()[1], snapshot.program.shapes()
        self.blank, self.functions = blank, Functions(evaluation, breeding, snapshot)
        self.form: RowFormat = row.form
        self._row_bytes, self._snapshot_bytes = _memory.bytes_of(row), _memory.bytes_of(taken)
        self._check_report(self.form.unpack(np.zeros(row.words.shape, np.uint32)).info.report)

        target = self.plan.target
        threshold = None if target is None else layout.encodings[0].threshold(target)
        program = digest(*(f.fingerprint().encode() for f in (self._first, *self.functions)))
        for trial in self.trials:  # Only the structure of its progress counts, until it starts.
            trial.progress, trial.layout, trial.program = blank, layout, program
            trial.limits, trial.snapshots = self._limits(trial, threshold), tuple(taken)

    def expect(self, outputs: Json) -> None:
        """Hear from a checkpoint what the fitness gave besides its values: a `Layout.outputs`."""

    @contextlib.contextmanager
    def running(self, ending: Ending) -> Iterator[None]:
        """The context in which the trials advance. Any checkpoint has been restored."""
        yield

    def _limits(self, trial: Trial, target: np.ndarray | None) -> Limits:
        return Limits(
            target=np.zeros(RANK_WORDS, np.uint32) if target is None else target,
            has_target=np.array(target is not None),
            stagnation=np.array(self.plan.stagnation or NEVER, np.int32),
            generations=np.array(self.plan.last_generation(trial), np.int32),
            tolerance=None if self.plan.tolerance is None else np.array(self.plan.tolerance, "f4"),
        )

    def _check_report(self, report: dict[str, Array]) -> None:
        taken = *self.plan.axes, *self.plan.recording.measure_names
        for name in report:
            if RESERVED.fullmatch(name) or name in taken:
                raise InputError(
                    f"A reported value cannot be called {name!r} here. Choose another name."
                )

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """The context in which this group is traced, compiled and given its arrays."""
        with compiling.own_settings(), for_platform(self.platform):
            yield

    def problem_of(self, trial: Trial) -> Problem:
        """The problem that the program evaluates for this trial."""
        return trial.problem

    def inputs(self, trial: Trial) -> Inputs:
        """All about a trial that does not change."""
        return Inputs(trial.algorithm, trial.key, trial.limits, self.problem_of(trial))

    def first_progress(self, trial: Trial) -> Progress:
        """A trial before generation 0, on the host."""
        leaves = jax.tree.leaves((trial.algorithm, random.fold(trial.key, INIT), trial.genomes))
        with self.settings():
            progress = compiling.launch(self._first, list(map(as_array, leaves)), self._to_start)
        progress = jax.tree.map(np.asarray, progress)
        return with_room_for_extras(progress, self.layout) if self.layout.extras else progress

    def host_bytes(self) -> int:
        """What the host holds for these trials by the end. An early stop is taken on trust."""
        recording, first = self.plan.recording, self.trials[0]
        rows = 1 if self.plan.may_end_early else self.plan.generations
        snapshots = snapshots_due(0, rows, recording.every)
        history = rows * sizing.ROW_BYTES + 3 * snapshots * self._snapshot_bytes
        genomes = 1 + (first.algorithm.population_size if recording.keeps_population else 0)
        each = 2 * _memory.bytes_of(self.blank) + history + genomes * first.problem.length
        return len(self.trials) * each

    def place(
        self, devices: Sequence[jax.Device], trials: int, threads: int, batch_size: int | None
    ) -> None:
        """Choose the devices and the batch for this many trials."""
        rows = min(len(devices), trials, batch_size or trials)
        columns = len(devices) // rows
        if columns > 1 and (evaluation := self.shared_evaluation(columns)):
            self.functions = self.functions._replace(evaluation=evaluation)
        else:
            columns = 1
        self.devices = tuple(devices[: rows * columns])
        self.mesh = np.array(self.devices).reshape(rows, columns)
        problems = dict.fromkeys(map(self.problem_of, self.trials))
        leaves = zip(*map(jax.tree.leaves, problems), strict=True)
        self._differs = [any(not _same(x, same[0]) for x in same) for same in leaves]
        each = math.ceil(min(batch_size or trials, trials) / rows)
        if batch_size is None and self.platform == "cpu" and self.may_use_threads:
            first, data = self.trials[0], _memory.bytes_of(self.blank.state)
            if any(self._differs):
                data += _memory.bytes_of(first.problem)
            workers = threads * rows
            each = sizing.cpu_batch(trials, workers, data, first.algorithm.population_size)
        self.resize(each)

    def shared_evaluation(self, devices: int) -> Closure | None:
        """The evaluation for so many devices together, if the problem can be shared out."""
        inputs, state = jax.tree.map(as_array, self.inputs(self.trials[0])), self.blank.state
        arguments = inputs.problem, inputs.key, state.generation, state.population
        with self.settings(), warnings.catch_warnings(action="ignore"):  # `trace` gave those.
            found = recall(generation.evaluation, *arguments, axes=((sharing.AXIS, devices),))
        return found if "all_gather" in found.program.operations else None

    def resize(self, each: int) -> None:
        """Take this many trials on each device."""
        self.size = each * len(self.mesh)
        every, rows = self.plan.recording.every, max(self.most_rows(each), 1)
        most_slots = max(1, _BUFFER_BYTES // (self._snapshot_bytes or 1))
        slots = min(snapshots_due(0, rows, every), most_slots)
        of_problem = self.stacked_in_problem()
        others = len(jax.tree.leaves(self.inputs(self.trials[0]))) - len(of_problem)
        stacked = (True,) * others + of_problem
        rows, fixed = min(rows, slots * every), self.platform != "cpu"
        masked = fixed or each > 1 or (rows == 1 and self.size > 1)
        self.chunk = Chunk(rows, slots, every, stacked, fixed, masked)

    def stacked_in_problem(self) -> tuple[bool, ...]:
        """For each of the problem's arrays, whether each trial of a batch has its own."""
        return tuple(differs and self.size > 1 for differs in self._differs)

    def most_rows(self, each: int) -> int:
        """The most generations in a chunk. The clock is read only between chunks."""
        evaluation, breeding, _ = (function.program for function in self.functions)
        if evaluation.calls_back() or breeding.calls_back():
            return 1  # Python may take any time.
        rows = min(MOST_ROWS, _BUFFER_BYTES // (each * self._row_bytes))
        if self.platform != "cpu":
            return min(rows, _FEW_ROWS, 2**28 // (each * _memory.bytes_of(self.blank)))
        # A fitness with a loop of no fixed length may turn slow.
        return min(rows, _FEW_ROWS) if "while" in evaluation.operations else rows

    def sharding(self, *split: str | None) -> Sharding:
        """Where an array goes. "trial" marks the axis that is split between the devices."""
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(Mesh(self.mesh, _AXES), PartitionSpec(*split))

    def to_arrays(self, progress: Progress) -> list[Values]:
        """A batch's progress as the program takes it."""
        return jax.tree.leaves(progress)

    def from_arrays(self, arrays: list[Values]) -> Progress:
        """Undo `to_arrays`."""
        return jax.tree.unflatten(jax.tree.structure(self.blank), arrays)

    def for_host(self, after: Progress, outputs: Outputs) -> PyTree:
        """What the program returns beside the progress: arrays with the trials on axis 1."""
        return outputs

    def program(self) -> jax.stages.Compiled:
        """The chunk, from flat lists of arrays: constants, inputs, progress, and then a count."""
        programs = tuple(function.program for function in self.functions)
        places = tuple(named_arrays(self.blank))
        parts = type(self), programs, places, self.chunk, self.size, self.mesh.shape, self._to_run
        is_spread = len(self.devices) > 1 and any(program.calls_back() for program in programs)
        with self.settings(), internals.spreading_callbacks(is_spread):
            return compiling.compiled(cast(Hashable, parts), self.devices, self._lower)

    @functools.cached_property
    def _to_start(self) -> compiling.Options:
        return self._effort([self._first], 1)

    @functools.cached_property
    def _to_run(self) -> compiling.Options:
        if "while" in self.functions.evaluation.program.operations:  # Its work is unknown.
            return ()
        generations = min(self.plan.generations, self.plan.last_generation(self.trials[0]))
        return self._effort(self.functions, generations)

    def _effort(self, functions: Sequence[Closure], calls: int) -> compiling.Options:
        """The options for functions that each trial calls so many times."""
        if self.platform != "cpu":
            return ()
        programs = [function.program for function in functions]
        work = len(self.trials) * calls * sum(program.light_work for program in programs)
        return effort.options_for("".join(program.digest for program in programs), work)

    def _lower(self) -> jax.stages.Lowered:
        chunk = self.chunk
        arrays, functions = jax.tree.flatten(self.functions)
        leaves, inputs = jax.tree.flatten(self.inputs(self.trials[0]))

        def flat(arrays: PyTree, leaves: PyTree, progress: PyTree, count: jax.Array) -> PyTree:
            traced, given = (
                jax.tree.unflatten(functions, arrays),
                jax.tree.unflatten(inputs, leaves),
            )
            after, outputs = run_chunk(chunk, traced, given, self.from_arrays(progress), count)
            return self.to_arrays(after), self.for_host(after, outputs)

        def shape(array: Values, stacked: bool) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(array)
            if stacked:
                sizes, sharding = (self.size, *kind.shape), self.sharding("trial")
                return jax.ShapeDtypeStruct(sizes, kind.dtype, sharding=sharding)
            return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=self.sharding())

        function: Callable[..., PyTree] = flat
        if len(self.devices) > 1:
            split, whole = PartitionSpec("trial"), PartitionSpec()
            function = jax.shard_map(
                flat,
                mesh=Mesh(self.mesh, _AXES),
                in_specs=(whole, [split if own else whole for own in chunk.stacked], split, whole),
                out_specs=(split, PartitionSpec(None, "trial")),
                check_vma=False,
            )
        shapes = (
            [shape(array, False) for array in arrays],
            list(map(shape, map(as_array, leaves), chunk.stacked)),
            [shape(array, True) for array in jax.eval_shape(self.to_arrays, self.blank)],
            shape(np.zeros((), np.int32), False),
        )
        options = cpu_options(self._to_run) if self.devices[0].platform == "cpu" else {}
        donated = (2,) if chunk.fixed else ()
        jitted = jax.jit(function, donate_argnums=donated, compiler_options=options)
        return jitted.lower(*shapes)


def cpu_options(light: compiling.Options = ()) -> dict[str, int | str]:
    """Wide vectors, and a program that keeps to one core, as each core has its own batch."""
    options: dict[str, int | str] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_copy_insertion_use_region_analysis": True,  # It saves a copy of the population.
        "xla_cpu_parallel_codegen_split_count": _memory.cores(),
        # The second pass gives some loops to another code generator, which rounds otherwise.
        # So does the third, which merges repeats early if there are several devices.
        "xla_disable_hlo_passes": (
            "cpu-parallel-task-assigner,small-while-loop-hoisting,spmd-cleanup"
        ),
    }
    return compiling.known_options(tuple((options | dict(light)).items()))


def as_array(leaf: PyTree) -> Values:
    """A setting as an array."""
    if isinstance(leaf, int) and abs(leaf) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        raise InputError(
            f"The setting {leaf:,} is beyond JAX's integers. Make it a float, or static."
        )
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _same(first: Array, second: Array) -> bool:
    return first is second or np.array_equal(first, second)
