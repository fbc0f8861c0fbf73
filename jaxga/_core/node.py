"""Frozen dataclasses that are JAX pytrees: numbers are traced, sizes and functions are not."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, Self, dataclass_transform

import jax
import jax.numpy as jnp

from jaxga._base import checks
from jaxga._core.batching import trial_by_trial

Rate = float | Callable[[Any], Any]
"""A number, or an optax schedule: a function of the generation."""


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """Declare a field that is part of the compiled program, such as a size."""
    return dataclasses.field(default=default, metadata={"static": True})


def rate(*, default: Any, high: float = 1.0) -> Any:
    """Declare a field that holds a `Rate` from 0 to `high`."""
    return dataclasses.field(default=default, metadata={"high": high})


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is being traced, and so cannot be looked at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def is_function(value: Any) -> bool:
    """Whether `value` is a user's function and not one of our operators."""
    return callable(value) and not isinstance(value, Node)


_fields_of = functools.cache(dataclasses.fields)  # Each chunk flattens dozens of nodes.


@dataclass_transform(frozen_default=True, field_specifiers=(static, rate))
class Node:
    """The base of every operator, algorithm, problem and state."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
        jax.tree_util.register_pytree_with_keys(cls, cls._flatten, cls._unflatten)

    def __post_init__(self) -> None:
        for field, value in self._fields():
            if "high" not in field.metadata or callable(value) or is_traced(value):
                continue
            if value is not None or field.default is not None:
                self._set(field.name, checks.real(field.name, value, 0, field.metadata["high"]))

    def __repr__(self) -> str:
        parts = (f"{field.name}={_brief(value)}" for field, value in self._fields())
        return f"{type(self).__name__}({', '.join(parts)})"

    def _fields(self) -> Iterator[tuple[dataclasses.Field[Any], Any]]:
        for field in _fields_of(type(self)):  # type: ignore[arg-type]
            yield field, getattr(self, field.name)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_whole(self, name: str, low: int = 1, high: int = 2**31 - 1) -> None:
        self._set(name, checks.whole(name, getattr(self, name), low, high))

    def _replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, unchecked."""
        values = {field.name: value for field, value in self._fields()}
        return self._unflatten((tuple((values | changes).items()), ()), ())

    def _schedules(self) -> Iterator[tuple[str, Callable[[Any], Any], float]]:
        """The name, function and upper bound of each scheduled rate, at any depth."""
        for field, value in self._fields():
            if "high" in field.metadata and callable(value):
                yield field.name, value, field.metadata["high"]
            elif isinstance(value, Node):
                yield from value._schedules()

    def _at(self, generation: jax.Array) -> Self:
        """A copy in which each rate is the float32 that holds in this generation."""
        changes: dict[str, Any] = {}
        for field, value in self._fields():
            if "high" in field.metadata and value is not None:
                now = trial_by_trial(value)(generation) if callable(value) else value
                now = jnp.asarray(now, jnp.float32)
                changes[field.name] = jnp.clip(now, 0, field.metadata["high"])
            elif isinstance(value, Node):
                changes[field.name] = value._at(generation)
        return self._replace(**changes)

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        fixed: dict[str, Any] = {}
        traced: dict[str, Any] = {}
        for field, value in self._fields():
            is_fixed = field.metadata.get("static") or is_function(value)
            (fixed if is_fixed else traced)[field.name] = value
        children = [(jax.tree_util.GetAttrKey(name), value) for name, value in traced.items()]
        return children, (tuple(fixed.items()), tuple(traced))

    @classmethod
    def _unflatten(cls, layout: Any, children: Any) -> Self:
        node = object.__new__(cls)
        vars(node).update(layout[0], **dict(zip(layout[1], children, strict=True)))
        return node


def function_name(function: Any) -> str:
    """A name for a function that is the same in every process."""
    name = getattr(function, "__name__", type(function).__name__)
    owner = getattr(function, "__qualname__", "").split(".")[0]
    return owner if name == "schedule" and owner else name  # optax calls them all "schedule"


def _brief(value: Any) -> str:
    if getattr(value, "ndim", 0):
        return f"{value.dtype}{list(value.shape)}"
    if isinstance(value, dict):
        return f"<{', '.join(value) or 'empty'}>"
    if isinstance(value, tuple):
        return f"<{type(value).__name__}>"
    return function_name(value) if is_function(value) else str(value)
