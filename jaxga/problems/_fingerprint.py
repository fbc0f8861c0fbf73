"""Whether a user's code is the same as it was in another run: its functions, and what they read.

A fingerprint has a digest for each *path*, such as `problem.function.weights`. A path that only
one version of Python or of a library can repeat has that version in its name. Two fingerprints
differ only if they differ at a path that both have.
"""

import functools
import gc
import re
import sys
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace

import jax
import numpy as np

from jaxga._common.checks import Unchecked
from jaxga._common.digests import digest
from jaxga._common.names import without_addresses
from jaxga._tracing.node import Node, fields, untrusted
from jaxga._tracing.programs import Closure
from jaxga._tracing.references import has_type, is_library, module_of, names_in
from jaxga._tracing.structure import constant_digest

Paths = dict[str, str]

PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"
_TRACER = f"JAX {jax.__version__} and jaxga {version('jaxga')}"
_PLAIN = {type(None), bool, int, float, complex, str, bytes}
_MACHINERY = re.compile(r"__(?!call__).*__|_abc_impl")
_WITH_DATA = ("scipy", "sklearn", "torch.nn", "flax.nnx", "xarray")
"""The objects of other libraries, such as loggers and pools, differ from process to process."""
_MAX_VALUES, _MAX_DEPTH = 20_000, 50
_MAX_PARTS = 24
"""A container with more parts gets one digest for all of them."""


class Fingerprint:
    """The user's code in some named settings, such as `problem=...`.

    Attributes:
        first: the paths as they were when this was made. It is empty if all the code is ours.
    """

    def __init__(self, **named: object) -> None:
        self._named = named
        self.first = self._read()

    def _read(self) -> Paths:
        reader = _Reader()
        return {path: own for item in self._named.items() for path, own in reader.setting(*item)}

    def settled(self) -> Paths:
        """Those that are still the same. So a count of calls, which a run changes, is left out."""
        now = self._read() if self.first else {}
        changed = tuple(f"{path}." for path, own in self.first.items() if now.get(path) != own)
        return {path: own for path, own in self.first.items() if not f"{path}.".startswith(changed)}


def folded(paths: Mapping[str, str]) -> str:
    """One digest for all of them."""
    return digest(repr(sorted(paths.items())).encode())


class _Reader:
    """It runs none of the user's code. So it tests types with `has_type`, and uses no property."""

    def __init__(self) -> None:
        self._inside: list[int] = []
        self._count = 0

    def setting(
        self, path: str, value: object, is_static: bool = False
    ) -> Iterator[tuple[str, str]]:
        """Only the code in it. Results describe its numbers and arrays anyway."""
        if isinstance(value, Closure):
            yield f"{path} in {_TRACER}", value.fingerprint()
        elif isinstance(value, Node):
            yield from self.value(f"{path}.class", type(value))
            for field, own in fields(value):
                if (name := field.name) not in ("cache", "executor"):  # They change no value.
                    yield from self.setting(f"{path}.{name}", own, value.__is_static__[name])
        elif type(value) in (dict, list, tuple):
            for place, own in _items(value):
                yield from self.setting(f"{path}.{place}", own, is_static)
        elif next(untrusted(value, is_static), None) is not None:
            yield from self.value(path, value)

    def value(
        self, path: str, value: Unchecked, names: frozenset[str] = frozenset()
    ) -> Iterator[tuple[str, str]]:
        """All that it holds. `names` are those that the function which reads it uses."""
        self._count += 1
        if (data := _data_digest(value)) is not None:
            yield path, data
        elif id(value) not in self._inside and len(self._inside) < _MAX_DEPTH:
            self._inside.append(id(value))
            own, parts = _parts(value, names)
            names = names_in(value.__code__) if has_type(value, FunctionType) else names
            inner = (
                found
                for name, part in parts
                if self._count < _MAX_VALUES
                for found in self.value(f"{path}.{name}", part, names)
            )
            yield from ((path + tag, digest(text.encode())) for tag, text in own.items())
            is_large = len(parts) > _MAX_PARTS and type(value) in (dict, list, tuple)
            yield from [(f"{path}.all", folded(dict(inner)))] if is_large else inner
            self._inside.pop()


def _items(value: Unchecked) -> list[tuple[object, object]]:
    if not has_type(value, dict):
        return list(enumerate(value))
    items = enumerate(dict.items(value))
    return [
        (key if type(key) in _PLAIN else _data_digest(key) or k, own) for k, (key, own) in items
    ]


def _data_digest(value: Unchecked) -> str | None:
    """A digest, if it is only data."""
    kind = type(value)
    if kind in (list, tuple, set, frozenset) and set(map(type, value)) <= _PLAIN:
        value = sorted(map(repr, value)) if kind in (set, frozenset) else value
    elif str(module_of(kind)).startswith("pandas") and hasattr(value, "to_numpy"):
        value = _data_digest(value.to_numpy())
    elif issubclass(kind, np.ndarray) and value.dtype == object:
        value = without_addresses(repr(value.tolist()))
    elif issubclass(kind, np.ndarray | np.generic):
        return constant_digest(value)
    elif str(module_of(kind)).startswith("jax") and isinstance(value, jax.Array):
        is_gone = isinstance(value, jax.core.Tracer) or value.is_deleted()
        return "gone" if is_gone else constant_digest(value)
    elif kind not in _PLAIN:
        return None
    return digest(repr(value).encode())


def _parts(value: Unchecked, names: frozenset[str]) -> tuple[Paths, list[tuple[object, object]]]:
    """Texts for what it is, by the version that they depend on, and its parts by name."""
    kind = type(value)
    if has_type(value, FunctionType):
        return _of_function(value)
    if has_type(value, ModuleType):
        held = object.__getattribute__(value, "__dict__")
        used = [] if is_library(held.get("__name__")) else sorted(names & held.keys())
        return {}, [(name, held[name]) for name in used]
    if has_type(value, type):
        own = [base for base in type.mro(value)[::-1] if not is_library(module_of(base))]
        held = {name: part for base in own for name, part in vars(base).items()}
        return {}, [(name, part) for name, part in held.items() if not _MACHINERY.fullmatch(name)]
    if issubclass(kind, dict | list | tuple):
        return {"": f"{kind.__name__} of {len(_items(value))}"}, _items(value)
    for wrapper, parts in _WRAPPERS.items():
        if issubclass(kind, wrapper):
            return {"": wrapper.__name__}, [(name, getattr(value, name)) for name in parts]
    held = _attributes(value)
    if "__wrapped__" in held:  # As from `jax.jit` or `functools.cache`.
        return {"": "a wrapper"}, [("wrapped", held["__wrapped__"])]
    if is_library(module_of(kind)) and not issubclass(kind, Node | SimpleNamespace):
        return _from_library(module_of(kind), without_addresses(repr(value))), _data_in(value)
    if not held and not has_type(kind.__repr__, FunctionType):  # Compiled code shows only its text.
        return {"": without_addresses(repr(value))}, [("class", kind)]
    return {"": kind.__name__}, [("class", kind), *held.items()]


_WRAPPERS = {
    functools.partial: ("func", "args", "keywords"),
    MethodType: ("__func__", "__self__"),
    staticmethod: ("__func__",),
    classmethod: ("__func__",),
    property: ("fget",),
}


def _attributes(value: object) -> dict[str, object]:
    try:
        state = object.__getstate__(value)
    except TypeError:  # It is from compiled code.
        return getattr(value, "__dict__", {})
    both = state if isinstance(state, tuple) else (state,)  # Its `__dict__`, and its slots.
    return {name: part for own in both for name, part in (own or {}).items()}


def _data_in(value: Unchecked) -> list[tuple[object, object]]:
    """What a library's object holds that its text leaves out, such as a fitted model's weights."""
    if not type(value).__module__.startswith(_WITH_DATA):
        return []
    held = _attributes(value) or value.__getstate__()  # Compiled code shows it only to `pickle`.
    return list(held.items()) if type(held) is dict else []


def _of_function(function: FunctionType) -> tuple[Paths, list[tuple[object, object]]]:
    code, module = function.__code__, function.__globals__.get("__name__")
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    parts: list[tuple[object, object]] = [
        (name, own) for name, cell in cells for own in gc.get_referents(cell)
    ]
    if is_library(module):
        return _from_library(module, code.co_qualname), parts
    used = sorted(names_in(code) & function.__globals__.keys())
    parts += [(name, function.__globals__[name]) for name in used]
    parts += [("defaults", function.__defaults__), ("keywords", function.__kwdefaults__)]
    return {"": "a function", f" in Python {PYTHON}": _spelled(code, function.__doc__)}, parts


def _spelled(code: CodeType, docstring: str | None = None) -> str:
    """Code without its comments, its lines' numbers and the names of its local variables."""
    constants = [
        _spelled(own) if isinstance(own, CodeType) else _data_digest(own) or repr(own)
        for own in code.co_consts
        if own is not docstring
    ]
    return repr((code.co_code, code.co_names, constants))


def _from_library(module: object, text: str) -> Paths:
    name = str(module).partition(".")[0]
    return {"": name, f" in {getattr(sys.modules.get(name), '__version__', PYTHON)}": text}
