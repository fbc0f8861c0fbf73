"""Steering how XLA groups operations into kernels on a CPU."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxga._kernels.platforms import by_platform
from jaxga._kernels.vmap_rules import by_batch_size, vmap_by_loop

Tree = TypeVar("Tree")
Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

MAX_ALL_PAIRS = 2048
"""Up to this many values, an accelerator compares all pairs: one kernel, where a scan or a sort
would take several."""


def noinline(function: Callable[Arguments, Tree], **marks: str) -> Callable[Arguments, Tree]:
    """`function` as a call that a CPU compiles by itself, with nothing fused in or out.

    `marks` are more XLA attributes for that call.
    """
    marks["inlineable"] = "false"

    @jax.jit
    def callee(*args: Arguments.args, **named: Arguments.kwargs) -> Tree:
        with set_xla_metadata(**dict.fromkeys(marks)):  # What it calls in turn is not marked.
            return function(*args, **named)

    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Tree:
        with set_xla_metadata(**marks):
            return callee(*args, **named)

    return call


def _as_one_kernel(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    return noinline(function, xla_cpu_small_call="true")


def serial_kernel(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Have a CPU compile a function's loops as one kernel, in place of one for each operation.

    Such a kernel cannot scatter, which is what `vmap` makes of a write. So it is never batched.
    """
    whole = vmap_by_loop(_as_one_kernel(function))
    return lambda *args: by_platform(*args, cpu=whole, accelerator=function)


def fused_call(function: Callable[[Tree], Result], values: Tree) -> Result:
    """Have a CPU compile a function of many small arrays as one kernel. It can be batched."""
    return by_platform(values, cpu=_as_one_kernel(function), accelerator=function)


_identity_call = noinline(lambda values: values)


def stored(values: Tree) -> Tree:
    """Have a CPU compute `values` once, into memory.

    Left alone, XLA copies their computation into each loop that reads them. That repeats the
    work, slows compilation, and often stops the loop from being vectorised. JAX 0.10 drops
    `optimization_barrier` too early to help, but nothing fuses across a call.

    Afterwards use the result in place of `values`. The two share their memory, and XLA may overlook
    that: a kernel that gathers from one and also reads the other can write over its own input.
    """
    as_arrays = functools.partial(jax.tree.map, jnp.asarray)
    return by_platform(values, cpu=_identity_call, accelerator=as_arrays)


def map_flattened(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a costly function, element by element, to arrays of one shape.

    A CPU vectorises only the last axis, and finishes each row with scalar code. For rows of a few
    dozen loci that is most of the time. So it gets the arrays as one long row.
    """

    def flat(*arrays: Array) -> Array:
        rows = stored(arrays)
        return stored(function(*(row.ravel() for row in rows))).reshape(arrays[0].shape)

    return by_platform(*arrays, cpu=flat, accelerator=function)


def prevent_hoisting(words: Array, counter: Array) -> Array:
    """Return uint32 `words`, which now seem to depend on a loop's counter.

    The counter is below 2**31, so this XORs with zero. XLA would otherwise hoist each small
    operation on the words out of the loop, as a kernel of its own that takes time to compile.
    """
    return words ^ (counter.astype(jnp.uint32) >> 31)


def reduce_last_axis(
    combine: Callable[[Array, Array], Array], start: int | np.generic, *arrays: Array
) -> list[Array]:
    """Reduce the last axis of each array, all in one loop. The order must not matter.

    A CPU compiles a plain reduction to three or more kernels, but a reduction of several arrays
    to one. For arrays the size of a population, compiling is the greater cost. An accelerator
    fuses plain reductions best.
    """
    axis = (arrays[0].ndim - 1,)

    def together(*arrays: Array) -> list[Array]:
        if len(arrays) == 1:  # XLA would drop a second result that nothing reads.
            return [lax.max(*together(*arrays, *arrays))]
        starts = tuple(np.array(start, array.dtype) for array in arrays)
        return list(lax.reduce(arrays, starts, lambda a, b: tuple(map(combine, a, b)), axis))

    def each(*arrays: Array) -> list[Array]:
        return [lax.reduce(array, np.array(start, array.dtype), combine, axis) for array in arrays]

    return by_platform(*arrays, cpu=together, accelerator=each)


def reduce_max(values: Array) -> Array:
    """The largest of values that are 0 or more, or whether any boolean is true."""
    return reduce_last_axis(lax.max, 0, values)[0]


def reduce_sum(values: Array) -> Array:
    """The int32 sum of integers or booleans."""
    return reduce_last_axis(lax.add, 0, values.astype(jnp.int32))[0]


def cumulative(
    combine: Callable[[Array, Array], Array], start: int | np.generic, values: Array
) -> Array:
    """Cumulative results of an exact, associative operation down the first axis.

    A CPU compiles and runs a plain loop fastest, as one kernel. An accelerator needs the
    parallel form.
    """

    n, by_halves = len(values), functools.partial(lax.associative_scan, combine)

    def by_pairs(values: Array) -> Array:
        row, upto = (lax.broadcasted_iota(jnp.int32, (n, *values.shape), axis) for axis in (0, 1))
        identity = np.array(start, values.dtype)
        return lax.reduce(
            jnp.where(row <= upto, values[:, None], identity), identity, combine, (0,)
        )

    def serial(values: Array) -> Array:
        first = jnp.full_like(values[0], np.array(start, values.dtype))
        return lax.scan(lambda so_far, row: (combine(so_far, row),) * 2, first, values)[1]

    # JAX 0.12 lowers `cumsum` to a loop for CUDA.
    pairs = n * values.size
    on_gpu = by_halves if pairs > MAX_ALL_PAIRS**2 else by_batch_size(by_pairs, by_halves, pairs)
    on_tpu = lax.cumsum if combine is lax.add else by_halves
    return by_platform(values, cpu=_as_one_kernel(serial), accelerator=on_gpu, tpu=on_tpu)


def gpu_barrier(values: Tree) -> Tree:
    """Have an accelerator compute `values` once, into memory, as `stored` has a CPU do.

    Left alone, XLA may compute them again in each kernel that reads them. If that kernel writes
    over one of their inputs, XLA must also copy that input first.
    """
    return by_platform(values, cpu=lambda same: same, accelerator=lax.optimization_barrier)
