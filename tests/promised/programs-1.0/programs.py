"""Programs written against release 1.0, in its public names.

Run under that release, this file wrote the files beside it.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxga
from jaxga import problems

WEIGHTS = np.arange(1, 41, dtype=np.int32) % 7
RECORDS = ["one_frequency", "clamped", "final_population"]


def weighed(genome):
    return genome.astype("int32") @ WEIGHTS


def in_python(genome):
    return sum(0.1 * i for i, allele in enumerate(genome) if allele)


def flip_one(key, genome, rate):
    return genome ^ (jnp.arange(40) == jax.random.randint(key, (), 0, 40))


def swap_halves(key, a, b):
    swap = (jnp.arange(40) < 20) ^ jax.random.bernoulli(key)
    return jnp.where(swap, a, b), jnp.where(swap, b, a)


def best_half(key, merit, count):
    return jnp.argsort(-merit)[jax.random.randint(key, (count,), 0, 5)]


PROGRAMS = {
    "paper": lambda: {
        "algorithm": jaxga.SGA(30, 0.01, clamping=jaxga.Clamping(0.1, 0.2, 3)),
        "problem": lambda key: problems.random_ksat(key, 40, 200),
        "record": RECORDS,
    },
    "functions": lambda: {
        "algorithm": jaxga.SGA(12, None, swap_halves, None, best_half, flip_one, 1),
        "problem": problems.from_function(weighed, 40, violation=lambda g: g.sum() - 25),
        "measure": {"ones": lambda genomes, fitness: genomes.sum()},
    },
    "host": lambda: {
        "algorithm": jaxga.MuPlusLambda(3, parents=2),
        "problem": problems.from_host(in_python, 40, minimise=True),
        "record": RECORDS,
        "max_evaluations": 300,
    },
    "optimiser": lambda: {
        "algorithm": jaxga.NaturalGradientEDA(8, optax.sgd(0.25, momentum=0.5)),
        "problem": problems.maxcut([(0, 1), (1, 2), (2, 0), (2, 3)], weights=[2**60, 1, 2, -3]),
    },
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    here = Path(__file__).parent
    for name in PROGRAMS:
        run(name, 4, checkpoint=here / name)
        (here / name / "lock").unlink(missing_ok=True)
