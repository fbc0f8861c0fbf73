"""Settings that change with the generation."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import AnyNode, Node, fields, replace

Schedule = Callable[[jax.Array], jax.typing.ArrayLike]


def _bounds(field: dataclasses.Field[Any]) -> tuple[float, float] | None:
    """The range of a field that may hold a schedule: a `rate`, or a plain float."""
    if "high" in field.metadata:
        return 0, field.metadata["high"]
    is_float = field.type in (float, "float") or isinstance(field.default, float)
    if is_float and "static" not in field.metadata:
        return -math.inf, math.inf
    return None


def schedules(node: Node) -> Iterator[tuple[str, Schedule, tuple[float, float]]]:
    """The name, function and range of each scheduled setting, at any depth."""
    for field, value in fields(node):
        if callable(value) and (bounds := _bounds(field)):
            yield field.name, value, bounds
        for part in value.values() if isinstance(value, dict) else [value]:
            if isinstance(part, Node):
                yield from schedules(part)


def at_generation(node: AnyNode, generation: jax.Array) -> AnyNode:
    """A copy in which each rate and each schedule is the float32 that holds in this generation."""

    def inner(value: object) -> object:
        if isinstance(value, dict):
            return {name: inner(part) for name, part in value.items()}
        return at_generation(value, generation) if isinstance(value, Node) else value

    changes = {}
    for field, value in fields(node):
        bounds = _bounds(field)
        if bounds and callable(value):
            value = call_guarded(f"the schedule for {field.name}", value, generation)
        elif value is None or "high" not in field.metadata:
            bounds = None
        changes[field.name] = (
            jnp.clip(jnp.asarray(value, jnp.float32), *bounds) if bounds else inner(value)
        )
    return replace(node, **changes)
