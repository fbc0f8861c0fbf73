"""Programs written against release 1.1, in its public names.

Run under that release, this file wrote the files beside it.
"""

from pathlib import Path

import jax
import jax.numpy as jnp

import jaxga
from jaxga import problems, spaces

HERE = Path(__file__).parent


class Keeper(jaxga.Algorithm):
    def start(self, state):
        return {"parent": state.genomes[0], "fitness": jaxga.Fitness.worst()}

    def breed(self, key, state, fitness):
        best, old = fitness.best(), state.memory
        parent = jnp.where(fitness[best] >= old["fitness"], state.genomes[best], old["parent"])
        kept = jaxga.Fitness.where(fitness[best] >= old["fitness"], fitness[best], old["fitness"])
        flips = jax.random.bernoulli(key, 0.1, state.genomes.shape)
        return parent ^ flips, {"parent": parent, "fitness": kept}

    def report(self, state):
        return {"ones": state.memory["parent"].sum()}


def parts(genome):
    return int(genome["order"] @ range(6)) + len(genome["name"]) + int(genome["team"].argmax())


SPACE = {
    "order": spaces.Permutations(6),
    "team": spaces.Subsets(6, 2),
    "name": spaces.Choices(["a", "bb"]),
}
PROGRAMS = {
    "own": lambda: {"algorithm": Keeper(4), "problem": problems.leading_ones(12)},
    "parts": lambda: {
        "algorithm": jaxga.GA(6),
        "problem": problems.from_host(parts, space=SPACE, cache=True),
        "keep_best": 3,
    },
    "front": lambda: {
        "algorithm": jaxga.GSEMO(capacity=9),
        "problem": problems.lotz(8),
        "record": ["front"],
    },
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    for name in PROGRAMS:
        jaxga.save(run(name, 4, checkpoint=HERE / name), HERE / f"{name}.nc")
        (HERE / name / "lock").unlink(missing_ok=True)
