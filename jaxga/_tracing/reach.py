"""A search for what a function can reach: its code, its helpers and their data.

The search has limits and blind spots. So it only ever adds to a warning, and no result rests on it.
"""

import contextlib
import functools
import itertools
import sys
import types
from collections import deque
from collections.abc import Iterator

_LIBRARIES = sys.stdlib_module_names | {
    *("jax", "jaxlib", "jaxga", "optax", "flax", "numpy", "scipy", "pandas", "xarray"),
    *("sklearn", "torch", "matplotlib", "deap", "pygad", "pymoo", "ioh", "_pytest"),
}
_MOST_OBJECTS = 5000
_MOST_ITEMS = 200  # of one container

Named = Iterator[tuple[str, object]]


def reachable(*functions: object) -> Named:
    """Each object that the functions name, with a path such as `tables['cost']`, nearest first.

    The search follows globals, closures, defaults, containers and attributes. It stays out of
    the code of well-known libraries.
    """
    waiting = deque((getattr(f, "__name__", "self"), f, frozenset[str]()) for f in functions)
    seen: dict[int, object] = {}  # The objects are held, so that no id is used twice.
    while waiting and len(seen) < _MOST_OBJECTS:
        path, value, names = waiting.popleft()
        if id(value) in seen and not isinstance(value, int | float | str | types.ModuleType):
            continue
        seen[id(value)] = value
        yield path, value
        if isinstance(value, types.FunctionType):
            names = names_in(value.__code__)
        inherited = frozenset() if isinstance(value, types.ModuleType) else names
        with contextlib.suppress(Exception):  # An object that cannot be read is no fault of a run.
            waiting.extend((inner, part, inherited) for inner, part in _parts(path, value, names))


def is_library(value: object) -> bool:
    """Whether a function, class or module belongs to a library, and not to the user."""
    module = value.__name__ if isinstance(value, types.ModuleType) else value.__module__
    return str(module).partition(".")[0] in _LIBRARIES


def names_in(code: types.CodeType) -> frozenset[str]:
    """The global and attribute names in some code, its comprehensions and its inner functions."""
    inner = (names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _parts(path: str, value: object, names: frozenset[str]) -> Named:
    if isinstance(value, types.FunctionType):
        yield from _read_by(value, names)
    elif isinstance(value, types.MethodType):
        yield from ((path, value.__func__), ("self", value.__self__))
    elif isinstance(value, types.BuiltinMethodType):  # Such as `weights.dot`.
        yield path, value.__self__
    elif isinstance(value, functools.partial):
        yield from ((path, value.func), (f"{path}.args", value.args), *value.keywords.items())
    elif isinstance(value, dict):  # Another kind of mapping may read a file for its items.
        items = itertools.islice(dict.items(value), _MOST_ITEMS)
        yield from ((f"{path}[{key!r}]", item) for key, item in items)
    elif isinstance(value, list | tuple):
        yield from ((f"{path}[{place}]", item) for place, item in enumerate(value[:_MOST_ITEMS]))
    elif isinstance(value, types.ModuleType):
        if not is_library(value):
            yield from ((f"{path}.{n}", vars(value)[n]) for n in sorted(names & set(vars(value))))
    elif isinstance(value, type):
        for kind in itertools.filterfalse(is_library, value.__mro__):
            members = vars(kind).items()
            own = ((n, m) for n, m in members if n == "__call__" or not n.startswith("__"))
            yield from ((f"{kind.__name__}.{name}", member) for name, member in own)
    elif isinstance(value, property | staticmethod | classmethod):
        yield path, value.fget if isinstance(value, property) else value.__func__
    else:
        yield from _attributes(path, value)


def _attributes(path: str, value: object) -> Named:
    attributes = getattr(value, "__dict__", {})
    if isinstance(value, types.SimpleNamespace) or not is_library(type(value)):
        slots = [n for n in getattr(type(value), "__slots__", ()) if hasattr(value, n)]
        yield from ((f"{path}.{name}", getattr(value, name)) for name in slots)
        yield from ((f"{path}.{name}", item) for name, item in list(attributes.items()))
        yield type(value).__name__, type(value)
    elif "__wrapped__" in attributes:  # As from `jax.jit` or `functools.cache`.
        yield path, attributes["__wrapped__"]
    elif hasattr(value, "__func__") and hasattr(value, "__self__"):  # A method made by Cython.
        yield path, value.__self__


def _read_by(function: types.FunctionType, names: frozenset[str]) -> Named:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
    if not is_library(function):
        found = function.__globals__
        yield from ((name, found[name]) for name in sorted(names) if name in found)
        yield f"{function.__name__}.defaults", function.__defaults__
        yield from (function.__kwdefaults__ or {}).items()
