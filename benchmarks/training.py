"""Real tasks on one core, beside the peers: `training.py [acrobot|network|digits|sphere]`."""

import functools
import sys

from common import interleaved, pin, ratios, seconds, spread, table

pin()

import jax
import jax.numpy as jnp
import numpy as np
import optax
import policies

import jaxga
from jaxga import problems, spaces
from jaxga._tracing.compiling import clear_caches

KEY = jax.random.key(0)


def against_evosax(task, reward, start, size, generations, blocks=(None, 1)):
    """OpenES with Adam on both sides, and one key for all genomes of a generation.

    What a `run` costs once is timed by a run of one generation, and is taken off.
    """
    from evosax.algorithms import Open_ES

    def ours(blocks):
        space, es = spaces.Around(start, 0.1), jaxga.OpenES(size, optax.adam(0.02), rank=None)
        problem = problems.from_function(reward, space, noisy="shared", blocks=blocks)

        def train(count=generations):
            return jaxga.run(es, problem, generations=count).mean_fitness[0, -1].item()

        return train

    def theirs():
        es = Open_ES(
            size, start, optimizer=optax.adam(0.02), std_schedule=optax.constant_schedule(0.1)
        )

        def step(state, key):
            asking, scoring, telling = jax.random.split(key, 3)
            models, state = es.ask(asking, state, es.default_params)
            rewards = jax.vmap(reward, (0, None))(models, scoring)
            return es.tell(telling, models, -rewards, state, es.default_params)[0], rewards.mean()

        @jax.jit
        def train(key):
            first = es.init(key, start, es.default_params)
            return jax.lax.scan(step, first, jax.random.split(key, generations))[1][-1]

        return lambda: train(KEY).item()

    sides = [theirs, *(functools.partial(ours, own) for own in blocks)]

    def first_run(side):
        clear_caches()
        return side()()

    firsts, runs = (
        interleaved([functools.partial(first_run, side) for side in sides], 3),
        [side() for side in sides],
    )
    rewards = [run() for run in runs]
    times = np.array(interleaved([*runs, *(functools.partial(run, 1) for run in runs[1:])], 7))
    own_times = (times[1 : len(runs)] - times[len(runs) :]) / (generations - 1)
    times = [times[0] / generations, *own_times]
    for place, own in enumerate(blocks, 1):
        yield [
            task + f", `blocks={own}`" * bool(own),
            *(f"{1000 * np.median(times[k]):.3g}" for k in (place, 0)),
            spread(ratios(times[0], times[place])),
            spread(ratios(firsts[place], firsts[0])),
            *(f"{rewards[k]:.3g}" for k in (place, 0)),
        ]


def acrobot():
    return against_evosax("gymnax's Acrobot, 163 weights", *policies.acrobot(), 128, 100)


def network():
    task = "a policy of 84,000 weights, 20 steps"
    return against_evosax(task, *policies.network(), 256, 15, [None])


def digits():
    from sklearn.datasets import load_digits

    (images, labels), net = map(jnp.asarray, load_digits(return_X_y=True)), policies.mlp(32, 10)

    def reward(weights, key):
        rows = jax.random.choice(key, len(labels), (64,), replace=False)
        logits = net.apply(weights, images[rows] / 16)
        return -optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    start = net.init(KEY, images[0])
    return against_evosax("digits on minibatches, 2,400 weights", reward, start, 128, 200)


def projected_sphere(xp, x):
    """A shifted sphere worth up to 100. Each feature sums half of the clipped reals."""
    shift = 0.4 * 5.12
    value = 100 * (1 - ((x - shift) ** 2).mean(-1) / (5.12 + shift) ** 2)
    clipped = xp.where(abs(x) > 5.12, 5.12 / x, x)
    return value, clipped.reshape(*x.shape[:-1], 2, 50).sum(-1)


def sphere():
    from ribs.archives import GridArchive
    from ribs.emitters import EvolutionStrategyEmitter
    from ribs.schedulers import Scheduler

    def simulate(x):
        value, sums = projected_sphere(jnp, x)
        return jaxga.Outcome(value, extras={"sums": sums})

    problem = problems.from_function(simulate, spaces.Around(np.zeros(100), 0.5))
    features = {"sums": [(-256, 256, 100)] * 2}
    elites = jaxga.MAPElites(features=features, emitter=jaxga.CMAES(36), emitters=5)
    own, other = [], []

    def ours(seed, generations=1000):
        own.append(
            jaxga.run(elites, problem, key=seed, generations=generations).qd_score[0, -1].item()
        )

    def theirs(seed, generations=1000):
        grid = {"solution_dim": 100, "dims": [100, 100], "ranges": [(-256, 256)] * 2, "seed": seed}
        archive, best = (
            GridArchive(**grid, learning_rate=0.01, threshold_min=0),
            GridArchive(**grid),
        )
        settings = {
            "ranker": "imp",
            "selection_rule": "mu",
            "restart_rule": "basic",
            "batch_size": 36,
        }
        emitters = [
            EvolutionStrategyEmitter(
                archive, x0=np.zeros(100), sigma0=0.5, seed=5 * seed + k, **settings
            )
            for k in range(5)
        ]
        scheduler = Scheduler(archive, emitters, result_archive=best)
        for _ in range(generations):
            scheduler.tell(*projected_sphere(np, scheduler.ask()))
        other.append(best.stats.qd_score)

    ours(0), theirs(0, 5)  # Both compile.
    times = np.array([[seconds(run, seed) for run in (ours, theirs)] for seed in range(3)]).T
    scores = (spread(found[1:], ",.0f") for found in (own, other))
    yield [
        "pyribs's sphere, CMA-MAE",
        *(f"{np.median(t):.3g}" for t in times),
        spread(ratios(*times[::-1])),
        "",
        *scores,
    ]


if __name__ == "__main__":
    header = ["Task", "ms a generation", "The peer's", "Times as fast", "First run / the peer's"]
    parts = sys.argv[1:] or ("acrobot", "network", "digits", "sphere")
    rows = [row for part in parts for row in globals()[part]()]
    table("training", [*header, "Our score", "The peer's"], rows)
