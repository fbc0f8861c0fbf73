"""`jaxga.solve` with its defaults and 10 seconds on one core, beside dwave-samplers.

`solving.py FOLDER [NAME ...]` needs a folder of the public files named below. Each search has a
new process, so its time includes compiling.
"""

import subprocess
import sys
import time
import warnings
from pathlib import Path

from common import pin, table

SECONDS = 10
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
BEST = {
    "G1.txt": 11624,
    "G14.txt": 3064,
    "G32.txt": 1410,
    "G55.txt": 10299,
    "bqp50_1.qubo": 2098,
    "bqp250_1.qubo": 45607,
    "gka1a.sparse": -3414,
    "berlin52.tsp": 7542,
    "kroA100.tsp": 21282,
    "rd400.tsp": 15281,
    "pr1002.tsp": 259045,
    "nug12.txt": 578,
    "chr12a.txt": 9552,
    "tai20a.txt": 703482,
    "tai50a.txt": 4938796,
}
"""The best known for the graphs and the two tai files, and proven for the others."""
RANDOM = {
    "3-SAT, 2,000 and 8,000": (2000, 8000),
    "3-SAT, 2,000 and 8,400": (2000, 8400),
    "the paper's MAX 3-SAT": (10_000, 50_000),
}
PENALISED = ["nug12, as a QUBO", "15 of 60, as a QUBO"]


def penalised(folder, name):
    """A QUBO whose constraints are penalties, and the constant that makes its value the cost."""
    import numpy as np

    if name.startswith("nug12"):  # Each facility has one place, and each place one facility.
        numbers = np.array((folder / "nug12.txt").read_text().split()[-288:], int)
        costs, one, ones = np.kron(*numbers.reshape(2, 12, 12)), np.eye(12, dtype=int), [1] * 12
        rows, total = np.vstack([np.kron(one, ones), np.kron(ones, one)]), 1
    else:
        costs = np.triu(np.random.default_rng(0).integers(-9, 10, (60, 60)))
        rows, total = np.ones((1, 60), int), 15
    squares = rows.T @ rows - 2 * total * np.diag(rows.sum(0))
    return costs + 200 * squares, 200 * len(rows) * total**2


def problem_of(folder, name):
    from jaxga import problems

    if name in PENALISED:
        return problems.qubo(penalised(folder, name)[0])
    if name in RANDOM:
        return problems.random_ksat(0, *RANDOM[name])
    with warnings.catch_warnings(action="ignore"):
        return problems.read(folder / name, minimise=False if name.endswith("qubo") else None)


def with_jaxga(problem):
    import jaxga

    found = jaxga.solve(problem, SECONDS)
    if not found.feasible:
        return "none feasible"
    return found.value if found.cost is None else found.cost


def with_dwave(problem):
    """Its annealer's defaults, with ten reads that are as long as the time allows."""
    import dimod
    import numpy as np
    from dwave.samplers import SimulatedAnnealingSampler

    content, sampler = problem.content, SimulatedAnnealingSampler()
    model = dimod.BinaryQuadraticModel(content.length, "SPIN" if content.is_cut else "BINARY")
    for (i, j), weight in zip(content.pairs.tolist(), content.weights, strict=True):
        weight *= 1 if content.is_cut or content.minimise else -1
        model.add_linear(i, weight) if i == j else model.add_quadratic(i, j, weight)
    times = []
    for sweeps in (1, 3001):
        began = time.monotonic()
        sampler.sample(model, num_sweeps=sweeps)
        times.append(time.monotonic() - began)
    sweeps = int(3000 * SECONDS / 10 / max(times[1] - times[0], 1e-3))
    best = sampler.sample(model, num_reads=10, num_sweeps=sweeps, seed=0).first.sample
    return content.value(np.array([best[i] > 0 for i in range(content.length)]))


def row(folder, name):
    def result(method):
        text = subprocess.run(
            [sys.executable, __file__, folder, name, method],
            stdout=subprocess.PIPE,
            text=True,
            check=True,
        ).stdout.strip()
        constant = penalised(folder, name)[1] if name in PENALISED else 0
        return text if text == "none feasible" else f"{int(text) + constant:,}"

    known = (COSTS | BEST | {PENALISED[0]: BEST["nug12.txt"]}).get(name)
    has_peer = name.startswith(("G", "bqp", "gka")) or name in PENALISED
    cells = [
        name[:24],
        "" if known is None else f"{known:,}",
        result("with_jaxga"),
        result("with_dwave") if has_peer else "",
    ]
    print(*cells, file=sys.stderr, flush=True)
    return cells


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    pin()
    folder, names = Path(sys.argv[1]), sys.argv[2:]
    if names and names[-1].startswith("with_"):
        print(globals()[names[1]](problem_of(folder, names[0])))
    else:
        table(
            "solve",
            ["Problem", "Best known", "`jaxga.solve`", "dwave-samplers"],
            [row(folder, name) for name in names or [*BEST, *PENALISED, *COSTS, *RANDOM]],
        )
