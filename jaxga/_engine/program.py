"""A group's start and chunk, compiled for one size of batch on its devices."""

import dataclasses
import functools
import math
import weakref
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxga._common import resources
from jaxga._engine import sizing
from jaxga._engine.chunk import Chunk, Outputs, Start
from jaxga._engine.group import Column, Group
from jaxga._engine.traced import Traced
from jaxga._tracing import compiling, fast_compile
from jaxga._tracing.compiling import Compilation
from jaxga._tracing.programs import Closure
from jaxga._tracing.sharding import AXIS
from jaxga.problems._problem import precision_for
from jaxga.typing import PyTree, Values

_WHOLE, _SPLIT, _BY_ROW = PartitionSpec(), PartitionSpec("trial"), PartitionSpec(None, "trial")


class Inputs:
    """What some functions get for a batch, in a flat tuple for each function and each argument.

    Args:
        mesh: the devices. Those in one row hold the same trials, and share their evaluation.
        each: the trials in each row.
        arguments: trees with a `Column` for each array.
    """

    def __init__(
        self,
        group: Group,
        mesh: np.ndarray,
        each: int,
        functions: Sequence[Closure],
        arguments: PyTree,
    ) -> None:
        self.group, self.mesh, self.size = group, Mesh(mesh, ("trial", AXIS)), each * len(mesh)
        self.programs = tuple(function.program for function in functions)
        parts = [*(list(map(Column, function.arrays)) for function in functions), *arguments]
        self._columns = tuple(tuple(jax.tree.leaves(part)) for part in parts)
        # A single trial takes its own inputs as shared ones, so that one program serves for both.
        may_stack = self.size > 1 or group.problem.on_host
        self._stacked = jax.tree.map(lambda c: may_stack and c.rows is not None, self._columns)
        self._shared: dict[Column, Values] = {}

    def of(self, members: np.ndarray) -> PyTree:
        """The arrays of `size` trials, on the devices."""

        def own(column: Column, stacked: bool) -> Values:
            if column.rows is not None:
                return self.put(column.take(members if stacked else members[0]), stacked)
            if column not in self._shared:
                self._shared[column] = self._device_put(column.values, False)
            return self._shared[column]

        return jax.tree.map(own, self._columns, self._stacked)

    def put(self, arrays: PyTree, stacked: bool) -> PyTree:
        """Give the devices some arrays: whole, or split along a first axis over the trials."""
        if self.mesh.size == 1 and self.group.plan.platform == "cpu":
            return arrays  # A CPU's call takes them in much sooner than `device_put` does.
        return self._device_put(arrays, stacked)

    def _device_put(self, arrays: PyTree, stacked: bool) -> PyTree:
        sharding = self.sharding(stacked)
        if not sharding.is_fully_addressable:  # Every host has the same arrays.
            arrays = jax.device_get(arrays)
        with self.group.settings():
            return jax.device_put(arrays, sharding)

    def sharding(self, stacked: bool) -> Sharding:
        """Where `put` puts them."""
        if self.mesh.size == 1:
            return jax.sharding.make_single_device_sharding(self.mesh.devices.item())
        return NamedSharding(self.mesh, _SPLIT if stacked else _WHOLE)

    def compilation(self, function: Start | Chunk, calls: int, carry: PyTree = None) -> Compilation:
        """Lower the function. A run makes about so many calls of the programs for one trial."""

        def shape(array: Values, stacked: bool) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(array)
            sizes = (self.size, *kind.shape) if stacked else kind.shape
            return jax.ShapeDtypeStruct(sizes, kind.dtype, sharding=self.sharding(stacked))

        with self.group.settings():
            shapes = [
                jax.tree.map(lambda c, own: shape(c.take(0), own), self._columns, self._stacked)
            ]
            if carry is not None:
                shapes += [tuple(shape(array, True) for array in jax.tree.leaves(carry))]
                shapes += [shape(np.zeros(2, np.int32), False)]
            on_mesh = _OnMesh(function, self._stacked, self.mesh)
            donated = (1,) * (carry is not None and self.group.is_pipelined)
            return compiling.compilation(on_mesh, tuple(shapes), self._options(calls), donated)

    def _options(self, calls: int) -> compiling.Options:
        if self.mesh.devices.flat[0].platform != "cpu":
            return ()
        primitives = set[str]().union(*(program.primitives for program in self.programs))
        options = cpu_options("fft" in primitives)
        if self.group.plan.platform != "cpu" or "while" in self.programs[0].primitives:
            return options  # The work of such a loop is unknown.
        work = calls * sum(program.fast_compile_work for program in self.programs)
        fast = fast_compile.options_for("".join(program.digest for program in self.programs), work)
        return tuple((dict(options) | dict(fast)).items())


def cpu_options(has_fft: bool = False) -> compiling.Options:
    """Wide vectors, and a program that keeps to one core, as each core has its own batch."""
    # The second pass gives some loops to another code generator, which rounds otherwise. So does
    # the third, which merges repeats early if there are several devices.
    passes = "cpu-parallel-task-assigner,small-while-loop-hoisting,spmd-cleanup"
    return (
        ("xla_disable_hlo_passes", passes),
        ("xla_cpu_prefer_vector_width", 512),
        ("xla_cpu_scheduler_type", "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"),
        ("xla_cpu_copy_insertion_use_region_analysis", True),  # It saves a copy of the population.
        ("xla_cpu_parallel_codegen_split_count", resources.cores()),
        ("xla_cpu_multi_thread_eigen", not has_fft),  # It would wait for threads that are all busy.
    )


@dataclass(frozen=True)
class _OnMesh:
    """Each row of the mesh calls the function for its own trials."""

    function: Start | Chunk
    stacked: PyTree
    mesh: Mesh

    def __call__(self, *args: PyTree) -> PyTree:
        function = functools.partial(self.function, self.stacked)
        if self.mesh.size == 1:
            return function(*args)
        inputs = jax.tree.map(lambda is_own: _SPLIT if is_own else _WHOLE, self.stacked)
        given = (inputs, _SPLIT, _WHOLE)[: len(args)]
        outputs: PyTree = Outputs
        found = (_SPLIT, outputs(_SPLIT, _BY_ROW, _SPLIT, _BY_ROW)) if args[1:] else _SPLIT
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=given, out_specs=found, check_vma=False
        )(*args)


class BatchProgram:
    """Starts and advances batches of `each` trials on each row of some devices.

    Attributes:
        size: the trials in a batch, over all devices.
        chunk: the usual form of its chunk.
    """

    def __init__(self, traced: Traced, devices: Sequence[jax.Device], rows: int, each: int) -> None:
        self.traced, self.devices, self.rows, self.each = traced, devices, rows, each
        group, (evaluation, *others) = traced.group, traced.functions
        shared = traced.shared_evaluation(columns := len(devices) // rows)
        mesh = np.array(devices[: rows * columns if shared else rows]).reshape(rows, -1)
        self._starts = Inputs(group, mesh, each, [traced.start], group.starts)
        self.inputs = Inputs(group, mesh, each, [shared or evaluation, *others], traced.inputs)
        self.size, length = self.inputs.size, sizing.chunk_length(traced, each)
        fixed = group.is_pipelined or length == 1
        masked = group.plan.can_stop and (self.size > 1 or group.is_pipelined)
        self.chunk = Chunk(self.inputs.programs, each, length, traced.form.every, fixed, masked)
        self._start = Start(traced.start.program, each)
        # Only `compiling` holds them, since a process has room for only so many.
        self._known = weakref.WeakValueDictionary[Start | Chunk, Compilation]()

    @classmethod
    def of(
        cls, traced: Traced, trials: int, devices: Sequence[jax.Device], threads: int
    ) -> "BatchProgram":
        """With the size of batch that suits so many trials, whatever memory that needs."""
        plan, devices = traced.group.plan, devices[:1] if traced.needs_one_device else devices
        spans_hosts = devices[-1].process_index != devices[0].process_index
        size = 1 if spans_hosts else min(plan.given.batch_size or trials, trials)
        each = math.ceil(size / (rows := min(len(devices), size)))
        if plan.platform == "cpu" and not (plan.given.batch_size or traced.scores or spans_hosts):
            each = sizing.cpu_batch(traced, trials, threads * rows)
        return cls(traced, devices, rows, each)

    def fitted(self, starts: bool) -> "tuple[BatchProgram, float]":
        """This program or a smaller one, which fits the devices, and how many times it fits."""
        room = resources.free_bytes(self.inputs.mesh.local_devices)
        try:
            needed = max(1, *(sizing.planned_bytes(own()) for own in self.compilations(starts)))
        except Exception as error:  # An accelerator's compiler tries the program out.
            if not sizing.is_out_of_memory(error) or room == math.inf:
                raise
            needed = int(2 * room)
        if needed <= room:
            return self, room / needed
        if self.each == 1:
            resources.require(needed, room, "One trial", "Lower population_size or the length.")
        if self.traced.group.plan.given.batch_size:
            resources.require(needed, room, "A batch", "Lower batch_size.")
        each = resources.equal_parts(self.each, int(self.each * room / needed))
        return BatchProgram(self.traced, self.devices, self.rows, each).fitted(starts)

    def _compilation(self, function: Start | Chunk) -> Compilation:
        group, found = self.traced.group, self._known.get(function)
        if found is None and isinstance(function, Start):
            found = self._known[function] = self._starts.compilation(function, len(group))
        elif found is None:
            calls, blank = int(group.last_generations.sum()), self.traced.blank
            found = self._known[function] = self.inputs.compilation(function, calls, blank)
        return found

    def compilations(self, starts: bool) -> Iterator[Compilation]:
        """Those of the usual chunk, and of the start if that is needed."""
        yield self._compilation(self.chunk)
        if starts:
            yield self._compilation(self._start)

    def start(self, members: np.ndarray) -> list[Array]:
        """The first carry of `size` trials."""
        with precision_for(self.traced.group.problem):
            return self._compilation(self._start)()(self._starts.of(members))

    def count(self, start: int, end: int) -> int:
        """The generations of the next chunk. It starts at a snapshot, or ends by the next one."""
        return min(end - start, self.chunk.rows, -start % self.chunk.every or self.chunk.rows)

    def advance(
        self, inputs: PyTree, carry: PyTree, start: int, count: int
    ) -> tuple[PyTree, Outputs]:
        """Launch a chunk. An accelerator compiles a second form for one that is not full."""
        chunk = self.chunk
        if chunk.fixed and count < chunk.rows:
            chunk = dataclasses.replace(chunk, fixed=False)
        span = self.inputs.put(np.array([start % chunk.every, count], np.int32), False)
        with precision_for(self.traced.group.problem):
            return self._compilation(chunk)()(inputs, tuple(carry), span)
