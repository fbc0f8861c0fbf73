"""The files that IOHanalyzer and `iohinspector` read."""

import json
import re
from pathlib import Path

import xarray as xr

from jaxga import _checks
from jaxga._checks import InputError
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
    `folder`.

    Args:
        algorithm: its name there. None is the name of its class.
        function_id: the problem's number there. Give each problem its own.
        overwrite: whether to replace the files of the same algorithm and number.
    """
    number, settings = _checks.whole("function_id", function_id), json.loads(results.settings)
    function = _safe(settings["problem"]["kind"])
    for label, cell in cells(results, swept(results)):
        name = ", ".join(filter(None, (algorithm or settings["algorithm"]["kind"], label)))
        place = Path(folder) / _safe(name)
        index = place / f"IOHprofiler_f{number}_{function}.json"
        if index.exists() and not overwrite:
            raise FileExistsError(
                f"{index} exists. Choose another name or number, or pass overwrite=True."
            )
        genomes = [
            observed(cell, str(v))[0].size
            for v in cell
            if str(v).partition(".")[0] == "best_genome"
        ]
        length = int(cell.length.max()) if "length" in cell else sum(genomes)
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
            lines += [
                "evaluations raw_y",
                *(f"{n} {y!r}" for n, y in log),
                *[f"{spent} {best!r}"] * (count != spent),
            ]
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
            "scenarios": [{"dimension": length, "path": data, "runs": runs}],
        }
        for path, text in ((place / data, "\n".join(lines)), (index, json.dumps(header, indent=1))):
            writable_folder(path.parent)
            with replacing(path) as file:
                file.write(f"{text}\n".encode())


def _safe(name: str) -> str:
    return re.sub(r"[^\w.=-]+", "_", name).strip(".")[:200] or "_"
