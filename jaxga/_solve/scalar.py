"""Loops over single elements, which XLA compiles for a CPU as one kernel that works in place."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._kernels import for_platform, serial_kernel
from jaxga._kernels.platforms import chosen_devices
from jaxga._tracing.compiling import jit, own_config

Carried = TypeVar("Carried")

# Without these, XLA copies a whole array wherever it cannot order a read before a write.
_OPTIONS: dict[str, int | str] = {
    "xla_cpu_copy_insertion_use_region_analysis": True,
    "xla_cpu_prefer_vector_width": 512,
}


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """The settings under which these loops are traced and run. Costs need 64 bits."""
    with (
        own_config(),
        jax.enable_x64(True),
        jax.default_device(chosen_devices("cpu")[0]),
        for_platform("cpu"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


def kernel(function: Callable[..., Carried], fused: bool) -> Callable[..., Carried]:
    """Compile a function. Fusion helps rows of replicas, but makes scalar code copy its arrays."""
    passes = "cpu-parallel-task-assigner" + ("" if fused else ",fusion")
    options = *_OPTIONS.items(), ("xla_disable_hlo_passes", passes)
    return jit(functools.wraps(function)(serial_kernel(function)), options)


def get(array: Array, index: ArrayLike) -> Array:
    """`array[index]`, with no care for a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Array, index: ArrayLike, value: ArrayLike) -> Array:
    """`array` with that element replaced."""
    return lax.dynamic_update_index_in_dim(
        array, jnp.asarray(value).astype(array.dtype), index, 0, allow_negative_indices=False
    )


def loop(
    start: ArrayLike, end: ArrayLike, body: Callable[[Array, Carried], Carried], carried: Carried
) -> Carried:
    """`lax.fori_loop` with an int32 counter. With no passes it stands in for an `if`."""
    return lax.while_loop(
        lambda s: s[0] < end,
        lambda s: (s[0] + 1, body(*s)),
        (jnp.asarray(start, jnp.int32), carried),
    )[1]


def next_random(seed: Array) -> tuple[Array, Array]:
    """The next uint64 state of Knuth's linear congruential generator, and its best 31 bits."""
    seed = seed * jnp.uint64(6364136223846793005) + jnp.uint64(1442695040888963407)
    return seed, (seed >> 33).astype(jnp.int32)


def below(bits: Array, bound: ArrayLike) -> Array:
    """A number from 0 to `bound` - 1, from 31 random bits."""
    return (bits.astype(jnp.int64) * bound >> 31).astype(jnp.int32)
