"""The trials that share a compiled program, and how many of them it takes at once."""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxga import _memory
from jaxga._checks import InputError
from jaxga._digests import digest
from jaxga._engine.chunk import Chunk, run_chunk
from jaxga._engine.generation import first_progress, generation, snapshot
from jaxga._engine.plan import INIT, NEVER, RESERVED, Plan
from jaxga._engine.progress import Inputs, Limits, Progress, Scored, snapshots_due
from jaxga._engine.rows import RowFormat, as_row, quick_row
from jaxga._engine.trial import Trial
from jaxga._fitness.encoding import RANK_WORDS
from jaxga._kernels import current_platform, for_platform, random
from jaxga._tracing import compiling
from jaxga._tracing.node import PyTree, Values, is_ours, replace
from jaxga.problems._function import FunctionProblem
from jaxga.problems._host import HostProblem

MOST_ROWS = 2048
_FEW_ROWS = 32
_BUFFER_BYTES = 2**22


def groups_of(plan: Plan) -> list["Loop"]:
    """Sort trials by the program that they need."""

    @functools.cache
    def structure(node: PyTree) -> Hashable:
        if isinstance(node, HostProblem):
            return node.space, node.minimise, len(node.functions)
        leaves, tree = jax.tree.flatten(node)
        return tree, tuple((np.shape(x), str(getattr(x, "dtype", type(x)))) for x in leaves)

    members: dict[Hashable, list[Trial]] = {}
    for trial in plan.trials:
        members.setdefault((structure(trial.algorithm), structure(trial.problem)), []).append(trial)
    loops = [Loop(plan, trials) for trials in members.values()]
    if len({tuple(e.minimise for e in loop.trials[0].fitness.encodings) for loop in loops}) > 1:
        raise InputError("Some problems are minimised and some not. Run them apart.")
    return loops


class Loop:
    """Trials that differ only in numbers. Making it traces them, and `program` compiles.

    Attributes:
        size: the trials in a batch, over all devices. `place` sets it.
        chunk: the shape of the program. `place` sets it.
        form: the format of a generation's record.
    """

    def __init__(self, plan: Plan, trials: list[Trial]) -> None:
        self.plan, self.trials, first = plan, trials, trials[0]
        self.platform, self.on_host = current_platform(), first.problem.on_host
        self.problem = first.problem
        if isinstance(first.problem, HostProblem):
            zeros = first.problem.blank(first.algorithm.population_size)
            self.problem = Scored(first.problem.space, quick_row(zeros), RowFormat.of(zeros))

        first.limits = self._limits(first, None)
        inputs, recording = jax.tree.map(as_array, self.inputs(first)), plan.recording
        with self.settings():
            trace = functools.partial(compiling.traced, afresh=True)
            self._first = trace(
                first_progress,
                recording,
                first.problem.space,
                inputs.algorithm,
                first.key,
                first.genomes,
            )
            self.blank: Progress = self._first.program.shapes()
            step = trace(generation, recording, inputs, self.blank)
            _, row, fitness = step.program.shapes()
            self.functions = (
                step,
                trace(snapshot, recording, inputs, self.blank, self.blank, fitness),
            )
        self.form: RowFormat = row.form
        self._check_report(self.form.unpack(np.zeros(row.words.shape, np.uint32)).info.report)

        target = None if plan.target is None else fitness.encodings[0].threshold(plan.target)
        taken = self.functions[1].program.shapes()
        program = digest(*(f.fingerprint().encode() for f in (self._first, *self.functions)))
        for trial in trials:  # Only the structure of its progress counts, until a trial starts.
            trial.progress, trial.fitness, trial.program = self.blank, fitness, program
            trial.limits, trial.snapshots = self._limits(trial, target), tuple(taken)
        self._row_bytes = _memory.bytes_of(row)
        self._snapshot_bytes = _memory.bytes_of(taken)

    def _limits(self, trial: Trial, target: np.ndarray | None) -> Limits:
        return Limits(
            target=np.zeros(RANK_WORDS, np.uint32) if target is None else target,
            has_target=np.bool_(target is not None),
            stagnation=np.int32(self.plan.stagnation or NEVER),
            generations=np.int32(self.plan.last_generation(trial)),
        )

    def _check_report(self, report: dict[str, Values]) -> None:
        for name in report.keys() - {"clamped_loci"}:
            if RESERVED.fullmatch(name) or name in (
                *self.plan.axes,
                *self.plan.recording.measure_names,
            ):
                raise InputError(
                    f"A reported value cannot be called {name!r} here. Choose another name."
                )

    @contextlib.contextmanager
    def settings(self) -> Iterator[None]:
        """The context in which this loop is traced, compiled and given its arrays."""
        with compiling.own_settings(), for_platform(self.platform):
            yield

    def inputs(self, trial: Trial) -> Inputs:
        """A trial's inputs. A host problem's fitness comes last, and is blank."""
        return Inputs(
            trial.algorithm,
            trial.key,
            trial.limits,
            self.problem if self.on_host else trial.problem,
        )

    def first_progress(self, trial: Trial) -> Progress:
        """A trial before generation 0, on the host."""
        leaves = jax.tree.leaves((trial.algorithm, random.fold(trial.key, INIT), trial.genomes))
        return jax.tree.map(np.asarray, compiling.launch(self._first, list(map(as_array, leaves))))

    def host_bytes(self) -> int:
        """What the host holds for these trials by the end. An early stop is taken on trust."""
        recording, first = self.plan.recording, self.trials[0]
        rows = 1 if self.plan.may_end_early else self.plan.generations
        history = (
            rows * _memory.ROW_BYTES
            + 3 * snapshots_due(0, rows, recording.every) * self._snapshot_bytes
        )
        unpacked = 1 + recording.keeps_population * first.algorithm.population_size
        return len(self.trials) * (
            2 * _memory.bytes_of(self.blank) + history + unpacked * first.problem.length
        )

    def place(
        self, devices: Sequence[jax.Device], trials: int, threads: int, batch_size: int | None
    ) -> None:
        """Choose the devices and the batch for this many trials."""
        self.devices = tuple(devices[: min(trials, batch_size or trials)])
        problems = [self.problem] if self.on_host else dict.fromkeys(t.problem for t in self.trials)
        columns = zip(*map(jax.tree.leaves, problems), strict=True)
        self._own = [
            self.on_host or any(not _same(x, column[0]) for x in column) for column in columns
        ]
        each = math.ceil(min(batch_size or trials, trials) / len(self.devices))
        if batch_size is None and self.platform == "cpu" and not self.on_host:
            data = _memory.bytes_of(self.blank.state) + any(self._own) * _memory.bytes_of(
                self.problem
            )
            each = _memory.cpu_batch(
                trials, threads * len(self.devices), data, self.trials[0].algorithm.population_size
            )
        self.resize(each)

    def resize(self, each: int) -> None:
        """Take this many trials on each device."""
        self.size = each * len(self.devices)
        every = self.plan.recording.every
        fixed = self.platform != "cpu"
        rows = min(MOST_ROWS, _BUFFER_BYTES // (each * self._row_bytes))
        first = self.trials[0]
        if self.functions[0].program.operations() & {"pure_callback", "io_callback"}:
            rows = 1  # Python may take any time, and the clock is read between chunks.
        elif fixed:
            rows = min(rows, _FEW_ROWS, 2**28 // (each * _memory.bytes_of(self.blank)))
        elif self._fitness_loops():
            rows = min(rows, _FEW_ROWS)
        rows = 1 if self.on_host else max(rows, 1)
        slots = min(
            snapshots_due(0, rows, every), max(1, _BUFFER_BYTES // (self._snapshot_bytes or 1))
        )
        rows = min(rows, slots * every)
        others = len(jax.tree.leaves(self.inputs(first))) - len(self._own)
        stacked = (
            *[True] * others,
            *(own and (self.size > 1 or self.on_host) for own in self._own),
        )
        self.chunk = Chunk(rows, slots, every, stacked, fixed)

    def _fitness_loops(self) -> bool:
        """Whether the user's fitness has a loop of no fixed length, which may turn slow."""
        if isinstance(self.problem, FunctionProblem) and self.problem.function:
            return "while" in self.problem.function.program.operations()
        return not is_ours(type(self.problem))

    def sharding(self, *split: str | None) -> Sharding:
        """Where an array goes. "trial" marks the axis that is split between the devices."""
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(Mesh(np.array(self.devices), ("trial",)), PartitionSpec(*split))

    def to_arrays(self, progress: Progress) -> list[Values]:
        """A batch's progress as the program takes it.

        Each array of a call costs microseconds, and a Python fitness needs a call in each
        generation. So then there are two: the populations, and a row with all the rest.
        """
        if not self.on_host:
            return jax.tree.leaves(progress)
        state = progress.state
        rest = progress._replace(state=replace(state, population=None))
        return [state.population, as_row(rest, progress.stop.shape)]

    def from_arrays(self, arrays: list[Values]) -> Progress:
        """Undo `to_arrays`."""
        if not self.on_host:
            return jax.tree.unflatten(jax.tree.structure(self.blank), arrays)
        blank = self.blank._replace(state=replace(self.blank.state, population=None))
        rest = RowFormat.of(blank).unpack(arrays[1])
        return rest._replace(state=replace(rest.state, population=arrays[0]))

    def program(self) -> jax.stages.Compiled:
        """The chunk, from flat lists of arrays: constants, inputs, progress, and then a count."""
        programs = tuple(function.program for function in self.functions)
        with self.settings():
            key = programs, self.chunk, self.size, self.devices, compiling.settings()
            return compiling.COMPILED.get(key, self._compile)

    def _compile(self) -> jax.stages.Compiled:
        chunk, mesh = self.chunk, Mesh(np.array(self.devices), ("trial",))
        arrays, functions = jax.tree.flatten(self.functions)

        def flat(arrays: PyTree, inputs: PyTree, progress: PyTree, count: Values) -> PyTree:
            traced = jax.tree.unflatten(functions, arrays)
            after, outputs = run_chunk(chunk, traced, inputs, self.from_arrays(progress), count)
            return self.to_arrays(after), outputs

        def shape(array: Values, stacked: bool) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(array)
            sharding = self.sharding(*["trial"] * stacked)
            return jax.ShapeDtypeStruct(
                (self.size,) * stacked + kind.shape, kind.dtype, sharding=sharding
            )

        function: Callable[..., PyTree] = flat
        if len(self.devices) > 1:
            split, whole = PartitionSpec("trial"), PartitionSpec()
            specs = whole, [split if own else whole for own in chunk.stacked], split, whole
            function = jax.shard_map(
                flat,
                mesh=mesh,
                in_specs=specs,
                out_specs=(split, PartitionSpec(None, "trial")),
                check_vma=False,
            )
        inputs = map(as_array, jax.tree.leaves(self.inputs(self.trials[0])))
        shapes = (
            [shape(a, False) for a in arrays],
            list(map(shape, inputs, chunk.stacked)),
            [shape(x, True) for x in jax.eval_shape(self.to_arrays, self.blank)],
        )
        options = cpu_options() if self.devices[0].platform == "cpu" else {}
        jitted = jax.jit(function, donate_argnums=(2,) * chunk.fixed, compiler_options=options)
        return jitted.lower(*shapes, shape(np.int32(0), False)).compile()


def planned_bytes(program: jax.stages.Compiled) -> int:
    """What a program needs on each device, by its compiler's own account."""
    found: PyTree = program.memory_analysis()
    if found is None:
        return 0
    held = (
        found.argument_size_in_bytes + found.temp_size_in_bytes + found.generated_code_size_in_bytes
    )
    # The host may still be reading one chunk's outputs while the next writes its own.
    return held + 2 * (found.output_size_in_bytes - found.alias_size_in_bytes)


@functools.cache
def cpu_options() -> dict[str, int | str]:
    """Wide vectors, and a program that keeps to one core, as each core has its own batch."""
    options: dict[str, int | str] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_parallel_codegen_split_count": _memory.cores(),
        # The second pass gives some loops to another code generator, which rounds otherwise.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting",
    }
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # A later XLA may not know them.
        jax.jit(lambda: (), compiler_options=options).lower().compile()
        return options
    return {}


def as_array(leaf: Values) -> Values:
    if isinstance(leaf, int) and abs(leaf) > np.iinfo(jax.dtypes.canonicalize_dtype(int)).max:
        raise InputError(
            f"The setting {leaf:,} is beyond JAX's integers. Make it a float, or static."
        )
    return leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)


def _same(first: Values, second: Values) -> bool:
    return first is second or np.array_equal(first, second)
