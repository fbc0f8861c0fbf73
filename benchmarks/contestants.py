"""Each library on each piece of work. A function here returns `run(generations)`.

As a script, it is one contestant that runs as many generations as each line of input asks for.
"""

import functools
import sys

import numpy as np
from common import RATE, WORK, as_if_long, ours, peak_megabytes, seconds

rng = np.random.default_rng(0)
CLAUSES = rng.integers(1, 10_001, (50_000, 3)) * rng.choice([-1, 1], (50_000, 3))


def numpy_fitness(work):
    """A vectorised fitness function: bool[n, length] -> [n]."""
    loci, signs = abs(CLAUSES.T) - 1, (CLAUSES.T > 0)[..., None]

    def maxsat(genomes):
        return (np.ascontiguousarray(genomes.T)[loci] == signs).any(0).sum(0, dtype=np.int32)

    def staircase(genomes):
        stages = (
            np.ascontiguousarray(genomes).view(np.uint32).reshape(len(genomes), -1, 50)
            == 0x01010101
        )
        steps = np.where(stages.all(-1), 50, stages.argmin(-1))
        return 0.3 * (steps - (steps < 50) / 15).sum(-1) + rng.normal(size=len(genomes))

    return {"qc": maxsat, "function": lambda genomes: genomes.sum(1)}.get(work, staircase)


def jax_fitness(work):
    from jaxga._cli import yardstick as plain

    if work == "qc":
        return plain.maxsat(CLAUSES)
    return plain.onemax if work == "function" else plain.staircase(WORK[work][1] // 200)


def scanned(state, step):
    """Run a JAX step in one compiled loop, of any length, and keep what it records."""
    import jax

    @jax.jit
    def run(state, generations):
        def body(generation, loop):
            state, record = step(loop[0], jax.random.fold_in(jax.random.key(1), generation))
            return state, loop[1].at[generation].set(jax.numpy.stack(record))

        return jax.lax.fori_loop(0, generations, body, (state, jax.numpy.zeros((2**14, 2))))

    return lambda generations: jax.block_until_ready(run(state, generations))


def jaxga(work, trials=1):
    import jaxga

    as_if_long()
    run = functools.partial(jaxga.run, *ours(work), trials=trials)
    return lambda generations: run(generations=generations)


def plain_jax(work):
    from jaxga._cli import yardstick as plain

    return scanned(*plain.sga(jax_fitness(work), *WORK[work], RATE, clamping=work == "qc"))


def evosax(work):
    """Real genes thresholded at 0, truncation selection, uniform crossover, Gaussian mutation."""
    import jax
    import jax.numpy as jnp
    from evosax.algorithms import SimpleGA

    (size, length), fitness, key = WORK[work], jax_fitness(work), jax.random.key(0)
    ga = SimpleGA(size, jnp.zeros(length), lambda _: jnp.float32(0.01))
    params = ga.default_params.replace(crossover_rate=0.5)

    def step(state, key):
        ask_key, noise_key, tell_key = jax.random.split(key, 3)
        population, state = ga.ask(ask_key, state, params)
        values = fitness(noise_key, population > 0).astype(jnp.float32)
        return ga.tell(tell_key, population, -values, state, params)[0], (
            values.mean(),
            values.max(),
        )

    return scanned(
        ga.init(key, jax.random.normal(key, (size, length)), jnp.zeros(size), params), step
    )


def pymoo(work):
    """Binary tournaments and (mu + lambda) survival, with the search for duplicates off."""
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover.ux import UniformCrossover
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling

    (size, length), fitness = WORK[work], numpy_fitness(work)

    class Bits(Problem):
        def _evaluate(self, genomes, out, *args, **kwargs):
            out["F"] = -fitness(genomes.astype(bool, copy=False))

    ga = GA(
        pop_size=size,
        sampling=BinaryRandomSampling(),
        crossover=UniformCrossover(prob=1.0),
        mutation=BitflipMutation(prob=1.0, prob_var=RATE),
        eliminate_duplicates=False,
    )
    ga.setup(
        Bits(n_var=length, n_obj=1, xl=0, xu=1, vtype=bool), termination=("n_gen", 10**9), seed=0
    )
    ga.next()
    return lambda generations: [ga.next() for _ in range(generations)]


def deap(work):
    """Sigma scaling by hand, then its own SUS, uniform crossover and bit flips on byte arrays."""
    import array
    import random

    from deap import base, creator, tools

    (size, length), fitness = WORK[work], numpy_fitness(work)
    creator.create("Fitness", base.Fitness, weights=(1.0,))
    creator.create("Genome", array.array, typecode="b", fitness=creator.Fitness)
    population = [creator.Genome(row.tobytes()) for row in rng.random((size, length)) < 0.5]

    def step():
        values = fitness(np.frombuffer(b"".join(population), bool).reshape(size, length))
        weights = np.maximum(0, 1 + (values - values.mean()) / values.std())
        for genome, weight in zip(population, weights.tolist(), strict=True):
            genome.fitness.values = (weight,)
        population[:] = map(creator.Genome, tools.selStochasticUniversalSampling(population, size))
        random.shuffle(population)
        for a, b in zip(population[::2], population[1::2], strict=True):
            tools.cxUniform(a, b, 0.5)
        for genome in population:
            tools.mutFlipBit(genome, RATE)

    return lambda generations: [step() for _ in range(generations)]


def pygad(work):
    """Its SUS on raw fitness and its uniform crossover. Mutation is NumPy's, being far faster."""
    import pygad

    (size, length), fitness = WORK[work], numpy_fitness(work)
    ga = pygad.GA(
        num_generations=1,
        num_parents_mating=size,
        initial_population=rng.integers(0, 2, (size, length)),
        gene_type=np.int8,
        fitness_func=lambda ga, genomes, _: fitness(genomes.astype(bool)) + 10.0,
        fitness_batch_size=size,
        parent_selection_type="sus",
        keep_parents=0,
        keep_elitism=0,
        crossover_type="uniform",
        mutation_type=lambda children, ga: (
            children.astype(np.int8) ^ (rng.random(children.shape) < RATE)
        ),
        suppress_warnings=True,
    )

    def run(generations):
        ga.num_generations = generations
        ga.run()

    return run


CONTESTANTS = {f.__name__: f for f in (jaxga, plain_jax, evosax, pymoo, deap, pygad)}

if __name__ == "__main__":
    name, work, *trials = sys.argv[1:]
    run = CONTESTANTS[name](work, *map(int, trials))
    for line in sys.stdin:
        print(seconds(run, int(line)), peak_megabytes(), flush=True)
