"""What a function can reach: its code, its helpers and their data.

Nothing here runs the user's code: no property, no `__getattr__` and no `__repr__`. Even
`isinstance` would ask an object for its `__class__`, so this file tests `type(value)`.
"""

import gc
import sys
from collections import deque
from collections.abc import Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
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
    """Each object that the functions hold or name, with the variable that leads to it.

    The search is short, and stays out of the code of well-known libraries. So it may miss some.
    """
    waiting = deque(("self", function, frozenset[str]()) for function in functions)
    seen: dict[int, object] = {}  # The objects are held, so that no id is used twice.
    while waiting and len(seen) < _MAX_OBJECTS:
        variable, value, names = waiting.popleft()
        if id(value) not in seen or has_type(value, ModuleType):  # Each reader names other parts.
            seen[id(value)] = value
            yield variable, value
            names = names_in(value.__code__) if has_type(value, FunctionType) else names
            inherited = frozenset() if has_type(value, ModuleType) else names
            waiting.extend((*part, inherited) for part in _parts(variable, value, names))


def _parts(variable: str, value: object, names: frozenset[str]) -> Named:
    namespace: dict[str, Any] = {}
    held = []
    if has_type(value, FunctionType):
        yield from zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        namespace, held = value.__globals__, [value.__defaults__, value.__kwdefaults__]
    elif has_type(value, ModuleType):
        namespace = object.__getattribute__(value, "__dict__")
    elif not (has_type(value, type) and is_library(module_of(value))):
        held = gc.get_referents(value)[:_MAX_ITEMS]
    if not is_library(namespace.get("__name__")):
        yield from ((name, namespace[name]) for name in sorted(names) if name in namespace)
    yield from ((variable, part) for part in held)


def constant_value(value: object, depth: int = 20) -> Hashable:
    """What identifies an optax optimiser or schedule that holds only numbers, and so cannot change.

    Any other function gives None.
    """
    kind: object
    if type(value) in (type(None), bool, int, float, str):
        return type(value), value
    if has_type(value, tuple):
        kind, parts = type(value), [*value]
    elif has_type(value, FunctionType) and str(value.__globals__.get("__name__"))[:6] == "optax.":
        kind, parts = (
            value.__code__,
            [value.__defaults__, *gc.get_referents(*value.__closure__ or ())],
        )
    else:
        return None
    found = [depth and constant_value(part, depth - 1) for part in parts]
    return (id(kind), *found) if all(found) else None


def has_type(value: object, kind: type[Kind]) -> TypeGuard[Kind]:
    """`isinstance`, without asking the object."""
    return issubclass(type(value), kind)


def is_library(module: object) -> bool:
    """Whether the module with this name belongs to a library, and not to the user."""
    return has_type(module, str) and module.partition(".")[0] in _LIBRARIES


def module_of(kind: type) -> object:
    """The name of a class's module, without asking its metaclass."""
    return vars(type)["__dict__"].__get__(kind).get("__module__", "builtins")


def names_in(code: CodeType) -> frozenset[str]:
    """The global and attribute names in some code, its comprehensions and its inner functions."""
    inner = (names_in(c) for c in code.co_consts if isinstance(c, CodeType))
    return frozenset(code.co_names).union(*inner)
