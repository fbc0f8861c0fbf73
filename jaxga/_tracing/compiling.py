"""Tracing and compiling, through caches that are bounded and that go by value.

`jax.jit` knows a function by its identity. It would miss a change in what a user's function
reads, compile an equal function again, and keep so many programs that the process crashes.

Behind each cache in memory is the one on disk, so a script that runs again does neither.
"""

import contextlib
import functools
import pickle
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxga._disk import store
from jaxga._kernels import for_platform
from jaxga._loading import without_collecting
from jaxga._tracing import internals, keys, saving
from jaxga._tracing.callbacks import relaying
from jaxga._tracing.node import has_tracers, is_all_trusted
from jaxga._tracing.programs import Closure, Program
from jaxga.typing import PyTree

MOST_COMPILED = 64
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

    def get(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The value for this key, which is made if it is not here."""
        with self._lock:
            if (value := self._values.get(key)) is not None:
                self._values.move_to_end(key)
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


COMPILED = Cache(MOST_COMPILED)
_TRACED = Cache(256)


def forget() -> None:
    """Drop all that this process has traced and compiled."""
    COMPILED.clear()
    _TRACED.clear()
    jax.clear_caches()


@contextlib.contextmanager
def without_disk() -> Iterator[None]:
    """Take no program from our cache on disk, or from JAX's."""
    with store.turned_off(), internals.without_jaxs_cache():
        yield


def settings() -> Hashable:
    """JAX's settings in this thread. Any of them may change what is traced or compiled."""
    return for_platform.value, *jax.config.values.values()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Set aside `disable_jit`, a global mesh and a transfer guard. jaxga places its own work."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.transfer_guard("allow"))
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            stack.enter_context(jax.disable_jit(False))
        if not jax.sharding.get_abstract_mesh().empty:
            with contextlib.suppress(ValueError):  # Inside a user's jit, the mesh is theirs.
                stack.enter_context(jax.set_mesh(None))
        yield


@without_collecting()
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


def recall(function: Callable[..., object], *args: PyTree, axes: Axes = ()) -> Closure:
    """`trace`, or an earlier result of it if the arguments hold only trusted code.

    Any other code may read data that has changed since, and only tracing it again can tell.
    """
    if not is_all_trusted(args):
        return trace(function, *args, axes=axes)
    leaves, tree = jax.tree.flatten(args)
    parts = function, tree, tuple(map(jax.typeof, leaves)), axes
    return _TRACED.get((parts, settings()), lambda: _traced(parts, function, args, axes))


def _traced(parts: Hashable, function: Callable[..., object], args: PyTree, axes: Axes) -> Closure:
    name = keys.name_of("trace", parts) if store.is_on() else None
    found: Closure | None = _loaded(name, lambda closure: Closure(closure.arrays, closure.program))
    if found is None:
        found = trace(function, *args, axes=axes)
        if not found.program.opaque:
            _keep(name, lambda: found)
    else:
        found.program.trace_again = _postponed(function, args, axes)
    return found


def _postponed(function: Callable[..., object], args: PyTree, axes: Axes) -> Callable[[], Closure]:
    """A later `trace`, under the settings that hold now. It keeps none of the arrays alive."""
    shapes, platform = jax.tree.map(shape_of, args), for_platform.value
    x64 = jax.config.values["jax_enable_x64"]

    def later() -> Closure:
        with own_settings(), for_platform(platform), jax.enable_x64(x64):
            return trace(function, *shapes, axes=axes)

    return later


def shape_of(leaf: PyTree) -> jax.ShapeDtypeStruct:
    """All that tracing sees of an array or a number."""
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def compiled(
    parts: Hashable, devices: Sequence[jax.Device], lower: Callable[[], jax.stages.Lowered]
) -> jax.stages.Compiled:
    """The program that `lower` gives. Equal `parts` must mean equal programs."""
    key = parts, tuple(devices), settings()
    return COMPILED.get(key, lambda: _compiled(parts, devices, lower))


@without_collecting()
def _compiled(
    parts: Hashable, devices: Sequence[jax.Device], lower: Callable[[], jax.stages.Lowered]
) -> jax.stages.Compiled:
    places = [(device.platform, device.device_kind, device.id) for device in devices]
    name = keys.name_of("compile", parts, places) if store.is_on() else None
    lower = functools.cache(lower)
    if (program := _loaded(name, lambda entry: saving.loaded(entry, devices, lower))) is None:
        with internals.without_jaxs_cache() if name else contextlib.nullcontext():
            program = lower().compile()
        _keep(name, functools.partial(saving.saved, lower(), program, devices))
    return program


def _loaded(name: str | None, load: Callable[[PyTree], Result]) -> Result | None:
    if name and (content := store.read(name)):
        with contextlib.suppress(Exception):  # Whatever is wrong, making it again mends it.
            return load(pickle.loads(content))
    return None


def _keep(name: str | None, entry: Callable[[], object]) -> None:
    if name:
        with contextlib.suppress(Exception):  # Not all that JAX makes can be pickled.
            store.write(name, pickle.dumps(entry()))


def jit(
    function: Callable[Arguments, Result], options: Options = ()
) -> Callable[Arguments, Result]:
    """Like `jax.jit`, but it goes through `recall`. Inside a trace, this is a plain call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        if has_tracers(args) and is_staging():
            return function(*args, **named)
        with own_settings():
            return launch(recall(function, *args), jax.tree.leaves(args), options)

    return call


def launch(function: Closure, leaves: list[PyTree], options: Options = ()) -> PyTree:
    """Compile a traced function, or recall it, and run it on the leaves of its arguments."""
    program, devices = function.program, jax.local_devices()

    def jitted() -> jax.stages.Wrapped:
        return jax.jit(
            lambda arrays, leaves: program.flat(arrays, leaves),
            compiler_options=known_options(options) or None,
        )

    run: Callable[..., PyTree]
    if has_tracers((function.arrays, leaves)) or len(devices) > 1 or devices[0].platform != "cpu":
        run = COMPILED.get((program, options), jitted)  # JAX must see where the arrays are.
    else:
        run = compiled((program, options), devices, lambda: jitted().lower(function.arrays, leaves))
    with relaying():
        found = run(function.arrays, leaves)
        if program.calls_back():
            jax.block_until_ready(found)
    return program.outputs.unflatten(found)


def is_staging() -> bool:
    """Whether a program is being built. Under a `vmap` with no `jit` around it, none is."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def known_options(options: Options) -> dict[str, int | str]:
    """Those of the options that this XLA accepts. A later one may have dropped some."""
    return dict(_known(options)) if options else {}


@functools.cache
def _known(options: Options) -> Options:
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return sum((_known((option,)) for option in options), ()) if options[1:] else ()
    return options
