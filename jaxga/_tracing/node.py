"""Frozen dataclasses that are JAX pytrees: numbers are traced, sizes and functions are not."""

import dataclasses
import functools
import types
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast, dataclass_transform

import jax
import numpy as np

from jaxga._common import checks
from jaxga._common.checks import Unchecked
from jaxga._common.narrowing import loss_of
from jaxga._tracing.references import constant_value

Value = TypeVar("Value")
AnyNode = TypeVar("AnyNode", bound="Node")

AuxData: TypeAlias = tuple[tuple[tuple[str, object], ...], tuple[str, ...]]
"""A flattened node's static fields with their values, and the names of its other fields."""
_MISSING: Any = dataclasses.MISSING
_METHODS = (types.FunctionType, functools.cached_property)
_IMMUTABLE = (int, float, str, np.ndarray, np.generic, np.dtype)


def static(*, default: Value = _MISSING, within: tuple[int, int] | None = None) -> Value:
    """Declare a field that is part of the compiled program, such as the size of an array.

    Each value of it compiles a program of its own. Text and booleans are always static.

    Args:
        within: the least and the greatest whole number that it may hold.
    """
    return dataclasses.field(default=default, metadata={"static": True, "within": within})


def rate(*, default: Value, high: float = 1.0) -> Value:
    """Declare a field that holds a number from 0 to `high`, or a schedule of such numbers.

    `breed` sees it as the float32 that holds in its generation. If the default is None, it may
    also be None.
    """
    return dataclasses.field(default=default, metadata={"high": high})


def derived() -> Any:  # noqa: ANN401 (it stands for a value of the field's own type)
    """Declare a field that `__post_init__` works out from the others. It is no setting."""
    return dataclasses.field(default=None, init=False, repr=False, metadata={"derived": True})


def has_tracers(value: object) -> bool:
    """Whether any part of `value` is being traced, and so cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def namespace(*arrays: object) -> types.ModuleType:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise NumPy."""
    return jax.numpy if any(isinstance(array, jax.Array) for array in arrays) else np


def is_function(value: object) -> bool:
    """Whether `value` is a plain function, or something else callable that is no node."""
    return callable(value) and not isinstance(value, Node)


@dataclass_transform(frozen_default=True, field_specifiers=(static, rate))
class Node:
    """The base of every operator, algorithm, problem and state.

    `class Mine(Base, trusted=True)` declares that the methods written in that class keep the rules
    in `Algorithm`'s docstring. A subclass does not inherit the declaration.
    """

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    __is_static__: ClassVar[dict[str, bool]]
    __ranged__: ClassVar[list[dataclasses.Field[Any]]]
    __trusted__: ClassVar[bool] = True
    __has_origin__: ClassVar[bool] = False

    _omitted_defaults: ClassVar[dict[str, object]] = {}
    """Saved settings leave out these fields while they have these values. List a field here when
    you add it to a released class, so that older results and checkpoints still match."""

    def __init_subclass__(cls, trusted: bool = False) -> None:
        _inherit_fields(cls)
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        cls.__is_static__ = {field.name: _is_static(field) for field in dataclasses.fields(cls)}
        cls.__ranged__ = [
            field
            for field in dataclasses.fields(cls)
            if field.metadata.get("within") or "high" in field.metadata
        ]
        cls.__trusted__ = trusted
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._build, cls._flatten
        )

    def __post_init__(self) -> None:
        for field in self.__ranged__:
            value = getattr(self, field.name)
            if value is None and field.default is None:
                continue
            if within := field.metadata.get("within"):
                check_whole(self, field.name, *within)
            elif not callable(value) and not has_tracers(value):
                assign(self, field.name, checks.real(field.name, value, 0, field.metadata["high"]))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(_shown(self))})"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:  # noqa: ANN401 (IPython's)
        """In a notebook, a long list of settings gets a line for each."""
        text = repr(self)
        if len(text) > 79 and type(self).__repr__ is Node.__repr__:
            lines = "".join(f"    {setting},\n" for setting in _shown(self))
            text = f"{type(self).__name__}(\n{lines})"
        printer.text(text)

    def _flatten(self) -> tuple[list[object], AuxData]:
        fixed: list[tuple[str, object]] = []
        names, children, values = [], [], vars(self)
        for name, is_static in self.__is_static__.items():
            value = values[name]
            if is_function(value) or (is_static and _is_optimiser(value)):
                fixed.append((name, _Code(value)))
            elif is_static or isinstance(value, str):
                fixed.append((name, value))
            else:
                names.append(name)
                children.append(value)
        if self.__has_origin__:
            fixed.append(("origin", values.get("origin") or Origin(self)))
        return children, (tuple(fixed), tuple(names))

    def _flatten_with_keys(self) -> tuple[list[tuple[object, object]], AuxData]:
        children, layout = self._flatten()
        keys = map(jax.tree_util.GetAttrKey, layout[1])
        return list(zip(keys, children, strict=True)), layout

    @classmethod
    def _build(cls, layout: AuxData, children: Iterable[object]) -> Self:
        node = object.__new__(cls)
        fixed, names = layout
        values = vars(node)
        for name, value in fixed:
            values[name] = value.value if isinstance(value, _Code) else value
        values.update(zip(names, children, strict=True))
        return node


def _is_optimiser(value: object) -> bool:
    return isinstance(value, tuple) and hasattr(value, "update")


class _Code:
    """Compares a function by identity, whatever its own `==` would do, but optax's by value."""

    def __init__(self, value: object) -> None:
        self.value = value
        self.parts: object = constant_value(value) or id(value)
        if isinstance(value, types.MethodType):  # Each look-up makes a new one.
            self.parts = id(value.__self__), id(value.__func__)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.parts == other.parts

    def __hash__(self) -> int:
        return hash(self.parts)


def _inherit_fields(kind: type) -> None:
    """Let a subclass give a field a new default, and add fields that have none."""
    is_heir = dataclasses.is_dataclass(kind)
    inherited = {field.name: field for field in dataclasses.fields(kind)} if is_heir else {}
    annotations, has_defaults = kind.__annotations__, False
    for name, field in inherited.items():
        own = vars(kind).get(name, field)
        if not isinstance(own, dataclasses.Field):
            has_defaults = True
            if field.metadata:  # It stays static, or a rate.
                annotations.setdefault(name, field.type)
                setattr(kind, name, dataclasses.field(default=own, metadata=field.metadata))
        elif own.init and own.default is not _MISSING:
            has_defaults = True
    for name in annotations.keys() - vars(kind).keys() - inherited.keys():
        # A dataclass allows no positional field without a default after one that has a default.
        # And it would take a base's method of the same name for the default.
        if has_defaults or isinstance(getattr(kind, name, None), _METHODS):
            setattr(kind, name, dataclasses.field(kw_only=has_defaults))


def _is_static(field: dataclasses.Field[Any]) -> bool:
    is_plain = field.type in (str, bool, "str", "bool") or isinstance(field.default, str | bool)
    return is_plain or "static" in field.metadata


def fields(node: Node) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
    """Each field of a node, with its value."""
    for name in node.__is_static__:
        yield node.__dataclass_fields__[name], getattr(node, name)


def assign(node: Node, name: str, value: object) -> None:
    """Set a field of a node that is still being made."""
    object.__setattr__(node, name, value)


def check_whole(node: Node, name: str, low: int = 1, high: int = 2**31 - 1) -> None:
    """Check a field of a node that is still being made, and make it an int."""
    if has_tracers(getattr(node, name)):
        raise checks.InputError(
            f"{type(node).__name__}'s {name} is part of the compiled program, so it cannot be "
            "traced. Pass a Python int: sweep it, or loop over it outside jit and vmap. If it "
            "comes from a field of your own, declare that with jaxga.static(default=...)."
        )
    assign(node, name, checks.whole(name, getattr(node, name), low, high))


def replace(node: AnyNode, **changes: object) -> AnyNode:
    """A copy with some fields changed. Unlike `dataclasses.replace`, this checks nothing."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **changes)
    return copy


def untrusted(value: object, is_static: bool = False) -> Iterator[object]:
    """All in `value` that may compute something else when it is next traced.

    That is each function, each node whose class is not declared trusted, and each object in a
    static field that may be changed in place, such as a user's own optimiser.
    """
    if value is None or isinstance(value, _IMMUTABLE):
        return
    if isinstance(value, Node):
        if not value.__trusted__:
            yield value
        for name, is_static in value.__is_static__.items():
            yield from untrusted(getattr(value, name), is_static)
    elif isinstance(value, dict | tuple | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from untrusted(part, is_static)
    elif callable(value) or (is_static and not _is_library_value(value)):
        yield value


def _is_library_value(value: object) -> bool:
    """Whether it is one of JAX's objects or ours, such as a `Space`, which never change."""
    modules = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return any(module in ("jaxga", "jax", "jaxlib") for module in modules)


class Origin:
    """The node that a copy, such as `jax.device_put`'s, came from. All origins are equal.

    A problem knows more than its fields say, such as the call that made it. So it sets
    `__has_origin__`, and each copy of it gets an attribute `origin`.
    """

    def __init__(self, node: Node | None) -> None:
        self.node = node

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Origin)

    def __hash__(self) -> int:
        return 0


def without_origins(value: Value) -> Value:
    """`value`, in which a node that has an origin is a copy that has only its fields."""
    if isinstance(value, tuple):
        parts = map(without_origins, value)
        return cast(Value, type(value)(*parts) if hasattr(value, "_fields") else tuple(parts))
    if not isinstance(value, Node) or not value.__has_origin__:
        return value
    copy = object.__new__(type(value))
    vars(copy).update({f.name: without_origins(v) for f, v in fields(value)}, origin=Origin(None))
    return copy


def is_all_trusted(value: object) -> bool:
    """Whether `untrusted` finds nothing."""
    return next(untrusted(value), None) is None


def is_trusted(node: Node, method: str) -> bool:
    """Whether the class that wrote this method is declared trusted."""
    author = next(kind for kind in type(node).__mro__ if method in vars(kind))
    return bool(vars(author).get("__trusted__"))


def overrides(node: Node, base: type, method: str) -> bool:
    """Whether the node's class has replaced the method that `base` gave it."""
    return getattr(type(node), method) is not getattr(base, method)


def check_narrowing(node: Node) -> None:
    """Refuse a field whose 64-bit array would lose more than its last digits on a device."""
    if jax.config.values["jax_enable_x64"]:
        return
    for path, leaf in jax.tree.leaves_with_path(node):
        if loss := loss_of(leaf):
            name = type(node).__name__ + jax.tree_util.keystr(path)
            raise checks.InputError(f"{name} holds {loss}. Set jax_enable_x64, or rescale it.")


def function_name(function: object) -> str:
    """A name for a function that is the same in every process."""
    name = getattr(function, "__name__", type(function).__name__)
    owner = getattr(function, "__qualname__", "").split(".")[0]
    return owner if name == "schedule" and owner else name  # optax calls them all "schedule"


def _shown(node: Node) -> list[str]:
    """Each setting as text, but for one that is keyword-only and is not set."""
    chosen = ((f, value) for f, value in fields(node) if not (f.kw_only and value is None))
    chosen = ((f, value) for f, value in chosen if "derived" not in f.metadata)
    return [f"{field.name}={_brief(value)}" for field, value in chosen]


def _brief(value: Unchecked) -> str:
    if getattr(value, "ndim", 0) and hasattr(value, "dtype"):
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, str):
        return repr(value)
    if isinstance(value, dict):
        return f"<{', '.join(map(str, value)) or 'empty'}>"
    if isinstance(value, tuple):
        return f"<{type(value).__name__}>"
    return function_name(value) if is_function(value) else str(value)
