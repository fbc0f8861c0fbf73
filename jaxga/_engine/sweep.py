"""Sweeps. A cell is a combination of the values in a dict, or one item of a list."""

import dataclasses
import inspect
import itertools
import json
import math
import numbers
import os
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence, Sized
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np

from jaxga._common import checks, resources
from jaxga._common.checks import InputError
from jaxga._common.names import LABEL, SETTING, printable
from jaxga._engine.limits import StopRules
from jaxga._results.describe import describe, describe_swept
from jaxga._results.study import Json, coordinate
from jaxga._tracing.node import Node, fields, function_name, is_all_trusted, is_function
from jaxga.problems import Problem
from jaxga.spaces import Bits, Space

Settings = TypeVar("Settings", bound=Node)
SweepLike: TypeAlias = Mapping[str, Iterable[object]] | Sequence[Mapping[str, object]]

_PROBLEM = "problem."
_MAX_CELLS = 10**6
_CELL_BYTES = 4096
_FORMS = "sweep must be a dict of names and lists of values, or a list with a dict for each cell"


class Sweep:
    """The `sweep` of a run, checked.

    Attributes:
        axes: the values along each dimension. A list of settings is the one dimension `setting`.
        cells: each cell's settings by name, with the last dimension changing fastest.
        values: for each name, its values along its dimension.
        labels: the names that set nothing, and only label the cells of a list.
    """

    def __init__(self, sweep: object, algorithm: Node, problem: Problem, rules: StopRules) -> None:
        self._is_list = isinstance(sweep, list | tuple)
        self._given: dict[str, Any] = {"algorithm": algorithm, "problem": problem, "rules": rules}
        self._limits = set(StopRules._fields) - set(_names(algorithm))
        if isinstance(sweep, list | tuple):
            self.cells = _checked_list(sweep)
            self.axes: dict[str, list[Any]] = {SETTING: self.cells}
            self.values = {
                name: [
                    cell[name] if name in cell else self._unswept(name, cell) for cell in self.cells
                ]
                for name in dict.fromkeys(name for cell in self.cells for name in cell)
            }
        else:
            self.axes = self.values = _checked_dict(sweep)
            rows = itertools.product(*self.axes.values())
            self.cells = [dict(zip(self.axes, row, strict=True)) for row in rows]
        valid = list(_names(algorithm))
        for name, values in self.values.items():  # A swept operator brings its own settings.
            valid += [f"{name}.{n}" for v in values if isinstance(v, Node) for n in _names(v)]
        valid += [*(_PROBLEM + name for name in _arguments(problem)), *StopRules._fields]
        self.labels = {n for n in self.values if self._is_list and LABEL.fullmatch(n)} - set(valid)
        for name, values in self.values.items():
            if name not in (*valid, *self.labels):
                error = checks.unknown("sweep name", name, dict.fromkeys(valid))
                mend = f" For a label of your own, write 'label.{name}'." * self._is_list
                raise InputError(f"{error}{mend}")
            if name not in self._limits:
                _refuse_twins(name, values)

    @property
    def limits(self) -> set[str]:
        """The names of the stopping rules that it varies."""
        return self._limits & set(self.values)

    def _unswept(self, name: str, cell: dict[str, Any]) -> object:
        """The value of a setting in a cell that leaves it out."""
        problem = self._given["problem"]
        if name.startswith(_PROBLEM) and problem.recipe:
            return (problem.recipe.source or problem.recipe).arguments.get(name[len(_PROBLEM) :])
        owner = "rules" if name in self._limits else "algorithm"
        found = problem if name.startswith(_PROBLEM) else self._given[owner]
        parts = name.removeprefix(_PROBLEM).split(".")
        for count, part in enumerate(parts, 1):  # The cell may have an operator of its own.
            found = cell.get(".".join(parts[:count]), getattr(found, part, None))
        return found

    def coordinates(self) -> dict[str, Json]:
        """For each name, its dimension and its labels along that."""
        if not self._is_list:
            return {
                name: coordinate(name, name, labels(values)) for name, values in self.axes.items()
            }
        found = {}
        for name, values in self.values.items():  # Here a value may come several times.
            marks = list(map(_mark, values))
            distinct = dict(zip(marks, values, strict=True))
            label_of = dict(zip(distinct, labels(list(distinct.values())), strict=True))
            found[name] = coordinate(name, SETTING, np.array([label_of[mark] for mark in marks]))
        return found

    def described(self) -> Json:
        """For each dimension, its name and its values as JSON data."""
        if self._is_list:
            return [
                [SETTING, [{k: describe_swept(v) for k, v in cell.items()} for cell in self.cells]]
            ]
        return [[name, list(map(describe_swept, values))] for name, values in self.axes.items()]


def _checked_dict(sweep: object) -> dict[str, list[Any]]:
    if not isinstance(sweep, Mapping):
        raise InputError(f"{_FORMS}, not {sweep!r}.")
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
    return axes


def _checked_list(sweep: Sequence[Any]) -> list[dict[str, Any]]:
    if not sweep or not all(isinstance(cell, Mapping) for cell in sweep):
        raise InputError(f"{_FORMS}, not {sweep!r}.")
    cells = [{str(name): checks.plain(value) for name, value in cell.items()} for cell in sweep]
    if len({frozenset((k, _mark(v)) for k, v in cell.items()) for cell in cells}) < len(cells):
        raise InputError("sweep must list each dict of settings once.")
    return cells


def _mark(value: object) -> Hashable:
    """What two values share if they are the same setting."""
    return json.dumps(describe(value)) if is_all_trusted(value) else id(value)


def _refuse_twins(name: str, values: list[Any]) -> None:
    """Refuse floats that differ only in digits which a device drops."""
    floats = np.array([value for value in values if isinstance(value, float)])
    with np.errstate(over="ignore"):
        narrow = floats.astype(jax.dtypes.canonicalize_dtype(float))
    if len(np.unique(narrow)) < len(np.unique(floats)):
        raise InputError(
            f"Some values of sweep[{name!r}] are equal in float32, so their cells would be too. "
            "Set jax_enable_x64, or sweep an offset."
        )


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
    varied = dataclasses.replace(algorithm, **changes)
    if (size := changes.get("population_size")) and vars(varied)["population_size"] != size:
        raise InputError(
            f"This {type(algorithm).__name__} works out its population_size from its other "
            "settings. Sweep those."
        )
    return varied


def problem_changes(cell: dict[str, Any]) -> dict[str, Any]:
    """The arguments of the problem that a cell changes."""
    return _under(_PROBLEM, cell)


def vary_problem(problem: Problem, changes: dict[str, Any]) -> Problem:
    """The problem made again with some arguments changed."""
    if not changes:
        return problem
    if problem.recipe is None:
        if "length" in changes and "length" not in vars(problem):
            changes = {"space" if name == "length" else name: own for name, own in changes.items()}
        return dataclasses.replace(problem, **changes)
    build, arguments, _ = problem.recipe.source or problem.recipe
    return build(**arguments | changes)


def _arguments(problem: Problem) -> Iterable[str]:
    if problem.recipe is not None:
        return inspect.signature((problem.recipe.source or problem.recipe).build).parameters
    return [
        *(field.name for field, _ in fields(problem)),
        *["length"] * isinstance(problem.space, Bits),
    ]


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
