"""All that jaxga needs of JAX's private names. A new JAX can break this file, and no other."""

from typing import Any

import jax
from jax._src import distributed, xla_bridge


def wait_for_processes(name: str, seconds: float) -> None:
    """Wait until every process of a `jax.distributed` job has made this call, with this name."""
    assert distributed.global_state.client is not None
    distributed.global_state.client.wait_at_barrier(name, int(1000 * seconds))


def described_gpu(description: str) -> jax.Device:
    """A GPU to compile for, from its `GpuTargetConfigProto`. JAX's public way needs a real one."""
    factory: Any = xla_bridge._topology_factories["cuda"]
    return factory("", target_config=description, topology="1x1x1")._make_compile_only_devices()[0]
