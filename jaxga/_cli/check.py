"""`jaxga check`: do the bits hold on this device, and how fast is it beside plain JAX?"""

import functools
import tempfile
import time
from collections.abc import Callable
from importlib.metadata import version

import click
import jax
import xarray as xr

from jaxga import problems
from jaxga._cli import yardstick as plain
from jaxga._engine.instances import Problems
from jaxga._engine.run import run
from jaxga._experiments.output import devices_in_use
from jaxga.algorithms._protocol import Algorithm
from jaxga.algorithms.ga import GA
from jaxga.algorithms.nsga import NSGA2
from jaxga.algorithms.sga import SGA
from jaxga.operators import Clamping

_Work = tuple[Algorithm, Problems, tuple[plain.Population, plain.Step] | None]


def _works(quick: bool) -> dict[str, _Work]:
    size, variables = (20, 100) if quick else (200, 10_000)
    works: dict[str, _Work] = {
        "U on f1": (
            SGA(5 * size // 2, 0.003),
            problems.staircase(50, 4, 0.3, 1.0),
            plain.sga(plain.staircase(1), 5 * size // 2, 200, 0.003, False),
        )
    }
    if quick:
        return works
    formula = plain.maxsat(plain.random_clauses(variables, 5 * variables))
    return works | {
        "Qc": (
            SGA(size, 0.003, clamping=Clamping()),
            lambda key: problems.random_ksat(key, variables, 5 * variables),
            plain.sga(formula, size, variables, 0.003, True),
        ),
        "GA on Rastrigin": (GA(), problems.rastrigin(30), None),
        "NSGA2 on ZDT1": (NSGA2(), problems.zdt(1), None),
    }


def _milliseconds(action: Callable[[int], object], seconds: float) -> float:
    """The time of a generation, from two runs that differ in their length and are long enough."""

    def timed(generations: int) -> float:
        action(generations)  # The first long run compiles again.
        began = time.perf_counter()
        action(generations)
        return time.perf_counter() - began

    generations, fixed = 8, timed(1)
    while (took := timed(generations + 1) - fixed) < seconds:
        generations *= 4
    return 1000 * took / generations


def check_device(quick: bool) -> bool:
    """Print the table, and return whether every check passed."""
    trials, seconds, passed = 4 if quick else 20, 0.1 if quick else 2.0, True
    click.echo(
        f"{devices_in_use()}, jaxga {version('jaxga')}, JAX {jax.__version__}, {trials} trials\n"
    )
    click.echo(
        "| Work | Again | One by one | In a sweep | Resumed | ms a generation | Plain JAX |\n"
        + "|---" * 7
        + "|"
    )
    for name, (algorithm, problem, theirs) in _works(quick).items():
        ours = functools.partial(
            run, algorithm, problem, trials=trials, generations=50, progress=False
        )
        whole, rate = ours(), vars(algorithm)["mutation_rate"] or 1 / 30
        with tempfile.TemporaryDirectory() as folder:
            ours(generations=17, checkpoint=folder)
            others = [
                ours(),
                ours(batch_size=1),
                ours(sweep={"mutation_rate": [rate, 0.1]}).isel(mutation_rate=0),
                ours(checkpoint=folder),
            ]
        same = [_same(whole, other) for other in others]
        passed &= all(same)
        times = [f"{_milliseconds(functools.partial(_for, ours), seconds):.3g}", ""]
        if theirs:
            times[1] = f"{_milliseconds(plain.runner(*theirs, trials), seconds):.3g}"
        click.echo(
            f"| {' | '.join([name, *('same' if ok else 'DIFFERENT' for ok in same), *times])} |"
        )
    return passed


def _for(call: Callable[..., object], generations: int) -> object:
    return call(generations=generations)


def _same(first: xr.Dataset, second: xr.Dataset) -> bool:
    return all(
        first[name].variable.equals(second[name].variable)
        for name in ("mean_fitness", "best_fitness")
    )
