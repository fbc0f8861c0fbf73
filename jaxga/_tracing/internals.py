"""All that jaxga needs of JAX's private names.

Other files use public names alone, but some rely on how JAX and XLA behave inside: `batching`,
`programs`, `_kernels/fusion`, `algorithms/_linkage` and `_solve/scalar`. A new JAX can break any of
them, and `make newest` tests them on the latest.
"""

import copy
import dataclasses
import io
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
from jax._src import config, core, distributed, xla_bridge
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

# `jax.extend.core` has these too, but importing it also imports Pallas.
Jaxpr: TypeAlias = core.Jaxpr
JaxprEqn: TypeAlias = core.JaxprEqn
Literal: TypeAlias = core.Literal
Var: TypeAlias = core.Var
if TYPE_CHECKING:
    ClosedJaxpr: TypeAlias = core.ClosedJaxpr
else:
    ClosedJaxpr = getattr(core, "ClosedJaxpr", Jaxpr)  # In JAX 0.12 the two are one class.

CALLBACK_MODULE = "jax._src.callback"
"""It wraps each Python callback, and logs each exception that leaves one."""

Serialized: TypeAlias = tuple[bytes, Any, Any]
"""A compiled program's code, and the structures of its arguments and results."""

_LIVE = ("host_callbacks", "keepalive", "ordered_effects", "unordered_effects")
"""The parts of a compiled program that belong to one process."""


def wait_for_processes(name: str, seconds: float) -> None:
    """Wait until every process of a `jax.distributed` job has made this call, with this name."""
    assert distributed.global_state.client is not None
    distributed.global_state.client.wait_at_barrier(name, int(1000 * seconds))


def described_gpu(description: str) -> jax.Device:
    """A GPU to compile for, from its `GpuTargetConfigProto`. JAX's public way needs a real one."""
    factory: Any = xla_bridge._topology_factories["cuda"]
    return factory("", target_config=description, topology="1x1x1")._make_compile_only_devices()[0]


def is_tracing() -> bool:
    """Whether this thread is inside `jit`, `vmap` or another of JAX's transformations."""
    return not core.trace_state_clean()


def without_jaxs_cache() -> AbstractContextManager[None]:
    """Compile afresh in this thread. What comes from JAX's own cache cannot be saved again."""
    return config.enable_compilation_cache(False)


def spreading_callbacks(is_needed: bool) -> AbstractContextManager[None]:
    """Before JAX 0.12, the usual partitioner can abort the process if a program calls back."""
    if is_needed and jax.__version_info__ < (0, 12):
        return config.use_shardy_partitioner(False)
    return nullcontext()


def without_callbacks(program: Compiled) -> Compiled:
    """A copy that JAX can serialize."""
    bare: Any = copy.copy(program)
    bare._executable = inner = copy.copy(bare._executable)
    parts = inner._unloaded_executable
    inner._unloaded_executable = dataclasses.replace(parts, **dict.fromkeys(_LIVE, ()))
    return bare


def with_callbacks(saved: Serialized, devices: Sequence[jax.Device], lowered: Lowered) -> Compiled:
    """Load what had been `without_callbacks`, and give it those of the same program, `lowered`."""
    lowering: Any = lowered._lowering
    live = {name: lowering.compile_args[name] for name in _LIVE}

    class Reader(serialize_executable._JaxPjrtUnpickler):
        def persistent_load(self, entry: tuple[Any, ...]) -> object:
            if entry[0] != "exec":
                return super().persistent_load(entry)
            return self.backend.deserialize_executable(
                entry[1], self.execution_devices, None, live["host_callbacks"]
            )

    found = Reader(io.BytesIO(saved[0]), devices[0].client, devices).load()
    (parts,) = (part for part in found if hasattr(part, "host_callbacks"))
    executable = dataclasses.replace(parts, **live).load()
    return Compiled(executable, lowering.const_args, lowered.args_info, lowered.out_tree)
