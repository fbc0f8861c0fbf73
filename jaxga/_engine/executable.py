"""A group's chunk, compiled for one size of batch on its devices."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from jaxga._engine import improvements, sizing
from jaxga._engine.chunk import Chunk, Functions, over_trials, run_chunk
from jaxga._engine.options import options_on
from jaxga._engine.progress import Inputs, Progress, named_arrays
from jaxga._engine.rows import RowFormat, pack_row
from jaxga._engine.traced import Traced
from jaxga._tracing import compiling
from jaxga._tracing.sharding import AXIS
from jaxga.typing import PyTree, Values

_AXES = ("trial", AXIS)


class Outputs(NamedTuple):
    """What a chunk gives the host. Each array's first axis is over the trials.

    Attributes:
        status: int32[trials, 3], the generation, the stop reason and the number of improvements.
        records: uint32[trials, rows, width], each generation's `Info`. None without a history.
        entries: the improvements, and `overflow` the rest of them. See `improvements.Found`.
        snapshots: arrays of [trials, slots, ...].
    """

    status: Values
    records: Values | None
    entries: Values | None
    overflow: Values | None
    snapshots: dict[str, Values]


class Executable:
    """The program that advances a batch, and the form in which it takes its arrays.

    Args:
        mesh: the devices. Those in one row hold the same trials, and share their evaluation.
        each: the trials in each row.

    Attributes:
        size: the trials in a batch, over all devices.
        is_pipelined: whether the host launches a chunk before it reads the last one's outputs.
    """

    def __init__(self, traced: Traced, functions: Functions, mesh: np.ndarray, each: int) -> None:
        self.traced, self.functions, self.mesh, self.each = traced, functions, mesh, each
        self.size, self.devices = each * len(mesh), tuple(mesh.flat)
        plan, self._on_host = traced.group.plan, traced.group.problem.on_host
        self.is_pipelined = plan.platform != "cpu" and not self._on_host
        self._everywhere = self._sharding(stacked=False)
        self._options = (*traced.compile_options, *plan.options)
        # A single trial takes its own inputs as shared ones, so that one program serves for both.
        columns, may_stack = jax.tree.leaves(traced.inputs), self.size > 1 or self._on_host
        stacked = tuple(may_stack and column.rows is not None for column in columns)
        self._columns = list(zip(columns, stacked, strict=True))
        rows, slots = sizing.chunk_length(traced, each)
        masked = self.is_pipelined or each > 1 or (rows == 1 and self.size > 1)
        self.chunk = Chunk(rows, slots, plan.recording.every, stacked, self.is_pipelined, masked)

    def compiled(self) -> jax.stages.Compiled:
        """`f(constants, inputs, carry, count) -> carry, outputs`, on flat lists of arrays."""
        traced, programs = self.traced, tuple(function.program for function in self.functions)
        names, shape = tuple(named_arrays(traced.blank)), (self.chunk, self.size, self.mesh.shape)
        static_args = names, shape, self._on_host
        options = options_on(self.devices[0].platform, self._options)
        with traced.group.settings():
            return compiling.compiled(programs, static_args, self.devices, options, self._lower)

    def arguments(self, trials: np.ndarray, progress: Progress) -> tuple[list[Values], ...]:
        """The constants, inputs and carry of a whole batch, ready for the program."""

        def own(arrays: PyTree, stacked: bool) -> PyTree:
            # A batch that makes few calls on a CPU is quickest with NumPy's arrays as they are.
            is_direct = self.chunk.rows > 1 and not self.is_pipelined and len(self.devices) == 1
            return arrays if is_direct else self._put(arrays, stacked)

        with self.traced.group.settings():
            constants, inputs = self._shared[0], list(self._shared[1])
            for place, (column, stacked) in enumerate(self._columns):
                if column.rows is not None:
                    inputs[place] = own(column.take(trials if stacked else trials[0]), stacked)
            return constants, inputs, own(self._to_carry(progress), True)

    def progress(self, carry: list[Values]) -> Progress:
        """The progress that a carry holds."""
        if self._on_host:
            return RowFormat.of(self.traced.blank).unpack(carry[0])
        return jax.tree.unflatten(jax.tree.structure(self.traced.blank), carry)

    def count(self, generations: int) -> Array:
        """The program's last argument."""
        return _count_on(self._everywhere, generations)

    def _to_carry(self, progress: Progress) -> list[Values]:
        # With a Python fitness each generation is a call, and each array that a call returns
        # costs more than a small generation does. So there the arrays are joined into one.
        if self._on_host:
            return [pack_row(progress, progress.stop.shape)]
        return jax.tree.leaves(progress)

    @functools.cached_property
    def _shared(self) -> tuple[list[Values], list[PyTree]]:
        """The constants and the inputs that all batches share, on the devices."""
        shared = [column.values if column.rows is None else None for column, _ in self._columns]
        return self._put((jax.tree.leaves(self.functions), shared), False)

    def _put(self, arrays: PyTree, stacked: bool) -> PyTree:
        sharding = self._sharding(stacked)
        if not sharding.is_fully_addressable:  # Every host has the same arrays.
            arrays = jax.device_get(arrays)
        return jax.device_put(arrays, sharding)

    def _sharding(self, stacked: bool) -> Sharding:
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return NamedSharding(Mesh(self.mesh, _AXES), PartitionSpec(*["trial"] * stacked))

    def _advance(
        self, constants: list[Array], inputs: list[Array], carry: list[Values], count: Array
    ) -> tuple[list[Values], PyTree]:
        functions = jax.tree.unflatten(jax.tree.structure(self.functions), constants)
        given: Inputs = jax.tree.unflatten(jax.tree.structure(self.traced.inputs), inputs)
        before = self.progress(carry)
        after, records, snapshots = run_chunk(self.chunk, functions, given, before, count)
        records, snapshots = jax.tree.map(lambda x: x.swapaxes(0, 1), (records, snapshots))
        # The ranks in the records give the improvements, and go no further.
        found, entries, overflow = jnp.zeros_like(after.stop), None, None
        if record := self.traced.record:
            if record.genomes:
                ends = before.state.generation, after.state.generation
                found, entries, overflow = over_trials(
                    improvements.find, record, (False,), records, *ends, before.best_rank
                )
            records = record.infos(records)
        status = after.state.generation, after.stop, found
        if self._on_host:  # See `HostBatch.outputs`.
            populations = jax.vmap(lambda state: state.packed.words)(after.state)
            report = pack_row((status, populations, records, entries), after.stop.shape)
            return self._to_carry(after), (report, overflow, snapshots)
        return self._to_carry(after), Outputs(
            jnp.stack(status, 1), records, entries, overflow, snapshots
        )

    def _lower(self) -> jax.stages.Lowered:
        def shape(array: Values, stacked: bool) -> jax.ShapeDtypeStruct:
            kind = jax.typeof(array)
            sizes = (self.size, *kind.shape) if stacked else kind.shape
            return jax.ShapeDtypeStruct(sizes, kind.dtype, sharding=self._sharding(stacked))

        function: Callable[..., PyTree] = self._advance
        if len(self.devices) > 1:
            split, whole = PartitionSpec("trial"), PartitionSpec()
            inputs = [split if own else whole for own in self.chunk.stacked]
            function = jax.shard_map(
                function,
                mesh=Mesh(self.mesh, _AXES),
                in_specs=(whole, inputs, split, whole),
                out_specs=split,
                check_vma=False,
            )
        donated = (2,) if self.is_pipelined else ()
        return jax.jit(function, donate_argnums=donated, keep_unused=True).lower(
            [shape(array, False) for array in jax.tree.leaves(self.functions)],
            [shape(column.take(0), stacked) for column, stacked in self._columns],
            [shape(array, True) for array in jax.eval_shape(self._to_carry, self.traced.blank)],
            shape(np.zeros((), np.int32), False),
        )


@functools.lru_cache(maxsize=16)
def _count_on(sharding: Sharding, count: int) -> Array:
    """Putting a number on a device costs about as much as a short chunk."""
    return jax.device_put(np.int32(count), sharding)
