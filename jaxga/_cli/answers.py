"""For `jaxga check`: a small problem with a known answer for each family of algorithms.

Each has at least twice the generations that the slowest of 200 trials needed on a CPU.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from jax import Array

import jaxga
from jaxga import problems, spaces


class Case(NamedTuple):
    """A run, and a test of whether each of its trials found the answer.

    Attributes:
        has_floats: whether an accelerator may give it other bits in another batch.
    """

    algorithm: jaxga.Algorithm
    problem: problems.Problem
    generations: int
    is_solved: Callable[[xr.Dataset], xr.DataArray]
    has_floats: bool


def _reaches(value: float, within: float = 0) -> Callable[[xr.Dataset], xr.DataArray]:
    return lambda results: abs(results.best_genome_fitness - value) <= within


def _has_the_whole_front(results: xr.Dataset) -> xr.DataArray:
    return (results.front_size == 9) & (results.front_fitness.sum("objective") == 8).all("member")


def _has_each_number_in_its_cell(results: xr.Dataset) -> xr.DataArray:
    return (results.map_fitness == results.number.values.astype(int)).all("number")


def _bowl(x: Array) -> Array:
    return ((x - np.array([1, -2, 0.5, 3], np.float32)) ** 2).sum()


def _itself(number: Array) -> jaxga.Outcome:
    return jaxga.Outcome(number, extras={"number": number})


def cases() -> dict[str, Case]:
    """The cases by name. The first is in integers and the second in floats."""
    bowl = problems.from_function(_bowl, spaces.Reals(-5, 5, 4), minimise=True)
    line = problems.tsp(abs(np.subtract.outer(np.arange(12), np.arange(12))))
    numbers = problems.from_function(_itself, spaces.Integers(0, 60))
    # Each of these numbers lies on the edge of its cell, where a rough division would miss.
    cells = jaxga.MAPElites(100, {"number": (0, 61, 61)}, mutation=jaxga.ResetMutation())
    in_python = problems.from_host(np.count_nonzero, 20)
    return {
        "SGA, OneMax": Case(jaxga.SGA(100, 0.01), problems.onemax(60), 300, _reaches(60), False),
        "GA, reals": Case(jaxga.GA(100, 0.25), bowl, 300, _reaches(0, 1e-2), True),
        "MAPElites, a whole map": Case(cells, numbers, 100, _has_each_number_in_its_cell, True),
        "PBIL, OneMax": Case(jaxga.PBIL(), problems.onemax(40), 300, _reaches(40), False),
        "GOMEA, traps": Case(jaxga.GOMEA(), problems.trap(12, 4), 3000, _reaches(12), True),
        "Annealing, a tour": Case(jaxga.SimulatedAnnealing(), line, 3000, _reaches(22), True),
        "DE, reals": Case(jaxga.DE(40), bowl, 300, _reaches(0, 1e-6), True),
        "CMAES, reals": Case(jaxga.CMAES(12), bowl, 300, _reaches(0, 1e-6), True),
        "SNES, reals": Case(jaxga.SNES(16), bowl, 300, _reaches(0, 1e-6), True),
        "NSGA2, a front": Case(jaxga.NSGA2(40), problems.lotz(8), 300, _has_the_whole_front, True),
        "(1+1) EA, Python": Case(jaxga.MuPlusLambda(), in_python, 1000, _reaches(20), False),
    }
