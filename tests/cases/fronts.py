"""A slow sort into fronts, and a small run with two objectives."""

import functools
import math

import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces

INF, NAN = math.inf, math.nan


def slow_ranks(values, violation):
    """Peel fronts, maximising."""
    has_failed = ~(values > -INF)
    badness = np.where(has_failed.any(1), INF, np.maximum(violation, 0))

    def dominates(i, j):
        if badness[i] or badness[j]:
            return badness[i] < badness[j]
        return (values[i] >= values[j]).all() and (values[i] > values[j]).any()

    ranks, left = np.zeros(len(values), int), set(range(len(values)))
    while left := {j for j in left if any(dominates(i, j) for i in left)}:
        ranks[list(left)] += 1
    return ranks


def trade(genome):
    return genome[0] + genome[1], (genome[0] - 3) ** 2 + genome[2]


@functools.cache
def traded():
    problem = problems.from_host(
        lambda genome: (NAN, 0) if genome[1] == 2 else trade(genome),
        space=spaces.Integers(0, 5, 3),
        objectives=["gain", "loss"],
        minimise=[False, True],
        violation=lambda genome: [genome[1] - 3, 1 - genome[2]],
    )
    with pytest.warns(UserWarning, match="gave NaN"):
        return jaxga.run(jaxga.NSGA2(20), problem, trials=3, stagnation=30, record=["front"])
