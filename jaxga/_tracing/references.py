"""A search for what a function can reach: its code, its helpers and their data.

The search has limits and blind spots, so it serves only to warn, or to choose a slower path. It
runs none of the user's code: no property, no `__getattr__` and no `__repr__`. Even `isinstance`
would ask an object for its `__class__`, so this file tests `type(value)`.
"""

import contextlib
import functools
import itertools
import sys
import types
from collections import deque
from collections.abc import Iterator, Mapping
from typing import Any, TypeGuard, TypeVar

_LIBRARIES = sys.stdlib_module_names | {
    *("jax", "jaxlib", "jaxga", "optax", "flax", "numpy", "scipy", "pandas", "xarray"),
    *("sklearn", "torch", "matplotlib", "deap", "pygad", "pymoo", "ioh", "_pytest"),
}
_MAX_OBJECTS = 5000
_MAX_ITEMS = 200  # of one container

Named = Iterator[tuple[str, object]]
Kind = TypeVar("Kind")


def reachable(*functions: object) -> Named:
    """Each object that the functions name, with a path such as `tables['cost']`, nearest first.

    The search follows globals, closures, defaults, containers and attributes. It stays out of
    the code of well-known libraries.
    """
    waiting = deque(
        (f.__name__ if has_type(f, types.FunctionType) else "self", f, frozenset[str]())
        for f in functions
    )
    seen: dict[int, object] = {}  # The objects are held, so that no id is used twice.
    while waiting and len(seen) < _MAX_OBJECTS:
        path, value, names = waiting.popleft()
        if id(value) in seen and not issubclass(type(value), int | float | str | types.ModuleType):
            continue
        seen[id(value)] = value
        yield path, value
        if has_type(value, types.FunctionType):
            names = names_in(value.__code__)
        inherited = frozenset() if has_type(value, types.ModuleType) else names
        with contextlib.suppress(RuntimeError):  # Another thread has changed a dict.
            waiting.extend((inner, part, inherited) for inner, part in _parts(path, value, names))


def has_type(value: object, kind: type[Kind]) -> TypeGuard[Kind]:
    """`isinstance`, without asking the object."""
    return issubclass(type(value), kind)


def is_iterator(value: object) -> bool:
    """Whether `next` takes it."""
    return any("__next__" in members for members in _namespaces(type(value)))


def is_library(module: object) -> bool:
    """Whether the module with this name belongs to a library, and not to the user."""
    return has_type(module, str) and module.partition(".")[0] in _LIBRARIES


def module_of(kind: type) -> object:
    """The name of a class's module, without asking its metaclass."""
    with contextlib.suppress(AttributeError):
        return vars(type)["__module__"].__get__(kind)
    return None


def names_in(code: types.CodeType) -> frozenset[str]:
    """The global and attribute names in some code, its comprehensions and its inner functions."""
    inner = (names_in(c) for c in code.co_consts if isinstance(c, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def _parts(path: str, value: object, names: frozenset[str]) -> Named:
    if has_type(value, types.FunctionType):
        yield from _read_by(value, names)
    elif has_type(value, types.MethodType):
        yield from ((path, value.__func__), ("self", value.__self__))
    elif has_type(value, types.BuiltinMethodType):  # Such as `weights.dot`.
        yield path, value.__self__
    elif has_type(value, dict):
        for key, item in itertools.islice(dict.items(value), _MAX_ITEMS):
            yield f"{path}[{repr(key) if type(key) in (str, int) else '...'}]", item
    elif has_type(value, list) or has_type(value, tuple):
        items = (list if has_type(value, list) else tuple).__iter__(value)  # type: ignore[arg-type]
        yield from (
            (f"{path}[{n}]", item) for n, item in zip(range(_MAX_ITEMS), items, strict=False)
        )
    elif has_type(value, types.ModuleType):
        if not is_library((found := _attributes(value)).get("__name__")):
            yield from ((f"{path}.{name}", found[name]) for name in sorted(names & set(found)))
    elif has_type(value, type):
        for members in _namespaces(value):
            if not is_library(members.get("__module__", "builtins")):
                own = (n for n in list(members) if n == "__call__" or not n.startswith("__"))
                yield from ((f"{path}.{name}", members[name]) for name in own)
    elif has_type(value, functools.partial):
        found = _attributes(value)
        yield from ((path, found["func"]), (f"{path}.args", found["args"]))
        yield from found["keywords"].items()
    elif type(value) is types.SimpleNamespace or not is_library(module_of(type(value))):
        yield from ((f"{path}.{name}", item) for name, item in _attributes(value).items())
        yield path, type(value)
    else:  # A library's wrapper of the user's function, as from `jax.jit`, `property` or Cython.
        found, wrapped = _attributes(value), ("__wrapped__", "fget", "__func__", "__self__")
        yield from ((path, found[name]) for name in wrapped if name in found)


def _namespaces(kind: type) -> list[Mapping[str, Any]]:
    """The `vars` of a class and of each of its bases."""
    return list(map(vars(type)["__dict__"].__get__, vars(type)["__mro__"].__get__(kind)))


def _attributes(value: object) -> dict[str, Any]:
    """What an object holds in its `__dict__` and its slots."""
    found: dict[str, Any] = {}
    for members in _namespaces(type(value)):
        for name, member in list(members.items()):
            is_dict = name == "__dict__" and type(member) is types.GetSetDescriptorType
            if is_dict or type(member) is types.MemberDescriptorType:
                with contextlib.suppress(AttributeError, TypeError):  # An empty slot.
                    found[name] = member.__get__(value)
    own = found.pop("__dict__", None)
    return found | (dict(dict.items(own)) if has_type(own, dict) else {})


def _read_by(function: types.FunctionType, names: frozenset[str]) -> Named:
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            yield name, cell.cell_contents
    if not is_library(function.__module__):
        found = function.__globals__
        yield from ((name, found[name]) for name in sorted(names) if name in found)
        yield f"{function.__name__}.defaults", function.__defaults__
        yield from (function.__kwdefaults__ or {}).items()
