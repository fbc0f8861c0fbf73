"""Frozen dataclasses that are JAX pytrees: numbers are traced, sizes and functions are not."""

import dataclasses
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxga import _checks

Rate: TypeAlias = float | Callable[[jax.Array], jax.typing.ArrayLike]
"""A number, or an optax schedule: a function of the generation."""

PyTree: TypeAlias = Any
"""An array, or dicts, tuples and nodes that hold arrays. Python's types cannot spell this."""

Values: TypeAlias = Any
"""One JAX or NumPy array. Code that runs on both kinds returns the kind that it was given."""

Value = TypeVar("Value")
AnyNode = TypeVar("AnyNode", bound="Node")

_Layout: TypeAlias = tuple[
    tuple[Any, ...], tuple[str, ...]
]  # The static fields, and the others' names.

_MISSING: Any = dataclasses.MISSING


def static(*, default: Value = _MISSING) -> Value:
    """Declare a field that is part of the compiled program, such as the size of an array.

    Each value of it compiles a program of its own. Text and booleans are always static.
    """
    return dataclasses.field(default=default, metadata={"static": True})


def rate(*, default: Value, high: float = 1.0) -> Value:
    """Declare a field that holds a number from 0 to `high`, or a schedule of such numbers."""
    return dataclasses.field(default=default, metadata={"high": high})


def has_tracers(value: object) -> bool:
    """Whether any part of `value` is being traced, and so cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_function(value: object) -> bool:
    """Whether `value` is a plain function, or something else callable that is no node."""
    return callable(value) and not isinstance(value, Node)


def is_ours(code: object) -> bool:
    """Whether jaxga defines this class or method."""
    return str(getattr(code, "__module__", "")).startswith("jaxga.")


@dataclass_transform(frozen_default=True, field_specifiers=(static, rate))
class Node:
    """The base of every operator, algorithm, problem, space and state."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    __kinds__: ClassVar[list[tuple[str, bool]]]
    __rates__: ClassVar[list[dataclasses.Field[Any]]]

    def __init_subclass__(cls) -> None:
        inherited = (
            {f.name: f for f in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else {}
        )
        annotations = cls.__annotations__
        for name, field in inherited.items():  # A new default does not change a field's kind.
            if name in vars(cls) and field.metadata:
                default = vars(cls)[name]
                if not isinstance(default, dataclasses.Field):
                    annotations.setdefault(name, field.type)
                    setattr(cls, name, dataclasses.field(default=default, metadata=field.metadata))
        earlier = (vars(cls).get(name, field) for name, field in inherited.items())
        if any(
            getattr(f, "init", True) and getattr(f, "default", 0) is not _MISSING for f in earlier
        ):
            for name in annotations.keys() - vars(cls).keys() - inherited.keys():
                setattr(cls, name, dataclasses.field(kw_only=True))  # It has no default.
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__kinds__ = _kinds(cls)
        cls.__rates__ = [f for f in dataclasses.fields(cls) if "high" in f.metadata]
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._build, cls._flatten
        )

    def __post_init__(self) -> None:
        for field in self.__rates__:
            if callable(value := getattr(self, field.name)) or has_tracers(value):
                continue
            if value is not None or field.default is not None:
                assign(self, field.name, _checks.real(field.name, value, 0, field.metadata["high"]))

    def __repr__(self) -> str:
        parts = (f"{field.name}={_brief(value)}" for field, value in fields(self))
        return f"{type(self).__name__}({', '.join(parts)})"

    def _repr_pretty_(self, printer: "PyTree", cycle: bool) -> None:
        """In a notebook, a long list of settings gets a line for each."""
        text = repr(self)
        if len(text) > 79 and type(self).__repr__ is Node.__repr__:
            lines = "".join(f"    {field.name}={_brief(value)},\n" for field, value in fields(self))
            text = f"{type(self).__name__}(\n{lines})"
        printer.text(text)

    def _flatten(self) -> tuple[list[object], _Layout]:
        fixed: list[tuple[str, object]] = []
        names, children, values = [], [], vars(self)
        for name, is_static in self.__kinds__:
            value = values[name]
            if is_function(value):
                fixed.append((name, _SameObject(value)))
            elif is_static or isinstance(value, str):
                fixed.append((name, value))
            else:
                names.append(name)
                children.append(value)
        return children, (tuple(fixed), tuple(names))

    def _flatten_with_keys(self) -> tuple[list[tuple[object, object]], _Layout]:
        children, layout = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, layout[1])
        return list(zip(keys, children, strict=True)), layout

    @classmethod
    def _build(cls, layout: _Layout, children: Iterable[object]) -> Self:
        node = object.__new__(cls)
        fixed = ((n, v.value if type(v) is _SameObject else v) for n, v in layout[0])
        vars(node).update(fixed, **dict(zip(layout[1], children, strict=True)))
        return node


class _SameObject:
    """Compares a function by identity, whatever its own `==` would do."""

    def __init__(self, value: object) -> None:
        self.value = value
        is_method = isinstance(value, types.MethodType)  # Each look-up makes a new one.
        self.parts = (id(value.__self__), id(value.__func__)) if is_method else id(value)  # type: ignore[attr-defined]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _SameObject) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts)


def _kinds(kind: type[Node]) -> list[tuple[str, bool]]:
    """Each field's name, and whether it is static."""
    return [
        (
            f.name,
            "static" in f.metadata
            or f.type in (str, bool, "str", "bool")
            or isinstance(f.default, str | bool),
        )
        for f in dataclasses.fields(kind)
    ]


def fields(node: Node) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
    """Each field of a node, with its value."""
    for name, _ in node.__kinds__:
        yield node.__dataclass_fields__[name], getattr(node, name)


def assign(node: Node, name: str, value: object) -> None:
    """Set a field of a node that is still being made."""
    object.__setattr__(node, name, value)


def check_whole(node: Node, name: str, low: int = 1, high: int = 2**31 - 1) -> None:
    """Check a field of a node that is still being made, and make it an int."""
    assign(node, name, _checks.whole(name, getattr(node, name), low, high))


def replace(node: AnyNode, **changes: object) -> AnyNode:
    """A copy with some fields changed. Unlike `dataclasses.replace`, this checks nothing."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def users_code(value: object) -> Iterator[object]:
    """Each function or class, anywhere in `value`, that jaxga does not define."""
    parts: Iterable[object] = ()
    if isinstance(value, Node):
        parts = (getattr(value, name) for name, _ in value.__kinds__)
        if not is_ours(type(value)):
            yield type(value)
    elif isinstance(value, tuple | list | dict):
        parts = value.values() if isinstance(value, dict) else value
    elif callable(value):
        yield value
    for part in parts:
        if part is not None and not isinstance(part, np.ndarray | int | float):
            yield from users_code(part)


def function_name(function: object) -> str:
    """A name for a function that is the same in every process."""
    name = getattr(function, "__name__", type(function).__name__)
    owner = getattr(function, "__qualname__", "").split(".")[0]
    return owner if name == "schedule" and owner else name  # optax calls them all "schedule"


def _brief(value: PyTree) -> str:
    if getattr(value, "ndim", 0) and hasattr(value, "dtype"):
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, dict):
        return f"<{', '.join(map(str, value)) or 'empty'}>"
    if isinstance(value, tuple):
        return f"<{type(value).__name__}>"
    return function_name(value) if is_function(value) else str(value)
