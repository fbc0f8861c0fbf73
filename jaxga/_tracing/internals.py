"""All that jaxga needs of JAX's private names.

Other files use public names alone, but some rely on how JAX and XLA behave inside: `batching`,
`programs`, `_kernels/fusion`, `algorithms/_linkage` and `_solve/scalar`. A new JAX can break any of
them, and `make newest` tests them on the latest.
"""

from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
from jax._src import config, core, distributed, xla_bridge

# `jax.extend.core` has these too, but importing it also imports Pallas.
Jaxpr: TypeAlias = core.Jaxpr
JaxprEqn: TypeAlias = core.JaxprEqn
Literal: TypeAlias = core.Literal
Var: TypeAlias = core.Var
if TYPE_CHECKING:
    ClosedJaxpr: TypeAlias = core.ClosedJaxpr
else:
    ClosedJaxpr = getattr(core, "ClosedJaxpr", Jaxpr)  # In JAX 0.12 the two are one class.

CALLBACK_LOGGER = "jax._src.callback"
"""JAX logs here each exception that leaves a callback."""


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
