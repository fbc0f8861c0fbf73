"""Sweeps: every combination of some settings is a cell."""

import dataclasses
import inspect
import itertools
import math
import numbers
import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sized
from typing import Any, TypeVar

import jax
import numpy as np

from jaxga._common import checks, resources
from jaxga._common.checks import InputError
from jaxga._common.names import printable
from jaxga._tracing.node import Node, fields, function_name, is_function
from jaxga.problems import Problem
from jaxga.spaces import Space

Settings = TypeVar("Settings", bound=Node)

_PROBLEM = "problem."
_MAX_CELLS = 10**6
_CELL_BYTES = 4096


def checked_sweep(sweep: object, algorithm: Node, problem: Problem) -> dict[str, list[Any]]:
    """Check a sweep's names, and return each one's values as a list."""
    if not isinstance(sweep, Mapping):
        raise InputError(f"sweep must be a dict of names and lists of values, not {sweep!r}.")
    axes: dict[str, Any] = {}
    for name, values in sweep.items():
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise InputError(f"sweep[{name!r}] must be a list of values, not {values!r}.")
        axes[name] = (
            values if isinstance(values, Sized) else list(itertools.islice(values, _MAX_CELLS + 1))
        )
    count = math.prod(map(len, axes.values()))
    if count > _MAX_CELLS or count * _CELL_BYTES > resources.host_bytes():
        raise InputError(f"This sweep has {count:,} cells, which is too many. Sweep fewer values.")
    for name, values in axes.items():
        axes[name] = [checks.plain(value) for value in values]
        if not axes[name] or len(set(labels(axes[name]))) < len(axes[name]):
            raise InputError(f"sweep[{name!r}] must list one value or more, each once.")
        _warn_of_twins(name, axes[name])
    valid = list(_names(algorithm))
    for name, values in axes.items():  # A swept operator brings its own settings.
        valid += [f"{name}.{n}" for v in values if isinstance(v, Node) for n in _names(v)]
    valid += [_PROBLEM + name for name in _arguments(problem)]
    for name in axes:
        if name not in valid:
            raise checks.unknown("sweep name", name, dict.fromkeys(valid))
    return axes


def _warn_of_twins(name: str, values: list[Any]) -> None:
    """Warn of floats that differ only in digits which a device drops."""
    floats = np.array([value for value in values if isinstance(value, float)])
    with np.errstate(over="ignore"):
        narrow = floats.astype(jax.dtypes.canonicalize_dtype(float))
    if len(np.unique(narrow)) < len(np.unique(floats)):
        warnings.warn(
            f"Some values of sweep[{name!r}] are equal in float32, so their cells may be too. "
            "Set jax_enable_x64, or sweep an offset.",
            stacklevel=6,
        )


def cells(axes: dict[str, list[Any]]) -> list[dict[str, Any]]:
    """Each cell's settings, with the last name changing fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def labels(values: list[Any]) -> np.ndarray:
    """A swept dimension's coordinates: numbers if they all are, and text if not."""
    if all(isinstance(value, numbers.Real) for value in values):
        return np.array(values)
    texts = [printable(function_name(v) if is_function(v) else _text(v)) for v in values]
    counts = Counter(texts)
    # Two functions or arrays may well look alike. Their places tell them apart.
    return np.array(
        [
            text
            if counts[text] == 1 or value is None or isinstance(value, numbers.Real)
            else f"{text} #{place}"
            for place, (text, value) in enumerate(zip(texts, values, strict=True))
        ]
    )


def vary_algorithm(algorithm: Settings, cell: dict[str, Any]) -> Settings:
    """The algorithm with a cell's settings, checked as if the user had made it."""
    changes = {name: value for name, value in cell.items() if "." not in name}
    for owner in dict.fromkeys(name.split(".")[0] for name in cell if "." in name):
        if owner + "." == _PROBLEM:
            continue
        inner, operator = _under(owner + ".", cell), changes.get(owner, getattr(algorithm, owner))
        if not isinstance(operator, Node) or not set(inner) <= set(_names(operator)):
            raise InputError(
                f"{owner}={operator!r} has no {' or '.join(inner)} to sweep. Run it separately."
            )
        changes[owner] = vary_algorithm(operator, inner)
    return dataclasses.replace(algorithm, **changes)


def problem_changes(cell: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the problem that a cell changes."""
    return _under(_PROBLEM, cell)


def vary_problem(problem: Problem, changes: dict[str, Any]) -> Problem:
    """The problem made again with some arguments changed."""
    if not changes:
        return problem
    if problem.recipe is None:
        return dataclasses.replace(problem, **changes)
    build, arguments, _ = problem.recipe.source or problem.recipe
    return build(**arguments | changes)


def _arguments(problem: Problem) -> Iterable[str]:
    if problem.recipe is not None:
        return inspect.signature((problem.recipe.source or problem.recipe).build).parameters
    return [field.name for field, _ in fields(problem)]


def _under(prefix: str, cell: dict[str, Any]) -> dict[str, Any]:
    return {name.removeprefix(prefix): v for name, v in cell.items() if name.startswith(prefix)}


def _names(settings: Node) -> Iterable[str]:
    for field, value in fields(settings):
        if field.init:
            yield field.name
        if isinstance(value, Node):
            yield from (f"{field.name}.{name}" for name in _names(value))


def _text(value: object) -> str:
    plain = value is None or isinstance(value, Node | Space | numbers.Real | str | os.PathLike)
    return str(value) if plain else type(value).__name__
