"""The files that IOHanalyzer and `iohinspector` read."""

import itertools
import json
import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.digests import difference
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga.analysis._many import is_dict_of_runs, named_runs
from jaxga.analysis._reading import cells, is_minimised, names_along, observed, swept
from jaxga.analysis._runtimes import Log, logs_of

_BBOB = re.compile(r"bbob f(\d+) i(\d+) d(\d+)")
_BBOB_NAMES = """Sphere Ellipsoid Rastrigin BuecheRastrigin LinearSlope AttractiveSector
StepEllipsoid Rosenbrock RosenbrockRotated EllipsoidRotated Discus BentCigar SharpRidge
DifferentPowers RastriginRotated Weierstrass Schaffers10 Schaffers1000 GriewankRosenbrock
Schwefel Gallagher101 Gallagher21 Katsuura LunacekBiRastrigin"""


class _Scenario(NamedTuple):
    """The trials that share a data file."""

    algorithm: str
    number: int
    function: str
    length: int
    minimises: bool


def to_ioh(
    results: xr.Dataset | Mapping[str, Unchecked],
    folder: FilePath,
    *,
    algorithm: str | None = None,
    function_id: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write each trial's improvements in IOHprofiler's format. Zip the folder for IOHanalyzer.

    Each algorithm of a dict, and each of its swept settings, gets a folder of its own. Several
    calls may share `folder`. BBOB's functions and instances have IOH's numbers and names.

    Two rows can differ from those of IOH's own logger. A run's last row repeats its best value, not
    that of its last genome. If its first genome is infeasible, its first row has an infinity.

    Args:
        results: a run, or `runs[algorithm]`, or `runs[algorithm][problem]`.
        algorithm: one run's name there. None is the name of its class.
        function_id: the problem's number there. None gives each problem in the folder its own, and
            notes them in `problems.txt` there. To name a problem, pass `name` when you make it.
        overwrite: whether to replace the files of the same algorithm, number and size.
    """
    known, scenarios = _Problems(Path(folder)), dict[_Scenario, list[Unchecked]]()
    by_algorithm: Unchecked = results if is_dict_of_runs(results) else {algorithm: results}
    for name, runs in by_algorithm.items():
        for run in named_runs(runs).values():
            for scenario, trial in _trials(run, name, known):
                if function_id is not None:
                    scenario = scenario._replace(number=checks.whole("function_id", function_id))
                scenarios.setdefault(scenario, []).append(trial)
    for scenario in scenarios:  # Nothing is written if anything would be lost.
        _others_in(_index(Path(folder), scenario), scenario.length, overwrite)
    for scenario, trials in scenarios.items():
        _write(_index(Path(folder), scenario), scenario, trials)
    known.save()


def _trials(
    run: xr.Dataset, algorithm: object, known: "_Problems"
) -> Iterator[tuple[_Scenario, tuple[Log, Unchecked]]]:
    """Each trial's scenario, its log, and its entry in the index."""
    observed(run, "instance")
    settings, dims = json.loads(run.settings), swept(run)
    names = [n for dim in dims for n in names_along(run, dim) if not n.startswith("problem.")]
    for _, cell in cells(run, dims):
        label = (f"{n} = {cell[n].item()}" for n in names)
        name = ", ".join([str(algorithm or settings["algorithm"]["kind"]), *label])
        parts = [observed(cell, str(v)) for v in cell if str(v).partition(".")[0] == "best_genome"]
        genomes = np.hstack([own.values.reshape(len(own), -1) for own in parts])
        length = int(cell.length.max()) if "length" in cell else genomes.shape[1]
        instances, spent = (
            observed(cell, own).values.tolist() for own in ("instance", "evaluations")
        )
        for log, instance, count, genome in zip(
            logs_of(cell)[1], instances, spent, genomes, strict=True
        ):
            if not log or log[0][0] is None:
                raise InputError(
                    "IOH's format needs a logged, feasible value from each trial. One has none."
                )
            if is_bbob := _BBOB.fullmatch(instance):
                number, place = int(is_bbob[1]), int(is_bbob[2])
                function = _BBOB_NAMES.split()[number - 1]
            else:
                number, function = known.function(settings, length, instances[0])
                place = known.instance(function, length, instance)
            x = (1 * genome[:length]).tolist() if genome.dtype.kind in "biuf" else []
            best = {"evals": log[-1][0], "y": log[-1][1], "x": x}
            entry = {"instance": place, "evals": count, "best": best}
            yield _Scenario(name, number, function, length, is_minimised(cell)), (log, entry)


def _index(folder: Path, scenario: _Scenario) -> Path:
    name = f"IOHprofiler_f{scenario.number}_{scenario.function}.json"
    return _folder_of(folder, scenario.algorithm) / name


def _others_in(index: Path, length: int, overwrite: bool) -> list[Unchecked]:
    """The scenarios of other sizes that an index already lists."""
    scenarios = json.loads(index.read_bytes())["scenarios"] if index.exists() else []
    others = [scenario for scenario in scenarios if scenario["dimension"] != length]
    if len(others) < len(scenarios) and not overwrite:
        raise FileExistsError(
            f"{index} has runs of this size. Choose another name or number, or pass overwrite=True."
        )
    return others


def _write(index: Path, scenario: _Scenario, trials: list[tuple[Log, Unchecked]]) -> None:
    name, number, function, length, minimises = scenario
    lines = []
    for log, entry in trials:
        # A reader starts a run at each row whose count is 1.
        rows = {1: math.inf if minimises else -math.inf} | dict(log)
        rows.setdefault(entry["evals"], log[-1][1])
        lines += ["evaluations raw_y", *(f"{n} {y!r}" for n, y in rows.items())]
    data = f"data_f{number}_{function}/IOHprofiler_f{number}_DIM{length}.dat"
    own = {"dimension": length, "path": data, "runs": [entry for _, entry in trials]}
    header = {
        "version": "0.3.18",
        "suite": "BBOB" if function in _BBOB_NAMES.split() else "jaxga",
        "function_id": number,
        "function_name": function,
        "maximization": not minimises,
        "algorithm": {"name": name, "info": "jaxga"},
        "attributes": ["evaluations", "raw_y"],
        "scenarios": [*_others_in(index, length, overwrite=True), own],
    }
    for path, text in (
        (index.parent / data, "\n".join(lines)),
        (index, json.dumps(header, indent=1)),
    ):
        writable_folder(path.parent)
        with replacing(path) as file:
            file.write(f"{text}\n".encode())


class _Problems:
    """The numbers of the problems and of their instances in a folder, which all exports share."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / "problems.txt"  # IOHanalyzer would take any .json for a run.
        self._known = json.loads(self._path.read_bytes()) if self._path.exists() else {}

    def function(self, settings: Unchecked, length: int, instance: str) -> tuple[int, str]:
        """The number and the name of a cell's problem. It keeps them at other sizes."""
        name = _safe(settings["problem"].get("name") or settings["problem"]["kind"])
        code = {k: v for k, v in settings.get("code", {}).items() if k.startswith("problem")}
        # Instances have digests of their own. The data and a traced function differ with the size.
        at_size = {f"{k} at {length}": v for k, v in (code | {"data": instance}).items()}
        own = at_size | {k: v for k, v in code.items() if " in JAX" not in k}
        own = {} if settings["problem_per_trial"] else own
        labels = (name + f"-{count}" * (count > 1) for count in itertools.count(1))
        label = next(n for n in labels if not difference(self._known.get(n, {}).get("is", {}), own))
        self._known.setdefault(label, {"is": {}, "instances": {}})["is"] |= own
        return list(self._known).index(label) + 1, label

    def instance(self, function: str, length: int, digest: str) -> int:
        """The number of one of a problem's instances."""
        known = self._known[function]["instances"].setdefault(str(length), {})
        return known.setdefault(digest, len(known) + 1)

    def save(self) -> None:
        """Write them down."""
        if self._known:
            with replacing(self._path) as file:
                file.write(json.dumps(self._known, indent=1).encode())


def _folder_of(parent: Path, name: str) -> Path:
    """An algorithm's own folder. Two names may be the same once they are made safe."""
    place, count = parent / _safe(name), 1
    while any(
        json.loads(index.read_bytes())["algorithm"]["name"] != name
        for index in place.glob("IOHprofiler_*.json")
    ):
        count += 1
        place = parent / f"{_safe(name)}-{count}"
    return place


def _safe(name: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", name).strip(".")[:200] or "_"
