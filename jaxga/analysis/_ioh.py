"""The files that IOHanalyzer and `iohinspector` read."""

import json
import math
import re
from pathlib import Path

import xarray as xr

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga.analysis._reading import cells, is_minimised, observed, swept
from jaxga.analysis._runtimes import logs_of


def to_ioh(
    results: xr.Dataset,
    folder: FilePath,
    *,
    algorithm: str | None = None,
    function_id: int = 1,
    overwrite: bool = False,
) -> None:
    """Write each trial's improvements in IOHprofiler's format. Zip the folder for IOHanalyzer.

    Each cell of a sweep becomes an algorithm, in a folder of its own. Several runs may share
    `folder`, also those of one function at several sizes. If a trial's first genome is infeasible,
    its first row has the worst value, an infinity.

    Args:
        algorithm: its name there. None is the name of its class.
        function_id: the problem's number there. Give each problem its own.
        overwrite: whether to replace the files of the same algorithm, number and size.
    """
    number, settings = checks.whole("function_id", function_id), json.loads(results.settings)
    function = _safe(settings["problem"]["kind"])
    for label, cell in cells(results, swept(results)):
        name = ", ".join(filter(None, (algorithm or settings["algorithm"]["kind"], label)))
        place = _folder_of(Path(folder), name)
        index = place / f"IOHprofiler_f{number}_{function}.json"
        genomes = [
            observed(cell, str(v))[0].size
            for v in cell
            if str(v).partition(".")[0] == "best_genome"
        ]
        length = int(cell.length.max()) if "length" in cell else sum(genomes)
        known = json.loads(index.read_bytes())["scenarios"] if index.exists() else []
        others = [scenario for scenario in known if scenario["dimension"] != length]
        if len(others) < len(known) and not overwrite:
            raise FileExistsError(
                f"{index} has runs of this size. Choose another name or number, or pass "
                "overwrite=True."
            )
        worst = math.inf if is_minimised(cell) else -math.inf
        lines, runs, instances = [], [], dict[str, int]()
        trials = zip(
            logs_of(cell)[1],
            *(observed(cell, v).values.tolist() for v in ("evaluations", "instance")),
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
                    "instance": instances.setdefault(instance, len(instances) + 1),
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
