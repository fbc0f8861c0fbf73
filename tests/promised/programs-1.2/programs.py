"""Programs written against release 1.2, in its public names.

Run under that release, this file wrote the files beside it.
"""

from pathlib import Path

import jax
import numpy as np

import jaxga
from jaxga import problems, spaces

HERE = Path(__file__).parent


def network(weights, key):
    return ((weights["w"] - 1) ** 2).sum() + weights["b"] * jax.random.normal(key)


def strategy(algorithm):
    space = spaces.Around({"w": np.zeros(3, "float32"), "b": 0.5}, scale=0.3)
    problem = problems.from_function(network, space, noisy="shared", minimise=True)
    return lambda: {"algorithm": algorithm, "problem": problem, "record": ["centre"]}


def design(genome):
    a, b, c, d = genome
    return jaxga.Outcome(a + abs(b - 30) + c * d, violation=[1 - d], extras={"sum": c + d})


def nudge(rng, genome):
    return [*genome[:3], min(genome[3] * rng.choice([0.5, 1.25]), 4)]


GENES = [
    spaces.Choices([1, 5, 9]),
    spaces.Integers(1, 1000, log=True),
    spaces.Reals(0, 1, step=0.25),
    spaces.Reals(0, 4, dtype="float64"),
]
PROGRAMS = {
    "openes": strategy(jaxga.OpenES(6)),
    "snes": strategy(jaxga.SNES(6)),
    "diagonal": strategy(jaxga.CMAES(6, diagonal=True)),
    "doublings": lambda: {
        "algorithm": jaxga.CMAES(6, doublings=1),
        "problem": problems.from_function(
            lambda g: (g[0] - 3.2) ** 2 + g[1], [spaces.Integers(0, 9), spaces.Reals(0, 1)]
        ),
    },
    "map": lambda: {
        "algorithm": jaxga.MAPElites(6, features={"x": (0, 1, 5)}),
        "problem": problems.from_function(
            lambda x: jaxga.Outcome(x.sum(), extras={"x": x[0]}), [(0, 1)] * 3
        ),
    },
    "ported": lambda: {
        "algorithm": jaxga.GA(4, mutation=jaxga.on_host(nudge), parents=6),
        "problem": problems.from_host(design, GENES, minimise=True),
        "record": ["final_population"],
        "tolerance": 1e-6,
    },
    "annealing": lambda: {
        "algorithm": jaxga.SimulatedAnnealing(cooling=30),
        "problem": problems.tsp(np.arange(49).reshape(7, 7) ** 2 % 11),
    },
    "sms": lambda: {"algorithm": jaxga.SMSEMOA(4, parents=6), "problem": problems.dtlz(2, 3, 4)},
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    for name in PROGRAMS:
        jaxga.save(run(name, 4, checkpoint=HERE / name), HERE / f"{name}.nc")
        (HERE / name / "lock").unlink(missing_ok=True)
