"""Programs written against release 1.3, in its public names.

Run under that release, this file wrote the files beside it.
"""

from pathlib import Path

import jax
import numpy as np
import optax

import jaxga
from jaxga import problems, spaces

HERE = Path(__file__).parent


def distance(genome, context):
    return ((genome - context["optimum"]) ** 2).sum()


def wander(context, genomes, fitness, key):
    return {"optimum": context["optimum"] + 0.1 * jax.random.normal(key, (3,))}


def noisy_count(genome, rng):
    return int(genome.sum()) + int(rng.integers(3))


PROGRAMS = {
    "pgpe": lambda: {
        "algorithm": jaxga.PGPE(6, optax.adam(0.1)),
        "problem": problems.from_function(
            lambda x: -(x**2).sum(1), spaces.Around(np.ones(3)), batched=True
        ),
    },
    "emitters": lambda: {
        "algorithm": jaxga.MAPElites(
            features={"tip": [(0, 1, 4)] * 2}, emitter=jaxga.CMAES(6), emitters=2
        ),
        "problem": problems.arm(3),
    },
    "context": lambda: {
        "algorithm": jaxga.SNES(6),
        "problem": problems.from_function(
            distance,
            spaces.Reals(-5, 5, 3),
            minimise=True,
            context={"optimum": np.zeros(3, "float32")},
            update=wander,
        ),
    },
    "parity": lambda: {
        "algorithm": jaxga.SGA(8, selection=jaxga.ProportionalSelection()),
        "problem": problems.parity(8, 3),
    },
    "spins": lambda: {
        "algorithm": jaxga.SGA(
            8,
            clamping=jaxga.Clamping(0.2, 0.3, 2, start=6),
            selection=jaxga.SUSSelection(coefficient=0.5, cap=2),
        ),
        "problem": problems.spin_glass(0, 12),
    },
    "noisy-host": lambda: {
        "algorithm": jaxga.SGA(8),
        "problem": problems.from_host(noisy_count, 12, noisy=True),
    },
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    for name in PROGRAMS:
        jaxga.save(run(name, 4, checkpoint=HERE / name), HERE / f"{name}.nc")
        (HERE / name / "lock").unlink(missing_ok=True)
