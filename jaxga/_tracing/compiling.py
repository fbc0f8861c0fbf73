"""Tracing and compiling, through caches that are bounded and that go by value.

`jax.jit` knows a function by its identity. It would miss a change in what a user's function
reads, compile an equal function again, and keep so many programs that the process crashes.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.interpreters.partial_eval import dce_jaxpr
from jax.stages import Compiled

from jaxga._common import resources
from jaxga._common.imports import gc_paused
from jaxga._kernels import for_platform
from jaxga._tracing import disk_cache
from jaxga._tracing.callbacks import reraise_callback_errors
from jaxga._tracing.node import has_tracers, untrusted, without_origins
from jaxga._tracing.programs import Closure, Program
from jaxga._tracing.references import constant_value
from jaxga._tracing.sharding import explaining_meshes
from jaxga.typing import PyTree

MAX_COMPILED = 128
"""A compiled program holds about 200 of the 65,530 memory maps that Linux allows a process."""

Options = tuple[tuple[str, int | str], ...]
"""Names and values of XLA's options."""

Axes = tuple[tuple[str, int], ...]
"""The names and sizes of the axes of devices that a function is traced for."""

Compilation = Callable[[], Compiled]
"""Compiles a program that has been lowered, the first time that it is called. Any thread may."""

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


def clear_caches() -> None:
    """Drop all that this process has traced and compiled."""
    for cache in (_traced, _compilation, _jitted):
        cache.cache_clear()
    jax.clear_caches()


def _config_key() -> Hashable:
    """JAX's settings in this thread. Any of them may change what is traced or compiled."""
    return for_platform.value, *jax.config.values.values()


@contextlib.contextmanager
def own_config() -> Iterator[None]:
    """JAX's settings for jaxga's work: a cache on disk, and no mesh, guard or `disable_jit`."""
    disk_cache.turn_on()
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.transfer_guard("allow"))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # Inside a user's jit, the mesh is theirs.
                stack.enter_context(jax.set_mesh(None))
        yield


@gc_paused()
def trace(function: Callable[..., object], *args: PyTree, axes: Axes = ()) -> Closure:
    """Trace `function` now, for arguments of these shapes, and any named axes of devices."""
    # JAX would answer from its cache if it knew the function, so it is given a new one.
    tracer = jax.make_jaxpr(lambda args: function(*args), axis_env=axes, return_shape=True)
    closed, shapes = tracer(args)
    arrays = tuple(np.array(a) if isinstance(a, np.ndarray) else a for a in closed.consts)
    # The arrays become plain inputs. If the program kept JAX's 32-bit copy of a NumPy array, JAX
    # would go on using that copy after the array had changed.
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )
    # JAX leaves unused code inside a `custom_vmap`, and XLA crashes on an unused `lax.reduce`.
    jaxpr, _ = dce_jaxpr(jaxpr, True, instantiate=True)
    return Closure(arrays, Program(jaxpr, jax.tree.structure(shapes)))


def cached_trace(function: Callable[..., object], *args: PyTree, axes: Axes = ()) -> Closure:
    """`trace`, or an earlier result of it if the arguments hold only code that cannot change.

    Any other code may read data that has changed since, and only tracing it again can tell.
    """
    if not all(map(constant_value, untrusted(args))):
        return trace(function, *args, axes=axes)
    leaves, tree = jax.tree.flatten(without_origins(args))  # The cache must keep no data alive.
    return _traced(function, tree, tuple(map(jax.typeof, leaves)), axes, _config_key())


@functools.lru_cache(256)
def _traced(
    function: Callable[..., object], tree: PyTree, types: PyTree, axes: Axes, _: object
) -> Closure:
    return trace(function, *tree.unflatten(types), axes=axes)


def compilation(function: PyTree, shapes: PyTree, options: Options, donated: PyTree) -> Compilation:
    """Lower a function for a tuple of shapes, unless an equal function was lowered for them."""
    return _compilation(function, shapes, supported_options(options), donated, _config_key())


@functools.lru_cache(MAX_COMPILED)
@gc_paused()
@explaining_meshes()
def _compilation(
    function: PyTree, shapes: PyTree, options: Options, donated: PyTree, _: object
) -> Compilation:
    jitted = jax.jit(lambda *args: function(*args), donate_argnums=donated, keep_unused=True)
    return functools.cache(
        functools.partial(jitted.lower(*shapes).compile, dict[str, Any](options))
    )


def compile_side_by_side(compilations: Iterable[Compilation]) -> None:
    """Compile on all cores, while this thread goes on lowering."""
    pool = ThreadPoolExecutor(resources.cores())
    try:
        # A job must not keep its program alive. An error comes again when that is asked for.
        for job in [pool.submit(lambda own: bool(own()), own) for own in compilations]:
            job.exception()
    finally:
        pool.shutdown(cancel_futures=True)


def jit(
    function: Callable[Arguments, Result], options: Options = ()
) -> Callable[Arguments, Result]:
    """Like `jax.jit`, but it goes through `cached_trace`. Inside a trace, this is a plain call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        if has_tracers(args) and _is_staging():
            with explaining_meshes():
                return function(*args, **named)
        with own_config(), reraise_callback_errors():
            traced = cached_trace(function, *args)
            found = _jitted(traced.program, options)(traced.arrays, jax.tree.leaves(args))
            if traced.program.calls_back():
                jax.block_until_ready(found)
        return traced.program.outputs.unflatten(found)

    return call


@functools.lru_cache(MAX_COMPILED // 4)
def _jitted(program: Program, options: Options) -> jax.stages.Wrapped:
    chosen = dict(supported_options(options)) or None
    return jax.jit(lambda arrays, leaves: program.flat(arrays, leaves), compiler_options=chosen)


def is_tracing() -> bool:
    """Whether this thread is inside `jit`, `vmap` or another of JAX's transformations."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def _is_staging() -> bool:
    """Whether a jaxpr is being built. Under a `vmap` with no `jit` around it, none is."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


@functools.cache
def supported_options(options: Options) -> Options:
    """Those of the options that this XLA accepts. A later one may have dropped some."""
    if not options:
        return ()
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return sum((supported_options((option,)) for option in options), ()) if options[1:] else ()
    return options
