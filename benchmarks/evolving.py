"""Networks and maps on one core, beside their peers: `evolving.py [memory|rewards|speed|arm]`."""

import runpy
import sys
from pathlib import Path

from common import peak_megabytes, pin, ratios, seconds, spread, table

pin()

import jax
import jax.numpy as jnp
import numpy as np
import optax
from speed import race, running

import jaxga
from jaxga import analysis, problems, spaces

SEEDS = 5


def memory():
    problem = problems.from_function(lambda x: -(x**2).sum(), spaces.Around(np.ones(10**6, "f4")))
    for size in (100, 1000):
        jaxga.run(jaxga.OpenES(size), problem, generations=2)
        yield f"peak MB, `OpenES`, {size:,} genomes of a million weights", f"{peak_megabytes():.0f}"


def rewards():
    task = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "swing_up.py"))
    fresh = jax.random.split(jax.random.key(99), 128)
    test = jax.jit(lambda policy: jax.vmap(task["reward"], (None, 0))(policy, fresh).mean())
    start = task["first_policy"](jax.random.key(0))
    problem = problems.from_function(task["reward"], spaces.Around(start, 0.1), noisy="shared")
    for es in (
        jaxga.OpenES(128, optax.adam(0.02)),
        jaxga.SNES(128),
        jaxga.CMAES(128, diagonal=True),
    ):
        results = jaxga.run(es, problem, trials=SEEDS, generations=100, batch_size=1)
        found = [float(test(analysis.centre(results.isel(trial=t), problem))) for t in range(SEEDS)]
        yield f"reward on the swing-up task, `{type(es).__name__}`", spread(found)


def speed():
    from evosax.algorithms import SNES, Open_ES, Sep_CMA_ES

    start, key = jnp.ones(100_000), jax.random.key(0)
    problem = problems.from_function(lambda x: (x**2).sum(), spaces.Around(start), minimise=True)
    ours = jaxga.OpenES(256), jaxga.SNES(256), jaxga.CMAES(256, diagonal=True)
    for algorithm, kind in zip(ours, (Open_ES, SNES, Sep_CMA_ES), strict=True):
        es = kind(256, start)

        @jax.jit
        def step(state, key, es=es):
            points, state = es.ask(key, state, es.default_params)
            return es.tell(key, points, (points**2).sum(1), state, es.default_params)[0]

        def theirs(generations, step=step, first=es.init(key, start, es.default_params)):  # noqa: B008
            for _ in range(generations):
                first = jax.block_until_ready(step(first, key))

        name = f"`{type(algorithm).__name__}`, 256 genomes of 100,000 weights"
        *_, own, other, ratio = race(name, "evosax", running(algorithm, problem), theirs)
        yield f"times evosax's speed, {name} ({own} ms a generation against {other})", ratio


def reach(xp, genomes):
    headings = xp.cumsum(2 * np.pi * genomes - np.pi, -1)
    return 1 - genomes.std(-1), *(way(headings).mean(-1) / 2 + 0.5 for way in (xp.cos, xp.sin))


def arm():
    from ribs.archives import GridArchive
    from ribs.emitters import IsoLineEmitter
    from ribs.schedulers import Scheduler

    def simulate(genome):
        value, x, y = reach(jnp, genome)
        return jaxga.Outcome(value, extras={"x": x, "y": y})

    problem = problems.from_function(simulate, spaces.Reals(0, 1, 20))
    elites = jaxga.MAPElites(100, features={"x": (0, 1, 50), "y": (0, 1, 50)})
    own, other = [], []

    def ours(seed):
        own.append(jaxga.run(elites, problem, key=seed, generations=1000).qd_score[0, -1].item())

    def theirs(seed):
        archive = GridArchive(solution_dim=20, dims=[50, 50], ranges=[(0, 1)] * 2, seed=seed)
        first = np.random.default_rng(seed).random((100, 20))
        options = {"initial_solutions": first, "bounds": [(0, 1)] * 20, "batch_size": 100}
        scheduler = Scheduler(archive, [IsoLineEmitter(archive, **options, seed=seed)])
        for _ in range(1000):
            value, *tip = reach(np, scheduler.ask())
            scheduler.tell(value, np.stack(tip, 1))
        other.append(archive.stats.qd_score)

    times = [[seconds(run, seed) for run in (ours, theirs)] for seed in range(SEEDS + 1)][1:]
    yield "QD-score on the arm, `MAPElites`", spread(own[1:], ",.0f")
    yield "QD-score on the arm, pyribs's MAP-Elites", spread(other[1:], ",.0f")
    yield "times pyribs's speed on the arm", spread(ratios(*np.transpose(times)[::-1]))


if __name__ == "__main__":
    parts = sys.argv[1:] or ("memory", "rewards", "speed", "arm")
    table("evolving", ["Measure", "Value"], [row for part in parts for row in globals()[part]()])
