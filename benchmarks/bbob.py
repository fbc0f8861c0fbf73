"""The share of BBOB's targets that `solve` and pycma reach: `bbob.py [jaxga|pycma] [INSTANCE ...]`.

Each gets 3,000 evaluations for each real, on all 24 functions. The 51 targets lie from 100 to 1e-8
above the optimum. `solve` was tuned on the instances from 6 up, and is judged on 1 to 3.
"""

import contextlib
import sys

import ioh
import numpy as np
from common import table

LENGTHS = (5, 10, 20)
TARGETS = np.logspace(2, -8, 51)
GROUPS = {
    "separable": range(1, 6),
    "moderate": range(6, 10),
    "ill-conditioned": range(10, 15),
    "many optima": range(15, 20),
    "many optima, little structure": range(20, 25),
}


class Done(Exception):
    """The last target is reached, or the budget is spent."""


def with_jaxga(function, length, budget, seed):
    import jaxga

    problem = jaxga.problems.from_host(function, [(-5, 5)] * length, minimise=True)
    jaxga.solve(problem, steps=budget, key=seed)


def with_pycma(function, length, budget, seed):
    import cma

    rng = np.random.default_rng(seed)
    options = {"bounds": [-5, 5], "maxfevals": budget, "seed": seed, "verbose": -9}
    cma.fmin2(function, lambda: rng.uniform(-4, 4, length), 2, options, restarts=9, bipop=True)


def share(search, number, instance, length):
    problem, budget = (
        ioh.get_problem(number, instance, length, ioh.ProblemClass.BBOB),
        3000 * length,
    )
    optimum, errors = problem.optimum.y, []

    def function(x):
        value = problem(x)
        errors.append(value - optimum)
        if errors[-1] <= TARGETS[-1] or len(errors) == budget:
            raise Done
        return value

    with contextlib.suppress(Done):
        search(function, length, budget, 100 * instance + number)
    return np.mean(min(errors) <= TARGETS)


def rows(library, instances):
    for length in LENGTHS:
        search = globals()[f"with_{library}"]
        found = {n: np.mean([share(search, n, i, length) for i in instances]) for n in range(1, 25)}
        print(library, length, *(f"f{n} {own:.2f}" for n, own in found.items()), file=sys.stderr)
        parts = (np.mean([found[n] for n in group]) for group in (found, *GROUPS.values()))
        yield [length, library, *(f"{part:.3f}" for part in parts)]


if __name__ == "__main__":
    libraries = [word for word in sys.argv[1:] if not word.isdigit()] or ["jaxga", "pycma"]
    instances = [int(word) for word in sys.argv[1:] if word.isdigit()] or [1, 2, 3]
    found = sorted(row for library in libraries for row in rows(library, instances))
    table("quality-bbob", ["Reals", "Library", "All 24", *GROUPS], found)
