"""A study is all runs whose settings differ only in their trials and in the cells of their sweeps.

These functions read the JSON settings that results and checkpoints carry.
"""

import itertools
import json
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxga._common.checks import InputError
from jaxga._common.digests import difference
from jaxga._common.names import SETTING

Json: TypeAlias = Any
"""What `json.loads` returns."""

LIMITS = ("generations", "target", "stagnation", "max_evaluations", "tolerance")
GROWING = ("generations", "max_evaluations")
"""The limits that a resume may raise."""


_CODE_MARK = re.compile(r"#([\d.]+):\w+ ")
"""In a swept function's description: the version of Python, and a digest of its fingerprint."""


def described_trials(numbers: np.ndarray) -> Json:
    """A count if they are the first so many, and otherwise the start and stop of each stretch."""
    if numbers[-1] == len(numbers) - 1:
        return len(numbers)
    gaps = np.flatnonzero(np.diff(numbers) > 1)
    return np.c_[numbers[np.r_[0, gaps + 1]], numbers[np.r_[gaps, -1]] + 1].tolist()


def trial_numbers(settings: Json) -> np.ndarray:
    """Undo `described_trials`."""
    trials = settings["trials"]
    spans = [[0, trials]] if isinstance(trials, int) else trials
    return np.concatenate([np.arange(*span) for span in spans])


def marks(values: Sequence[Json]) -> list[Hashable]:
    """What identifies each value of a swept dimension. Two functions may be described alike."""
    seen, found = Counter[str](), list[Hashable]()
    for value in values:
        text = json.dumps(json.loads(json.dumps(value), parse_float=_number), sort_keys=True)
        seen[text] += 1
        found.append((text, seen[text]))
    return found


def _number(text: str) -> float:
    """1.0 is the same setting as 1."""
    return int(float(text)) if float(text).is_integer() else float(text)


def comparable(*each: Json) -> list[Json]:
    """The settings of some runs, without any marks of swept code that only some of them have.

    Raises:
        InputError: if it is then unknown which of their functions are the same.
    """
    texts = [json.dumps(own["sweep"]) for own in each]
    marked = [set(_CODE_MARK.findall(text)) for text in texts if '"function ' in text]
    if all(own and own == marked[0] for own in marked):
        return list(each)
    sweeps = [json.loads(_CODE_MARK.sub("", text)) for text in texts]
    for dim, values in itertools.chain(*sweeps):
        are_alike = len(set(map(json.dumps, values))) < len(values)
        if are_alike and any(dict(other).get(dim, values) != values for other in sweeps):
            raise InputError(
                f"The functions that are swept as {dim} have one name, and an earlier release or "
                "another Python did not record which is which. Sweep the same list as before."
            )
    return [own | {"sweep": sweep} for own, sweep in zip(each, sweeps, strict=True)]


def cell_places(old: Json, new: Json) -> np.ndarray:
    """For each cell of one run of a study, its place among those of another, or -1."""

    def cells(settings: Json) -> list[frozenset[Hashable]]:
        axes = ([(dim, mark) for mark in marks(values)] for dim, values in settings["sweep"])
        return list(map(frozenset, itertools.product(*axes)))

    old, new = comparable(old, new)
    places = {cell: place for place, cell in enumerate(cells(new))}
    return np.array([places.get(cell, -1) for cell in cells(old)])


def conflict(old: Json, new: Json, *, may_grow: bool) -> str | None:
    """The setting that shows two runs to be of different studies, or None.

    Args:
        may_grow: whether the one may go on from the other, with higher limits. The problem's
            code is then left to its values to judge.
    """
    ignored = ["trials", "by_trial", "code", "host_function", *GROWING * may_grow]
    by_trial = {*old.get("by_trial", ()), *new.get("by_trial", ())}
    swept, shared = _in_every_cell(old) & _in_every_cell(new), []
    for text in map(json.dumps, (old, new)):
        # The two are the same on bits. Up to 1.3, `MuPlusLambda` saved the first on any space.
        settings = json.loads(text.replace('{"kind": "BitFlipMutation"}', '"auto"'))
        settings["sweep"] = sorted(dim for dim, _ in settings["sweep"])
        if "problem" in by_trial:
            settings["problem"] = {"kind": settings["problem"]["kind"]}
        if "genomes" in by_trial:
            settings["genomes"] = "none" if settings["genomes"] is None else "given"
        settings["problem"].pop("name", None)
        for name in ignored:
            settings.pop(name, None)
        for name in swept:
            _drop(settings, name)
        shared.append(settings)
    unused = [name if name.startswith("problem.") else f"algorithm.{name}" for name in swept]
    unused += ["problem"] * (may_grow or "problem" in by_trial)
    code = {path: own for path, own in old.get("code", {}).items() if not _is_under(path, unused)}
    changed = difference(code, new.get("code", {}))
    return _difference(*shared) or (changed and f"the code or data of {changed} has changed")


def _is_under(path: str, owners: Sequence[str]) -> bool:
    return any(re.match(rf"{re.escape(owner)}($|[. ])", path) for owner in owners)


def problem_code(settings: Json) -> dict[str, str]:
    """The problem's part of a run's fingerprint."""
    return {k: own for k, own in settings.get("code", {}).items() if _is_under(k, ["problem"])}


def _difference(old: Json, new: Json, name: str = "") -> str | None:
    """Say where two descriptions first differ, or return None if they are equal."""
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        keys = sorted(old | new, key=lambda key: key not in ("kind", "seed"))  # They explain most.
        found = (_difference(old.get(k), new.get(k), f"{name}.{k}".lstrip(".")) for k in keys)
        return next(filter(None, found), None)
    return f"{name} was {json.dumps(old)} and is now {json.dumps(new)}"


def shortfall(old: Json, new: Json) -> str | None:
    """What one run of a study has that another lacks, or None."""
    numbers = trial_numbers(old)
    if len(lost := np.setdiff1d(numbers, trial_numbers(new))):
        return f"it has {len(numbers)} trials, with number {lost[0]}, and a run can only gain some"
    if (cell_places(old, new) < 0).any():
        return f"its sweep is {json.dumps(dict(old['sweep']))}, and a run can only gain cells"
    return None


def sweeps_problem(settings: Json) -> bool:
    """Whether the cells have problems of their own."""
    axes = dict(settings["sweep"])
    names = [*axes, *(n for cell in axes.get(SETTING, ()) if isinstance(cell, dict) for n in cell)]
    return any(name.startswith("problem.") for name in names)


def has_users_problem(settings: Json) -> bool:
    """Whether the problem has code of the user's, in a run of any release."""
    is_function = settings["problem"]["kind"] in ("from_function", "from_host")
    return is_function or bool(problem_code(settings))


def value_in(settings: Json, cell: Json, name: str) -> Json:
    """The value of a setting in a cell of a list that does not name it. A part gives its kind."""
    first, *inner = name.split(".")
    is_limit = name in LIMITS and name not in settings["algorithm"]
    found = ((settings if is_limit or first == "problem" else settings["algorithm"]) | cell).get(
        first
    )
    for part in inner:
        found = found.get(part) if isinstance(found, dict) else None
    return found.get("kind") if isinstance(found, dict) else found


def coordinate(name: Hashable, dim: str, labels: np.ndarray) -> tuple[str, np.ndarray, Json]:
    """A swept setting's coordinate. Texts remember their order, as the settings have that."""
    is_text = name == dim and labels.dtype.kind == "U"
    return dim, labels, {"as_swept": json.dumps(labels.tolist())} if is_text else {}


def _in_every_cell(settings: Json) -> set[str]:
    """The names whose value outside the sweep is never used."""
    axes = dict(settings["sweep"])
    cells = axes.get(SETTING, [None])
    return set.intersection(*map(set, cells)) if isinstance(cells[0], dict) else set(axes)


def _drop(settings: Json, name: str) -> None:
    """Remove what a sweep's name stands for."""
    *owners, last = name.split(".")
    is_limit = name in LIMITS and name not in settings["algorithm"]
    for owner in owners if is_limit or name.startswith("problem.") else ["algorithm", *owners]:
        settings = settings.get(owner) if isinstance(settings, dict) else None
    if isinstance(settings, dict):
        settings.pop(last, None)
