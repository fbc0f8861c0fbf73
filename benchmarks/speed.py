"""Speed on one core beyond the paper's work: `speed.py [spaces|fronts|compiled|python|own ...]`.

Each ratio is from five interleaved turns. A turn's time leaves out compiling and setting up.
"""

import functools
import multiprocessing
import os
import random
import runpy
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from common import as_if_long, ours, peak_megabytes, pin, ratios, seconds, spread, table

CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None


def race(name, against, *runs):
    """Each `run(generations)` is timed for about half a second beyond its first generation."""
    counts, fixed = [], []
    for run in runs:
        run(1)
        fixed.append(min(seconds(run, 1) for _ in range(2)))
        count = 2
        while seconds(run, count + 1) - fixed[-1] < max(0.3, 2 * fixed[-1]):
            count *= 3
        counts.append(count)
    rounds = [
        [1e3 * (seconds(r, c + 1) - f) / c for r, c, f in zip(runs, counts, fixed, strict=True)]
        for _ in range(5)
    ]
    own, other = zip(*rounds, strict=True)
    row = [
        name,
        against,
        f"{np.median(own):.3g}",
        f"{np.median(other):.3g}",
        spread(ratios(other, own)),
    ]
    print(*row, file=sys.stderr, flush=True)
    return row


def running(algorithm, problem, trials=1):
    import jaxga

    return lambda generations: jaxga.run(algorithm, problem, trials=trials, generations=generations)


def with_pymoo(make):
    from pymoo.optimize import minimize

    return lambda generations: minimize(*make(), ("n_gen", generations), seed=0)


def looped(first, step, trials=1):
    """A hand-written loop over `step(state, key) -> state, best`, which keeps each best."""
    import jax

    def trial(key, generations):
        def body(generation, loop):
            state, best = step(loop[0], jax.random.fold_in(key, generation))
            return state, loop[1].at[generation].set(best.astype("float32"))

        return jax.lax.fori_loop(0, generations, body, (first, jax.numpy.zeros(2**14)))

    keys = jax.random.split(jax.random.key(0), trials)
    run = jax.jit(
        jax.vmap(trial, (0, None)) if trials > 1 else lambda keys, count: trial(keys[0], count)
    )
    return lambda generations: jax.block_until_ready(run(keys, generations))


def spaces():
    import jax
    import peers

    import jaxga

    for name, (problem, make) in list(peers.single_objective().items())[:2]:
        yield race(f"`GA` on {name}", "pymoo", running(jaxga.GA(), problem), with_pymoo(make))
    problem = jaxga.problems.rastrigin(30)
    evaluate = jax.vmap(functools.partial(problem.fitness, None))
    for algorithm in (jaxga.DE(), jaxga.CMAES()):
        name = type(algorithm).__name__
        es, settings, first = peers.in_evosax(
            name, algorithm.population_size, 30, jax.random.key(0), evaluate
        )

        def step(state, key, es=es, settings=settings):
            points, state = es.ask(key, state, settings)
            values = evaluate(points)
            return es.tell(key, points, values, state, settings)[0], values.min()

        yield race(
            f"`{name}` on Rastrigin, 30 reals",
            "evosax",
            running(algorithm, problem),
            looped(first, step),
        )


def fronts():
    import peers

    for name, size in (("zdt1", 10_000), ("zdt1", 100), ("dtlz2", 92)):
        algorithm, problem, make = peers.several_objectives(name, size)
        if size > 100:  # pymoo compares all pairs to find duplicates, which takes over 2 GB here.
            running(algorithm, problem)(3)
            print(f"jaxga's peak with {size:,} genomes: {peak_megabytes():.0f} MB\n")
        yield race(
            f"`{type(algorithm).__name__}` on {name.upper()}, {size:,} genomes",
            "pymoo",
            running(algorithm, problem),
            with_pymoo(make),
        )


def compiled():
    """Against C++, with each library's own built-in problem and 100 genomes."""
    import pygmo

    import jaxga

    ga = functools.partial(pygmo.sga, crossover="sbx", mutation="polynomial")
    de = functools.partial(pygmo.sade, ftol=0, xtol=0)
    rastrigin = "Rastrigin, 30 reals", jaxga.problems.rastrigin(30), pygmo.rastrigin(30)
    zdt = "ZDT1", jaxga.problems.zdt(1), pygmo.zdt(1, 30)
    for algorithm, peer, (name, problem, theirs) in (
        (jaxga.GA(), ga, rastrigin),
        (jaxga.DE(100), de, rastrigin),
        (jaxga.NSGA2(), pygmo.nsga2, zdt),
    ):

        def evolve(generations, peer=peer, theirs=theirs):
            pygmo.algorithm(peer(gen=generations, seed=0)).evolve(
                pygmo.population(theirs, 100, seed=0)
            )

        work = f"`{type(algorithm).__name__}` on {name}"
        yield race(work, "pygmo", running(algorithm, problem), evolve)


def busy(genome):
    """Ten milliseconds of a core."""
    end = time.process_time() + 0.01
    while time.process_time() < end:
        pass
    return 0


def python():
    from deap import algorithms, base, creator, tools

    import jaxga

    creator.create("Fitness", base.Fitness, weights=(1.0,))
    creator.create("Genome", list, fitness=creator.Fitness)
    box = base.Toolbox()
    box.register("evaluate", lambda genome: (sum(genome),))
    box.register("mate", tools.cxTwoPoint)
    box.register("mutate", tools.mutFlipBit, indpb=0.01)

    def first(size, select):
        box.register("select", select)
        return [creator.Genome(random.choices([0, 1], k=100)) for _ in range(size)]

    def simple(generations):
        algorithms.eaSimple(
            first(100, functools.partial(tools.selTournament, tournsize=3)),
            box,
            0.5,
            0.2,
            generations,
            verbose=False,
        )

    def plus(generations):
        algorithms.eaMuPlusLambda(
            first(1, tools.selBest), box, 1, 1, 0, 1, generations, verbose=False
        )

    problem = jaxga.problems.from_host(np.count_nonzero, 100)
    yield race(
        "`from_host`, `SGA`, 100 genomes",
        "DEAP's `eaSimple`",
        running(jaxga.SGA(), problem),
        simple,
    )
    yield race(
        "`from_host`, the (1+1) EA",
        "DEAP's `eaMuPlusLambda`",
        running(jaxga.MuPlusLambda(), problem),
        plus,
    )
    context = multiprocessing.get_context("spawn")
    unpin = (os.sched_setaffinity, (0, CORES)) if CORES else ()
    with ProcessPoolExecutor(2, context, *unpin) as pool:
        two, one = (
            running(jaxga.SGA(40), jaxga.problems.from_host(busy, 100, executor=e))
            for e in (pool, None)
        )
        yield race("a 10 ms function on two processes", "one process", two, one)


def own():
    import jax
    import jax.numpy as jnp

    import jaxga

    examples = Path(__file__).parents[1] / "docs" / "examples"
    steps = runpy.run_path(str(examples / "five_steps.py"))["generation"]
    for work in ("f1", "qc"):
        ga, problem = ours(work)
        ga = jaxga.SGA(ga.population_size, 0.003, clamping=jaxga.Clamping())
        step = type(steps)(
            steps.__code__,
            steps.__globals__
            | vars(jaxga.operators)
            | {"problem": problem, "clamping": ga.clamping},
        )
        packed = problem.space.sample(0, ga.population_size)
        flags = jnp.zeros(problem.length, jnp.int32)
        for form, genomes in (("packed", packed), ("as booleans", packed.genomes)):
            yield race(
                f"the five steps on {work}, {form}",
                "`SGA`",
                looped((genomes, flags), step),
                running(ga, problem),
            )

    class Compact(runpy.run_path(str(examples / "compact_ga.py"))["Compact"]):
        report = jaxga.Algorithm.report  # The hand-written loop reports nothing either.

    for length in (100, 2000):

        def by_hand(state, key, length=length):
            genomes, p = state
            fitness = genomes.sum(1)
            winner, loser = genomes[jnp.argsort(-fitness)].astype(float)
            p = jnp.clip(p + 0.02 * (winner - loser), 1 / length, 1 - 1 / length)
            return (jax.random.bernoulli(key, p, genomes.shape), p), fitness.max()

        theirs = looped(
            (jnp.zeros((2, length), bool), jnp.full(length, 0.5, "float32")), by_hand, 20
        )
        problem = jaxga.problems.from_function(jnp.sum, length)
        yield race(
            f"your compact GA, {length:,} bits, 20 trials",
            "your own `vmap` and loop",
            running(Compact(), problem, 20),
            theirs,
        )


if __name__ == "__main__":
    pin()
    as_if_long()
    for part in sys.argv[1:] or ("fronts", "spaces", "compiled", "python", "own"):
        table(
            f"speed-{part}",
            ["Work", "Against", "jaxga, ms a generation", "The other", "Times as fast"],
            list(globals()[part]()),
        )
