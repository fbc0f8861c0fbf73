"""How good an answer each algorithm finds in 800,000 evaluations, over 10 seeds.

`quality.py FOLDER` needs a folder of the public files named below. `quality.py FOLDER solve`
instead runs `jaxga solve` on each with its defaults.
"""

import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from common import table

import jaxga
from jaxga._solve.search import POPULATIONS, configured
from jaxga.problems._files import parse

EVALUATIONS = 800_000
COSTS = {  # The proven least cost.
    "uf20-01.cnf": 0,
    "uf50-01.cnf": 0,
    "uf100-01.cnf": 0,
    "uf250-01.cnf": 0,
    "uuf50-01.cnf": 1,
    "flat50-1.cnf": 0,
    "par8-1-c.cnf": 0,
    "ssa0432-003.cnf": 1,
    "pret60_25.cnf": 1,
    "D1119_M23.cnf": 0,
    "8.wcsp.log.wcnf": 2,
    "t3g3-5555.spn.wcnf": 1100610,
    "factor-9-11-53.wcnf": 11,
    "auctions_wt-cat_sched_60_70_0003.txt.wcnf": 61169,
    "f49-DC_TotalLoss.seq-A-2-2-EDCBAir.wcnf": 85435860665,
}
MAXIMA = {"bqp50_1.qubo": 2098, "bqp250_1.qubo": 45607, "G1.txt": 11624, "G14.txt": 3064}
"""Proven for the QUBOs, and the best known for the graphs."""


def row(name, known, problem, value, best_of):
    """For each algorithm, the mean over the feasible seeds, and in brackets the best."""
    cells = []
    for algorithm, size in POPULATIONS.items():
        generations = EVALUATIONS // size
        ga = configured(algorithm, problem.length, generations)
        with warnings.catch_warnings(action="ignore"):
            batch_size = 10 if size == 1 else None  # Ten lone genomes then share their words.
            results = jaxga.run(
                ga, problem, trials=10, generations=generations, batch_size=batch_size
            )
        values = [v for v in map(value, results.best_genome.values) if v is not None]
        assert name not in COSTS or min(values, default=known) >= known
        note = f", {len(values)} feasible" if len(values) < 10 else ""
        mean = np.mean(np.array(values, float)) if values else 0
        form = ".4g" if mean > 1e8 else ",.0f" if mean > 1000 else ".1f"
        best = f"{best_of(values):{'.4g' if mean > 1e8 else ','}}" if values else ""
        cells.append(f"{mean:{form}} ({best}{note})" if values else "none feasible")
    jax.clear_caches()
    print(name, *cells, file=sys.stderr, flush=True)
    return [name[:20], known, *cells]


def quality(folder):
    paper = jaxga.problems.random_ksat(0, 10_000, 50_000)
    rows = [row("MAX 3-SAT", "", paper, lambda g: 50_000 - int(paper.evaluate(g[None])[0]), min)]
    for name, known in (COSTS | MAXIMA).items():
        content = parse(folder / name, None, False if name.endswith("qubo") else None)
        measure = (content.cost, min) if name in COSTS else (content.value, max)
        rows.append(row(name, known, content.problem(), *measure))
    table("quality", ["problem", "optimum", *POPULATIONS], rows)


def solve(folder, names):
    rows = []
    for name in names or COSTS | MAXIMA:
        command = [sys.executable, "-m", "jaxga", "solve", folder / name]
        output = subprocess.run(
            command + ["--maximise"] * name.endswith("qubo"), capture_output=True, text=True
        )
        values = [
            line.split()[1]
            for line in output.stdout.splitlines()
            if line.startswith(("o ", "value "))
        ]
        rows.append([name[:20], (COSTS | MAXIMA)[name], values[-1] if values else "none feasible"])
        print(*rows[-1], file=sys.stderr, flush=True)
    table("solve", ["file", "optimum", "`jaxga solve`"], rows)


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[2:3] == ["solve"]:
        solve(Path(sys.argv[1]), sys.argv[3:])
    else:
        quality(Path(sys.argv[1]))
