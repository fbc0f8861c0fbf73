"""Hold the paper's experiments against two independent implementations of the paper.

`reference.py gpu` runs a GPU's code, even on a CPU. A number after that sets the trials.
"""

import functools
import sys
from pathlib import Path

from common import table

from jaxga import _kernels
from jaxga._engine.driver import Driver
from jaxga._experiments.experiment import Experiment
from jaxga._kernels import counting, for_platform, fusion, packing
from jaxga._paper import reference


@functools.cache
def results_of(name, trials):
    experiment = Experiment.read(Path(__file__).parents[1] / "experiments" / f"{name}.toml")
    plan = experiment.model_copy(update={"record": [], "trials": trials}).plan(progress=True)
    return Driver(plan, label=name).results()


def main(trials):
    rows, missed = [], 0
    for own in reference.REFERENCES:
        first, *others = (
            results_of(name, trials)[[own.variable]] for name in own.run.split(" less ")
        )
        row, is_met = reference.compared(own, first - sum(others))
        rows.append(row)
        missed += not is_met
    table("reference", reference.HEADER, rows)
    sys.exit(f"{missed} reference values were missed." if missed else 0)


if __name__ == "__main__":
    # Evaluating, counting, transposing and fusing are exact, so they cannot change a result, and
    # the tests hold each version to a slow one. An accelerator's would take hours on a CPU.
    for module in (_kernels, counting, fusion, packing):
        module.by_platform = lambda *args, cpu, **_: cpu(*args)
    with for_platform(sys.argv[1] if len(sys.argv) > 1 else None):
        main(int(sys.argv[2]) if len(sys.argv) > 2 else 20)
