"""The files that IOHanalyzer and `iohinspector` read."""

import itertools
import json
import math
import re
from pathlib import Path

import xarray as xr

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.digests import difference
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga.analysis._reading import cells, is_minimised, observed, swept
from jaxga.analysis._runtimes import logs_of


def to_ioh(
    results: xr.Dataset,
    folder: FilePath,
    *,
    algorithm: str | None = None,
    function_id: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write each trial's improvements in IOHprofiler's format. Zip the folder for IOHanalyzer.

    Each cell of a sweep becomes an algorithm, in a folder of its own. Several runs may share
    `folder`, also those of one function at several sizes. If a trial's first genome is infeasible,
    its first row has the worst value, an infinity.

    Args:
        algorithm: its name there. None is the name of its class.
        function_id: the problem's number there. None gives each problem in the folder its own, and
            notes them in `problems.txt` there. To name a problem, pass `name` when you make it.
        overwrite: whether to replace the files of the same algorithm, number and size.
    """
    settings, known = json.loads(results.settings), _Problems(Path(folder))
    for label, cell in cells(results, swept(results)):
        name = ", ".join(filter(None, (algorithm or settings["algorithm"]["kind"], label)))
        place = _folder_of(Path(folder), name)
        genomes = [
            observed(cell, str(v))[0].size
            for v in cell
            if str(v).partition(".")[0] == "best_genome"
        ]
        length = int(cell.length.max()) if "length" in cell else sum(genomes)
        instances = observed(cell, "instance").values.tolist()
        number, function = known.function(settings, length, instances[0])
        number = number if function_id is None else checks.whole("function_id", function_id)
        index = place / f"IOHprofiler_f{number}_{function}.json"
        scenarios = json.loads(index.read_bytes())["scenarios"] if index.exists() else []
        others = [scenario for scenario in scenarios if scenario["dimension"] != length]
        if len(others) < len(scenarios) and not overwrite:
            raise FileExistsError(
                f"{index} has runs of this size. Choose another name or number, or pass "
                "overwrite=True."
            )
        worst = math.inf if is_minimised(cell) else -math.inf
        lines, runs = [], []
        trials = zip(
            logs_of(cell)[1],
            observed(cell, "evaluations").values.tolist(),
            instances,
            strict=True,
        )
        for log, spent, instance in trials:
            if not log or log[0][0] is None:
                raise InputError(
                    "IOH's format needs a logged, feasible value from every trial, and one has "
                    "none."
                )
            count, best = log[-1]
            rows = {1: worst} | dict(log)  # A reader starts a run at each row whose count is 1.
            rows.setdefault(spent, best)
            lines += ["evaluations raw_y", *(f"{n} {y!r}" for n, y in rows.items())]
            runs.append(
                {
                    "instance": known.instance(function, length, instance),
                    "evals": spent,
                    "best": {"evals": count, "y": best, "x": []},
                }
            )
        data = f"data_f{number}_{function}/IOHprofiler_f{number}_DIM{length}.dat"
        header = {
            "version": "0.3.18",
            "suite": "jaxga",
            "function_id": number,
            "function_name": function,
            "maximization": not is_minimised(cell),
            "algorithm": {"name": name, "info": "jaxga"},
            "attributes": ["evaluations", "raw_y"],
            "scenarios": [*others, {"dimension": length, "path": data, "runs": runs}],
        }
        for path, text in ((place / data, "\n".join(lines)), (index, json.dumps(header, indent=1))):
            writable_folder(path.parent)
            with replacing(path) as file:
                file.write(f"{text}\n".encode())
        known.save()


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
