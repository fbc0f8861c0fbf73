"""Tracing and compiling, through caches that are bounded and that go by value.

`jax.jit` knows a function by its identity. It would miss a change in what a user's function
reads, compile an equal function again, and keep so many programs that the process crashes.
"""

import contextlib
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxga._kernels import for_platform
from jaxga._tracing.node import has_tracers, untrusted
from jaxga._tracing.programs import Closure, Program
from jaxga.typing import PyTree

MOST_COMPILED = 64
"""A compiled program holds some hundreds of the 65,530 memory maps that Linux allows a process."""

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


COMPILED = Cache(MOST_COMPILED)
_TRACED = Cache(256)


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


def trace(function: Callable[..., object], *args: PyTree) -> Closure:
    """Trace `function` now, for arguments of these shapes."""
    # JAX would answer from its cache if it knew the function, so it is given a new one.
    closed, shapes = jax.make_jaxpr(lambda args: function(*args), return_shape=True)(args)
    arrays = tuple(np.array(a) if isinstance(a, np.ndarray) else a for a in closed.consts)
    # The arrays become plain inputs. If the program kept JAX's 32-bit copy of a NumPy array, JAX
    # would go on using that copy after the array had changed.
    jaxpr = closed.jaxpr.replace(
        constvars=[], invars=[*closed.jaxpr.constvars, *closed.jaxpr.invars]
    )
    return Closure(arrays, Program(jaxpr, jax.tree.structure(shapes)))


def recall(function: Callable[..., object], *args: PyTree) -> Closure:
    """`trace`, or an earlier result of it if the arguments hold only trusted code.

    Any other code may read data that has changed since, and only tracing it again can tell.
    """
    if any(True for _ in untrusted(args)):
        return trace(function, *args)
    leaves, tree = jax.tree.flatten(args)
    key = function, tree, tuple(map(jax.typeof, leaves)), settings()
    return _TRACED.get(key, lambda: trace(function, *args))


def jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `jax.jit`, but it goes through `recall`. Inside a trace, this is a plain call."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        if has_tracers(args) and is_staging():
            return function(*args, **named)
        with own_settings():
            return launch(recall(function, *args), jax.tree.leaves(args))

    return call


def launch(function: Closure, leaves: list[PyTree]) -> PyTree:
    """Compile a traced function, or recall it, and run it on the leaves of its arguments."""
    run = COMPILED.get(function.program, lambda: _jitted(function.program))
    return function.program.outputs.unflatten(run(function.arrays, leaves))


def is_staging() -> bool:
    """Whether a program is being built. Under a `vmap` with no `jit` around it, none is."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def _jitted(program: Program) -> Callable[..., list[jax.Array]]:
    return jax.jit(lambda arrays, leaves: program.flat(arrays, leaves))


def known_options(options: Mapping[str, int | str]) -> dict[str, int | str]:
    """Those of the options that this XLA accepts. A later one may have dropped some."""
    return dict(_known(tuple(options.items())))


@functools.cache
def _known(options: tuple[tuple[str, int | str], ...]) -> list[tuple[str, int | str]]:
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return [known for option in options for known in _known((option,))] if options[1:] else []
    return list(options)
