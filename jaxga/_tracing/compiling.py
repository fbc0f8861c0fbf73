"""Tracing and compiling, through caches that are bounded and that go by value.

`jax.jit` knows a function by its identity. It would miss a change in what a user's function
reads, compile an equal function again, and keep so many programs that the process crashes.
"""

import contextlib
import dataclasses
import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxga._kernels import for_platform
from jaxga._tracing.node import PyTree, has_tracers, users_code
from jaxga._tracing.programs import Closure, Program
from jaxga._tracing.reach import snapshot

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
    """Set aside `jax.disable_jit` and a global mesh. jaxga compiles and places its own work."""
    with contextlib.ExitStack() as stack:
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


def traced(function: Callable[..., object], *args: PyTree, afresh: bool = False) -> Closure:
    """Trace one of our functions, or recall it.

    A user's code in the arguments is traced again once anything that it can be seen to read has
    changed, or in any case if `afresh`.
    """
    leaves, tree = jax.tree.flatten(args)
    key: Hashable = function, tree, tuple(map(jax.typeof, leaves)), settings()
    if not (code := list(users_code(args))):
        return _TRACED.get(key, lambda: trace(function, *args))
    if afresh:
        return trace(function, *args)
    state, objects = snapshot(*code)  # The objects are kept, so that their ids stay theirs.
    if any(isinstance(value, jax.core.Tracer) for value in (*leaves, *objects)):
        return trace(function, *args)
    return _TRACED.get((key, state), lambda: (trace(function, *args), objects))[0]


def jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `jax.jit`, for positional arguments that may hold a user's code.

    An argument that is a Python int or bool is static. Inside a trace, this is a plain call.
    """

    def unwrapped(*args: PyTree) -> Result:
        return function(*(a.value if isinstance(a, _Static) else a for a in args))  # type: ignore[call-arg, arg-type]

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        if has_tracers(args) and is_staging():
            return function(*args, **named)
        marked = [_Static(a) if isinstance(a, int) else a for a in args]
        with own_settings():
            return launch(traced(unwrapped, *marked), jax.tree.leaves(marked))

    return call


def launch(function: Closure, leaves: list[PyTree]) -> PyTree:
    """Compile a traced function, or recall it, and run it on the leaves of its arguments."""
    run = COMPILED.get(function.program, lambda: _jitted(function.program))
    return function.program.outputs.unflatten(run(function.arrays, leaves))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: int


def is_staging() -> bool:
    """Whether a program is being built. Under a `vmap` with no `jit` around it, none is."""
    return isinstance(jax.lax.iota(np.int32, 1), jax.core.Tracer)


def _jitted(program: Program) -> Callable[..., list[jax.Array]]:
    return jax.jit(lambda arrays, leaves: program.flat(arrays, leaves))
