"""The same problems for jaxga and for the other libraries, each with its own defaults."""

import numpy as np
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.algorithms.moo.nsga3 import NSGA3
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core import mixed, variable
from pymoo.core.problem import Problem
from pymoo.operators.crossover.ox import OrderCrossover
from pymoo.operators.mutation.inversion import InversionMutation
from pymoo.operators.sampling.rnd import PermutationRandomSampling
from pymoo.problems import get_problem
from pymoo.util.ref_dirs import get_reference_directions

import jaxga
from jaxga import problems, spaces

CITIES = np.random.default_rng(0).uniform(0, 1000, (52, 2))
OFFSETS = {"a": 3.0, "b": 0.0, "c": 5.0, "d": 1.0}


def in_pymoo(function, **settings):
    """A pymoo problem from a function that gives a whole population's outputs."""

    class Own(Problem):
        def _evaluate(self, genomes, out, *args, **kwargs):
            out.update(function(genomes))

    return Own(**settings)


def mixture(x, n, on, kind):
    """Five reals, integers, bits and choices. The best reals depend on the integers."""
    return (
        sum((x - np.array(n) / 10) ** 2)
        + sum(abs(np.array(n) - 7))
        + sum(on)
        + sum(map(OFFSETS.get, kind))
    )


def single_objective():
    """By name: jaxga's problem, and a function that makes pymoo's problem and algorithm."""
    distances = np.linalg.norm(CITIES[:, None] - CITIES, axis=-1)
    tour = in_pymoo(
        lambda x: {"F": distances[x, np.roll(x, -1, 1)].sum(1)}, n_var=52, xl=0, xu=51, vtype=int
    )
    orders = {
        "sampling": PermutationRandomSampling(),
        "crossover": OrderCrossover(),
        "mutation": InversionMutation(),
    }
    ours = {
        "x": spaces.Reals(-5, 5, 5),
        "n": spaces.Integers(-50, 50, 5),
        "on": spaces.Bits(5),
        "kind": spaces.Choices(list(OFFSETS), 5),
    }
    theirs = {
        "x": variable.Real(bounds=(-5, 5)),
        "n": variable.Integer(bounds=(-50, 50)),
        "on": variable.Binary(),
        "kind": variable.Choice(options=list(OFFSETS)),
    }
    parts = in_pymoo(
        lambda rows: {
            "F": np.array(
                [
                    mixture(*(np.array([row[f"{n}{i}"] for i in range(5)]) for n in theirs))
                    for row in rows
                ]
            )
        },
        vars={f"{name}{i}": kind for name, kind in theirs.items() for i in range(5)},
    )
    return {
        "Rastrigin, 30 reals": (
            problems.rastrigin(30),
            lambda: (get_problem("rastrigin", n_var=30), GA(100)),
        ),
        "a tour of 52 cities": (problems.tsp(distances), lambda: (tour, GA(100, **orders))),
        "a mixed space": (
            problems.from_host(lambda g: mixture(**g), ours, minimise=True),
            lambda: (parts, mixed.MixedVariableGA(100)),
        ),
    }


def several_objectives(name, size=100):
    """jaxga's algorithm and problem, and a function that makes pymoo's."""
    if name.startswith("zdt"):
        return (
            jaxga.NSGA2(size),
            problems.zdt(int(name[3])),
            lambda: (get_problem(name), NSGA2(size)),
        )
    problem = problems.dtlz(int(name[4]))
    lines = get_reference_directions("das-dennis", 3, n_partitions=12)
    return (
        jaxga.NSGA3(92),
        problem,
        lambda: (get_problem(name, n_var=problem.length), NSGA3(lines, 92)),
    )


def in_evosax(name, size, length, key, evaluate):
    """Its algorithm, settings and first state, in the box from -5 to 5."""
    import jax
    from evosax.algorithms import CMA_ES, DifferentialEvolution

    es = {"DE": DifferentialEvolution, "CMAES": CMA_ES}[name](size, jax.numpy.zeros(length))
    first = jax.random.uniform(key, (size, length), minval=-5, maxval=5)
    start = (first, evaluate(first)) if name == "DE" else (0.8 * first[0],)
    return es, es.default_params, es.init(key, *start, es.default_params)
