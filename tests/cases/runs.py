"""The run that most tests of the engine share, so that it is compiled once."""

import jaxga
from jaxga import problems

GA = jaxga.SGA(30, 0.01, clamping=jaxga.Clamping(0.05, 0.2, 10))


STAIRS = problems.staircase(10, 2, 0.3, 1.0, cardinality=2)


ONEMAX = problems.onemax(40)


USUAL = ["mean_fitness", "best_fitness", "clamped_loci", "best_genome", "best_genome_fitness"]


def run(problem=STAIRS, ga=GA, **options):
    return jaxga.run(ga, problem, **{"trials": 3, "generations": 60, "batch_size": 1} | options)


def formula(key):
    return problems.random_ksat(key, 40, 170)


def run_formulas(**options):
    return jaxga.run(
        GA,
        formula,
        **{
            "trials": 4,
            "generations": 150,
            "record": ["one_frequency"],
            "record_every": 7,
            "stagnation": 40,
        }
        | options,
    )
