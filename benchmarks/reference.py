"""Hold the paper's experiments against two independent implementations of the paper.

`reference.py gpu 10` runs a GPU's code, even on a CPU. That is slow, so it asks for only 10 trials.

The staircase values are from 20 trials of a NumPy program, and the MAX 3-SAT values from 40
trials of a C program. Each must be met within four combined standard errors.
"""

import functools
import math
import sys
from pathlib import Path

from common import table

from jaxga._engine.rounds import Runner
from jaxga._experiments.experiment import Experiment
from jaxga._kernels import counting, for_platform, packing

# Experiment, generations done, and each variable's mean and standard error.
REFERENCE = [
    ("u-f1", 1000, {"mean_fitness": (5.72, 0.09), "best_fitness": (9.66, 0.15)}),
    ("u-f1", 5000, {"mean_fitness": (8.13, 0.04), "best_fitness": (13.43, 0.09)}),
    ("m-f1", 1000, {"mean_fitness": (5.46, 0.15), "best_fitness": (9.36, 0.23)}),
    ("m-f1", 5000, {"mean_fitness": (9.75, 0.05), "best_fitness": (16.67, 0.16)}),
    (
        "uc-f1",
        1000,
        {"mean_fitness": (9.34, 0.20), "best_fitness": (12.58, 0.22), "clamped_loci": (99, 3)},
    ),
    (
        "uc-f1",
        5000,
        {"mean_fitness": (15.00, 0.01), "best_fitness": (18.07, 0.09), "clamped_loci": (200, 0)},
    ),
    ("u-f2", 1000, {"mean_fitness": (25.87, 0.11), "best_fitness": (33.33, 0.26)}),
    ("m-f2", 1000, {"mean_fitness": (14.45, 0.19), "best_fitness": (18.63, 0.27)}),
    ("q", 4000, {"best_fitness": (46_968, 5)}),
    # No error is known for the clamped loci. Taking 0 makes that check stricter.
    ("qc", 4000, {"best_fitness": (48_053, 6), "clamped_loci": (2490, 0)}),
    ("qc less q", 4000, {"best_fitness": (1085, math.hypot(5, 6))}),
]


@functools.cache
def results_of(name, trials):
    experiment = Experiment.read(Path(__file__).parents[1] / "experiments" / f"{name}.toml")
    return Runner(
        experiment.model_copy(update={"record": [], "trials": trials}).plan(),
        label=name,
        progress=True,
    ).results()


def main(trials):
    rows, missed = [], 0
    for name, generations, variables in REFERENCE:
        runs = [results_of(part, trials) for part in name.split(" less ")]
        for variable, (mean, error) in variables.items():
            first, *others = (run[variable].sel(generation=generations - 1) for run in runs)
            values = first - sum(others)
            found = float(values.mean())
            found_error = float(values.std(ddof=1)) / len(values) ** 0.5
            combined = math.hypot(error, found_error)
            missed += not abs(found - mean) <= 4 * combined
            apart = (
                f"{(found - mean) / combined:+.1f}" if combined else f"{found - mean:+g} exactly"
            )
            rows.append(
                [
                    name,
                    generations,
                    variable,
                    f"{found:,.2f} ± {found_error:.2f}",
                    f"{mean:,g} ± {error:.2g}",
                    apart,
                ]
            )
    table(
        "reference", ["run", "generations", "variable", "jaxga", "reference", "errors apart"], rows
    )
    sys.exit(f"{missed} reference values were missed." if missed else 0)


if __name__ == "__main__":
    # Counting and transposing are exact, so they cannot change a result, and the tests hold each
    # version to a slow one. An accelerator's versions would take hours on a CPU.
    counting.by_platform = packing.by_platform = lambda *args, cpu, **_: cpu(*args)
    with for_platform(sys.argv[1] if len(sys.argv) > 1 else None):
        main(int(sys.argv[2]) if len(sys.argv) > 2 else 20)
