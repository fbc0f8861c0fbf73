"""A whole BBOB comparison in JAX, beside the same algorithm with `ioh`'s functions in Python.

`CMAES()` gets 1,000 evaluations for each of 10 reals, on 24 functions with 15 instances each. Each
run is made twice. The first time, less the second, is the time for compiling.
"""

import os
import time

import ioh
from common import table

os.environ["JAXGA_CACHE_DIR"] = ""
import jaxga
from jaxga import problems, spaces

REALS, INSTANCES = 10, range(1, 16)
SPACE = spaces.Reals(-5, 5, REALS, dtype="float64")


def through_ioh(function, instance):
    theirs = ioh.get_problem(function, instance, REALS)
    return problems.from_host(theirs, SPACE, minimise=True)


def in_jax(function, instance):
    return problems.bbob(function, REALS, instance)


def seconds(make):
    began = time.perf_counter()
    for function in range(1, 25):
        each = [make(function, instance) for instance in INSTANCES]
        jaxga.run(jaxga.CMAES(), each, trials=len(each), max_evaluations=1000 * REALS)
    return time.perf_counter() - began


if __name__ == "__main__":
    times = {make.__name__: (seconds(make), seconds(make)) for make in (in_jax, through_ioh)}
    rows = [
        [name, f"{again:.1f}", f"{first - again:.1f}"] for name, (first, again) in times.items()
    ]
    table("suites", ["Functions", "Running, s", "Compiling, s"], rows)
