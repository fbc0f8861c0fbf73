"""Tracing and compiling, through caches that are bounded and that go by value.

`jax.jit` knows a function by its identity. It would miss a change in what a user's function
reads, compile an equal function again, and keep so many programs that the process crashes.

Behind the cache of compiled programs is the one on disk, so a script that runs again only traces
and lowers.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.stages import Compiled, Lowered

from jaxga._common.digests import digest
from jaxga._common.imports import gc_paused
from jaxga._disk import store
from jaxga._kernels import for_platform
from jaxga._tracing import disk_cache
from jaxga._tracing.callbacks import reraise_callback_errors
from jaxga._tracing.node import has_tracers, is_all_trusted, without_origins
from jaxga._tracing.programs import Closure, Program
from jaxga._tracing.sharding import explaining_meshes
from jaxga.typing import PyTree, Values

MAX_COMPILED = 64
"""A compiled program holds some hundreds of the 65,530 memory maps that Linux allows a process."""

Options = tuple[tuple[str, int | str], ...]
"""Names and values of XLA's options."""

Axes = tuple[tuple[str, int], ...]
"""The names and sizes of the axes of devices that a function is traced for."""

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")


class Cache:
    """Keeps the values that were used most recently."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: OrderedDict[Hashable, Any] = OrderedDict()

    def find(self, key: Hashable) -> Any:  # noqa: ANN401 (what `get` was given)
        """The value for this key, or None."""
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
            return value

    def get(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The value for this key, which is made if it is not here."""
        if (value := self.find(key)) is not None:
            return value
        value = make()
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value

    def clear(self) -> None:
        """Drop all values."""
        with self._lock:
            self._values.clear()


COMPILED = Cache(MAX_COMPILED)
_TRACED = Cache(256)


def clear_caches() -> None:
    """Drop all that this process has traced and compiled."""
    COMPILED.clear()
    _TRACED.clear()
    jax.clear_caches()


@contextlib.contextmanager
def without_disk_caches() -> Iterator[None]:
    """Take no program from our cache on disk, or from JAX's."""
    with store.turned_off(), disk_cache.without_jaxs_cache():
        yield


def config_key() -> Hashable:
    """JAX's settings in this thread. Any of them may change what is traced or compiled."""
    return for_platform.value, *jax.config.values.values()


@contextlib.contextmanager
def isolated_config() -> Iterator[None]:
    """Set aside `disable_jit`, a global mesh and a transfer guard. jaxga places its own work."""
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
    return Closure(arrays, Program(jaxpr, jax.tree.structure(shapes)))


def cached_trace(function: Callable[..., object], *args: PyTree, axes: Axes = ()) -> Closure:
    """`trace`, or an earlier result of it if the arguments hold only trusted code.

    Any other code may read data that has changed since, and only tracing it again can tell.
    """
    if not is_all_trusted(args):
        return trace(function, *args, axes=axes)

    def key(args: PyTree) -> Hashable:
        leaves, tree = jax.tree.flatten(args)
        return function, tree, tuple(map(jax.typeof, leaves)), axes, config_key()

    if (found := _TRACED.find(key(args))) is not None:
        return found
    args = without_origins(args)  # The cache must not keep a problem's data alive.
    return _TRACED.get(key(args), lambda: trace(function, *args, axes=axes))


def compiled(
    programs: tuple[Program, ...],
    static_args: Hashable,
    devices: Sequence[jax.Device],
    options: Options,
    lower: Callable[[], Lowered],
) -> Compiled:
    """Compile what `lower` gives, unless it is in memory or on disk.

    Args:
        programs: the programs that the lowered function calls.
        static_args: all else that decides that function.
        lower: it must use `jax.jit(keep_unused=True)`. The lowered text would otherwise not show
            which arguments JAX has dropped.
    """

    def build(lower: Callable[[], Lowered]) -> Compiled:
        lowered = lower()
        return disk_cache.load_or_compile(
            lowered,
            devices,
            options,
            lambda: lowered.compile(dict[str, Any](supported_options(options))),
        )

    return _cached(programs, (static_args, tuple(devices), options, config_key()), lower, build)


def _cached(
    programs: tuple[Program, ...],
    key: Hashable,
    lower: Callable[[], Lowered],
    build: Callable[[Callable[[], Lowered]], Result],
) -> Result:
    """Look up by the programs' structure. If that is not complete, use the lowered text too."""

    def by_text() -> Result:
        lower_now = gc_paused()(explaining_meshes()(lower))
        if all(program.structure.is_complete for program in programs):
            return build(lower_now)
        lowered = lower_now()
        if disk_cache.calls_python(text := lowered.as_text()):
            return build(lambda: lowered)
        digests = *(program.digest for program in programs), digest(text.encode())
        return COMPILED.get((digests, key), lambda: build(lambda: lowered))

    return COMPILED.get((programs, key), by_text)


def jit(
    function: Callable[Arguments, Result], options: Options = ()
) -> Callable[Arguments, Result]:
    """Like `jax.jit`, but it goes through `cached_trace`. Inside a trace, this is a plain call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        if has_tracers(args) and is_staging():
            with explaining_meshes():
                return function(*args, **named)
        with isolated_config():
            return launch(cached_trace(function, *args), jax.tree.leaves(args), options)

    return call


def launch(function: Closure, leaves: list[Values], options: Options = ()) -> PyTree:
    """Compile a traced function, unless it is cached, and run it on the leaves of its arguments."""
    program, devices = function.program, jax.local_devices()

    def jitted(options: Options = ()) -> jax.stages.Wrapped:
        return jax.jit(
            lambda arrays, leaves: program.flat(arrays, leaves),
            keep_unused=True,
            compiler_options=dict(supported_options(options)) or None,
        )

    def lower() -> Lowered:
        return jitted().lower(function.arrays, leaves)

    run: Callable[..., list[jax.Array]]
    if has_tracers((function.arrays, leaves)):  # The caller's `vmap` has yet to batch it.
        run = COMPILED.get((program, options), lambda: jitted(options))
    elif len(devices) > 1 or devices[0].platform != "cpu":  # JAX must see where the arrays are.
        run = _cached((program,), (options, config_key()), lower, lambda _: jitted(options))
    else:
        run = compiled((program,), None, devices, options, lower)
    with reraise_callback_errors():
        found = run(function.arrays, leaves)
        if program.calls_back():
            jax.block_until_ready(found)
    return program.outputs.unflatten(found)


def is_tracing() -> bool:
    """Whether this thread is inside `jit`, `vmap` or another of JAX's transformations."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return current != get_opaque_trace_state()


def is_staging() -> bool:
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
