"""A program for each space and each family of algorithm in release 1.1, in its public names.

Run under that release, this file wrote the files beside it.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import operators, problems, spaces

HERE = Path(__file__).parent


class Walk(jaxga.Algorithm):
    """Plain float arithmetic with a JAX key, and fitness in its memory."""

    scale: float = 0.3

    def start(self, state):
        return {"at": state.genomes[0], "best": jaxga.Fitness.worst()}

    def breed(self, key, state, fitness):
        old, best = state.memory, fitness.best()
        at = jnp.where(fitness[best] > old["best"], state.genomes[best], old["at"])
        kept = jaxga.Fitness.where(fitness[best] > old["best"], fitness[best], old["best"])
        steps = self.scale * (2 * jax.random.uniform(key, state.genomes.shape) - 1) + 0.01 * at
        return jnp.clip(at + steps, -5, 5), {"at": at, "best": kept}


class Steps(jaxga.Algorithm):
    """The public steps, under a user's own `breed`."""

    def breed(self, key, state, fitness):
        selecting, crossing, mutating = operators.split(key, 3)
        parents = state.packed[operators.select(selecting, fitness, self.population_size)]
        return operators.mutate(mutating, operators.crossover(crossing, parents)), {}


class Restless(jaxga.SGA):
    def breed(self, key, state, fitness):
        return super().breed(jax.random.fold_in(key, 1), state, fitness)


class Narrow(jaxga.GA):
    population_size: int = jaxga.static(default=6)


class Jitter(jaxga.Mutation):
    size: float = 0.1

    def mutate(self, key, genome, rate):
        return jnp.clip(genome + self.size * jax.random.normal(key, genome.shape), -1, 1)


class Bowl(problems.Problem):
    centre: float = 0.5
    minimise = True

    def fitness(self, key, genome):
        return ((genome - self.centre) ** 2).sum()

    def constraint(self, genome):
        return genome[0] - 0.25


MIXED = {
    "rate": spaces.Reals(1e-4, 1, log=True),
    "depth": spaces.Integers(1, 90, 2),
    "width": spaces.Choices([16, 32, 64]),
    "inner": {"on": spaces.Bits(3), "x": spaces.Reals(-1, 1, (2, 2))},
}
CITIES = np.arange(18).reshape(9, 2) ** 2 % 23


def mixed(genome):
    inner = genome["inner"]
    size = genome["depth"].sum() + genome["width"] + inner["on"].sum()
    return genome["rate"] * size + (inner["x"] ** 2).sum()


def two_bowls(x):
    return float(x[0] ** 2 + x[1] ** 2), float((x[0] - 1) ** 2 + x[1] ** 2)


def pair(algorithm, problem, **options):
    return lambda: {"algorithm": algorithm, "problem": problem(), **options}


PROGRAMS = {
    "reals": pair(jaxga.GA(8), lambda: problems.rastrigin(4), keep_best=2),
    "permutations": pair(jaxga.GA(8), lambda: problems.tsp(points=CITIES)),
    "subsets": pair(
        jaxga.GA(8),
        lambda: problems.from_function(lambda g: g @ np.arange(9), spaces.Subsets(9, 3)),
    ),
    "dicts": pair(jaxga.GA(8), lambda: problems.from_function(mixed, MIXED, minimise=True)),
    "de": pair(jaxga.DE(8), lambda: problems.rosenbrock(3)),
    "cmaes": pair(jaxga.CMAES(12, sigma=0.1), lambda: problems.sphere(4)),
    "nsga2": pair(jaxga.NSGA2(8), lambda: problems.zdt(1, 4), record=["front"]),
    "nsga2-host": pair(
        jaxga.NSGA2(8),
        lambda: problems.from_host(
            two_bowls,
            spaces.Reals(-2, 2, 2),
            objectives=["near", "far"],
            minimise=True,
            violation=lambda x: [x[0] - 0.9, -x[1] - 1],
        ),
    ),
    "nsga3": pair(jaxga.NSGA3(10), lambda: problems.dtlz(2, 3, 5)),
    "gsemo": pair(jaxga.GSEMO(3, capacity=9), lambda: problems.zdt(2, 3)),
    "gomea": pair(jaxga.GOMEA(), lambda: problems.trap(6, 3)),
    "islands": pair(jaxga.Islands(jaxga.DE(4), 3, every=3), lambda: problems.sphere(3)),
    "own": pair(Walk(6), lambda: problems.sphere(3)),
    "own-islands": pair(jaxga.Islands(Walk(3), 2, every=3), lambda: problems.sphere(3)),
    "own-steps": pair(Steps(8), lambda: problems.onemax(40)),
    "own-breed": pair(Restless(8), lambda: problems.onemax(40)),
    "own-defaults": pair(
        Narrow(crossover=jaxga.BlendCrossover(), mutation=jaxga.CreepMutation(0.1)),
        lambda: problems.sphere(3),
    ),
    "own-parts": pair(jaxga.GA(6, mutation=Jitter()), lambda: Bowl(spaces.Reals(-1, 1, 3))),
}


def run(name, generations, **options):
    return jaxga.run(**PROGRAMS[name](), key=5, trials=2, generations=generations, **options)


if __name__ == "__main__":
    for name in PROGRAMS:
        jaxga.save(run(name, 4, checkpoint=HERE / name), HERE / f"{name}.nc")
        (HERE / name / "lock").unlink(missing_ok=True)
