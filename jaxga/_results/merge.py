"""`jaxga.merge`."""

import json
import math
import os
import re
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from jaxga._common.checks import InputError
from jaxga._common.names import NOT_RUN, SETTING
from jaxga._disk.writing import FilePath
from jaxga._results import study
from jaxga._results.dataset import joined
from jaxga._results.files import load
from jaxga._results.study import Json
from jaxga._results.variables import Variable

_TIMES = ("generation", "recorded_generation")
_GENOMES = re.compile(r"(\w+_genome|final_population|(recorded_)?centre)(\..*)?|clamped")
"""These keep their types, and have zeros where the other numbers have NaN."""

_ABSENT = {"stop_reason": NOT_RUN, "improvements": "[]"}


def merge(parts: Iterable[xr.Dataset | FilePath], *, same_code: bool = False) -> xr.Dataset:
    """Join parts of one study, as if they had been one run.

    The parts may differ in their `trials`, and in the values that they sweep. Trials are put in the
    order of their numbers, and cells in the order in which they first appear.

    If some cells lack trials that others have, the coordinate `was_run` says which are there. The
    others hold NaN, and the stop reason "not run". All of `analysis` leaves them out.

    Args:
        parts: results of `run` or `merge`, or the files that they were saved in.
        same_code: says that your functions compute the same in all parts, though their code or a
            variable that they read differs, such as the name of a scratch folder.

    Returns:
        A Dataset like that of `run`.

    Raises:
        InputError: if another setting or your code differs, or two parts disagree on one trial.

    >>> import jaxga
    >>> def run(trials):
    ...     return jaxga.run(jaxga.SGA(10), jaxga.problems.onemax(9), trials=trials, target=9)
    >>> jaxga.merge([run(range(2, 5)), run(2)]).identical(run(5))
    True
    """
    given = [] if isinstance(parts, xr.Dataset | str | os.PathLike) else list(parts)
    if not given:
        raise InputError("merge takes a list of one or more results, or of their files.")
    loaded = [load(own) if isinstance(own, str | os.PathLike) else own for own in given]
    for number, own in enumerate(loaded, 1):
        if not isinstance(own, xr.Dataset) or "settings" not in own.attrs:
            raise InputError(f"Part {number} is no result of jaxga.run, with its settings.")
    settings = study.comparable(*(json.loads(own.settings) for own in loaded))
    each = list(map(_Part, loaded, settings, range(1, len(loaded) + 1)))
    _check_study(each, same_code)
    dims = list(each[0].values)
    # Along each swept dimension, the first part that has each value, and its place there.
    sources = {dim: dict[Hashable, tuple[_Part, int]]() for dim in dims[:-1]}
    for part in each:
        for dim, known in sources.items():
            for place, mark in enumerate(study.marks(part.values[dim])):
                known.setdefault(mark, (part, place))
    trials = np.unique(np.concatenate([part.values["trial"] for part in each]))
    shape = (*map(len, sources.values()), len(trials))
    places = np.concatenate([part.places(sources, trials, shape) for part in each])
    was_run = np.bincount(places, minlength=np.prod(shape)).reshape(shape) > 0

    variables, longest = {}, max(int(part.rows["generations_run"].max()) for part in each)
    for name, (inner, rows, _) in joined([part.variables(longest) for part in each]).items():
        values, attrs = _placed(name, rows, places, was_run)
        variables[name] = (*dims, *inner), values, attrs
    if not each[0].settings["problem_per_trial"] and not study.has_users_problem(each[0].settings):
        names = np.sort(variables["instance"][1].reshape(-1, len(trials)))
        if ((names != names[:, -1:]) & (names != "")).any():
            raise InputError("Two parts have other data for the problem of one cell, as in a file.")
    results = xr.Dataset(variables, attrs=_attributes(each, sources, trials))
    results = results.assign_coords(_coordinates(results, each, sources) | {"trial": trials})
    return results if was_run.all() else results.assign_coords(was_run=(dims, was_run))


def _check_study(parts: "Sequence[_Part]", same_code: bool) -> None:
    for place, part in enumerate(parts):
        own = part.settings | {"code": {}} if same_code else part.settings
        for other in parts[: min(place, 1)]:
            reason = study.conflict(other.settings, own, may_grow=False) or other.other_problem(
                part
            )
            if reason:
                mend = " If that changes no value, pass same_code=True." * ("the code or" in reason)
                raise InputError(
                    f"Part {part.number} is from another study than part {other.number}: "
                    f"{reason}.{mend}"
                )


class _Part:
    """One part's trials.

    Attributes:
        values: for each swept dimension, its values as the settings describe them. Then the trials.
        rows: each variable, with a first axis over the trials that were run.
    """

    def __init__(self, results: xr.Dataset, settings: Json, number: int) -> None:
        self.number, self.settings = number, settings
        sweep = dict(self.settings["sweep"])
        dims = [*sweep, "trial"]
        if lost := [dim for dim in dims if dim not in results.coords]:
            raise self._changed(f"it lacks the coordinate {lost[0]}")
        self.results = results.expand_dims([dim for dim in dims if dim not in results.dims])
        self.values = {dim: self._described(dim, own) for dim, own in sweep.items()}
        self.values["trial"] = self.results.trial.values
        self._was_run = np.ones([self.results.sizes[dim] for dim in dims], bool)
        if "was_run" in results.coords:
            like = self.results.generations_run
            self._was_run = self.results.was_run.broadcast_like(like).transpose(*dims).values
        self.rows, self.dims = {}, {}
        for name, array in self.results.data_vars.items():
            if not set(dims) <= set(array.dims):
                raise self._changed(f"its {name} is not by trial")
            array = array.transpose(*dims, ...)
            dtype = array.attrs.get("without_nan", array.dtype)
            self.rows[str(name)] = array.values[self._was_run].astype(dtype, copy=False)
            self.dims[str(name)] = tuple(map(str, array.dims[len(dims) :]))
        for dim, every in zip(_TIMES, (1, self.settings["record_every"]), strict=True):
            due = np.arange(0, self.rows["generations_run"].max(), every)
            if dim in results.coords and not np.array_equal(
                np.ravel(results[dim])[: len(due)], due
            ):
                raise self._changed(f"it lacks some rows of {dim}")

    def _described(self, dim: str, described: Json) -> Json:
        """A selection of cells leaves the settings as they were."""
        labels = self.results[dim].values
        if isinstance(described[0], dict) and labels.dtype.kind == "i":  # It is a list of settings.
            return [described[place] for place in labels]
        if labels.dtype.kind in "biuf":
            return described if described == labels.tolist() else labels.tolist()
        order = json.loads(self.results[dim].attrs.get("as_swept", "[]"))
        if set(labels) <= set(order):
            return [described[order.index(label)] for label in labels]
        # Results of 1.3 do not say what their order was, but each label names its kind of value.
        kinds = [
            own["kind"] if isinstance(own, dict) and "kind" in own else "" for own in described
        ]
        if len(labels) != len(described) or not all(map(str.startswith, labels, kinds)):
            raise self._changed(f"its values of {dim} are not those of its run, in their order")
        return described

    def other_problem(self, part: "_Part") -> str | None:
        """How another part's problems differ, in what the settings do not show."""
        if self.results.goal != part.results.goal:
            return f"its goal is to {part.results.goal}"
        if self.settings["problem_per_trial"] and not study.sweeps_problem(self.settings):
            ours, theirs = (own.variables(1)["length"].values[0] for own in (self, part))
            return None if ours == theirs else f"its genomes have {theirs} loci, and not {ours}"
        return None

    def _changed(self, how: str) -> InputError:
        return InputError(f"Part {self.number} cannot be merged: {how}. Merge first, then select.")

    def places(self, sources: Json, trials: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """Where its rows go among all cells and trials, which lie cell by cell."""
        along = {"trial": np.searchsorted(trials, self.values["trial"])}
        for dim, known in sources.items():
            place_of = {mark: place for place, mark in enumerate(known)}
            along[dim] = np.array([place_of[mark] for mark in study.marks(self.values[dim])])
        own = dict(zip(self.values, np.nonzero(self._was_run), strict=True))
        return np.ravel_multi_index([along[dim][own[dim]] for dim in (*sources, "trial")], shape)

    def variables(self, longest: int) -> dict[str, Variable]:
        """Its variables, filled out to so many generations as `run` does."""
        found, loci = {}, 0
        for name, rows in self.rows.items():
            if (dims := self.dims[name]) and dims[0] in _TIMES:
                every = 1 if dims[0] == "generation" else self.settings["record_every"]
                wanted, count = np.arange(len(range(0, longest, every))), rows.shape[1]
                rows = rows[:, wanted.clip(max=count - 1)]
                if name in ("nan_count", "active"):
                    rows[:, count:] = 0
            found[name] = Variable(dims, rows, keeps_type=bool(_GENOMES.fullmatch(name)))
            if name.split(".")[0] in ("best_genome", "front_genome"):
                loci += math.prod(rows.shape[1 + name.startswith("front") :])
        found.setdefault("length", Variable((), np.full(len(self.rows["instance"]), loci)))
        return found


def _placed(
    name: str, rows: np.ndarray, places: np.ndarray, was_run: np.ndarray
) -> tuple[np.ndarray, dict[str, str]]:
    """The rows by cell and trial, and the variable's attributes."""
    is_text, dtype, attrs = rows.dtype.kind in "OU", rows.dtype, {}
    fill: object = np.nan if dtype.kind == "f" else _ABSENT.get(name, "") if is_text else 0
    if not was_run.all() and dtype.kind in "biu" and not _GENOMES.fullmatch(name):
        if not np.array_equal(rows.astype(float).astype(object), rows.astype(object)):
            raise InputError(
                f"Beside the NaN of missing trials, {name} would lose digits. Give all cells the "
                "same trials."
            )
        dtype, fill, attrs = np.dtype(float), np.nan, {"without_nan": str(dtype)}
    if dtype.kind == "U":
        dtype = np.promote_types(dtype, np.array(fill).dtype)
    values = np.full((was_run.size, *rows.shape[1:]), fill, dtype)
    values[places] = rows
    is_repeated = len(places) > was_run.sum()
    if is_repeated and not np.array_equal(values[places], rows, equal_nan=not is_text):
        raise InputError(
            f"Two parts hold one trial of one cell, and differ in its {name}. Leave out the one "
            "that was cut short, or that ran other code."
        )
    return values.reshape(*was_run.shape, *rows.shape[1:]), attrs


def _attributes(parts: Sequence[_Part], sources: Json, trials: np.ndarray) -> dict[str, object]:
    first = min(parts, key=lambda part: part.values["trial"].min())  # Its settings tell of trial 0.
    sweep = [[dim, [p.values[dim][k] for p, k in known.values()]] for dim, known in sources.items()]
    settings = first.settings | {"trials": study.described_trials(trials), "sweep": sweep}
    devices = ", ".join(dict.fromkeys(d for p in parts for d in p.results.device.split(", ")))
    return first.results.attrs | {"settings": json.dumps(settings), "device": devices}


def _coordinates(results: xr.Dataset, parts: Sequence[_Part], sources: Json) -> dict[str, Json]:
    """The labels of the cells, and those of each other dimension from a part that has them all."""
    found: dict[str, Json] = {}
    for part in parts:
        for name, own in part.results.coords.items():
            dim = own.dims[0] if own.ndim == 1 else None
            dim = SETTING if not own.ndim and SETTING in sources and name != "was_run" else dim
            if dim in sources and name not in found:
                labels = [_label(p, str(name), k) for p, k in sources[dim].values()]
                are_numbers = all(isinstance(label, int | float) for label in labels)
                is_place = name == dim and isinstance(part.values[dim][0], dict) and are_numbers
                labels = list(range(len(labels))) if is_place else labels
                texts = list(map(str, labels))
                if name == dim:  # As in a run, their places tell apart functions with one name.
                    bare = [re.sub(r" #\d+$", "", text) for text in texts]
                    texts = [own + f" #{k}" * (bare.count(own) > 1) for k, own in enumerate(bare)]
                found[str(name)] = study.coordinate(
                    name, str(dim), np.array(labels if are_numbers else texts)
                )
            elif dim and dim not in part.values and len(own) >= results.sizes.get(dim, 0):
                found.setdefault(str(name), (dim, own.values[: results.sizes.get(dim, len(own))]))
    return found


def _label(part: _Part, name: str, place: int) -> object:
    """A setting's label in one cell. If this part did not sweep it, its settings have the value."""
    if name in part.results.coords:
        return np.ravel(part.results[name]).tolist()[place if part.results[name].ndim else 0]
    return study.value_in(part.settings, part.values[SETTING][place], name)
