"""Noise of rank 1 beside full noise in `OpenES`: its speed on one core, and what it learns.

`low_rank.py speed` or `low_rank.py learning` runs one of the two.
"""

import functools
import sys
import time

import common
import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import policies
from sklearn.datasets import load_digits

import jaxga
from jaxga import problems, spaces

sys.path.append("docs")
from examples import swing_up

GENOMES, SEEDS = 256, 5


def speed(width, generations):
    """A generation's time is that of a run, less that of a run of one generation."""
    reward, start = policies.network(width)
    problem = problems.from_function(reward, spaces.Around(start, 0.01), noisy="shared")
    keys = jax.random.split(jax.random.key(0), GENOMES)
    one_pass = jax.jit(jax.vmap(reward, (None, 0)))
    actions = [lambda: one_pass(start, keys).block_until_ready()]
    for rank, count in ((None, generations), (1, 4 * generations)):
        run = functools.partial(jaxga.run, jaxga.OpenES(GENOMES, rank=rank), problem)
        actions += [functools.partial(run, generations=own) for own in (1, 1 + count)]
    common.interleaved(actions, 1)
    passes, *runs = np.array(common.interleaved(actions, 5))
    full, low = (runs[1] - runs[0]) / generations, (runs[3] - runs[2]) / (4 * generations)
    columns = 1000 * full, 1000 * low, full / low, low / passes
    return [f"{problem.length:,}", *map(common.spread, columns)]


def pole():
    start = swing_up.first_policy(jax.random.key(0), (5, 256, 256, 1))
    starts = jax.random.split(jax.random.key(1), 32)
    return (
        swing_up.reward,
        start,
        lambda centre: jax.vmap(swing_up.reward, (None, 0))(centre, starts).mean(),
    )


def digits():
    images, labels = map(jnp.asarray, load_digits(return_X_y=True))
    net = nn.Sequential([nn.Dense(256), nn.tanh, nn.Dense(256), nn.tanh, nn.Dense(10)])

    def fit(weights, key):
        rows = jax.random.choice(key, 1400, (32,))
        logits = net.apply(weights, images[rows] / 16)
        return -optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def accuracy(centre):
        return (net.apply(centre, images[1400:] / 16).argmax(1) == labels[1400:]).mean()

    return fit, net.init(jax.random.key(0), images[0]), accuracy


def learning(task, generations):
    """The centre's score on unseen data, with the same settings for both kinds of noise."""
    reward, start, test = task()
    problem = problems.from_function(reward, spaces.Around(start, 0.02), noisy="shared")
    options = {"trials": SEEDS, "measure": {"test": test}, "record_every": 2}
    curves, seconds = {}, {}
    for rank in (None, 1):
        es = jaxga.OpenES(64, rank=rank)
        jaxga.run(es, problem, generations=1, **options)
        began = time.perf_counter()
        curves[rank] = jaxga.run(es, problem, generations=generations + 1, **options).test.values
        seconds[rank] = time.perf_counter() - began
    for rank, curve in curves.items():
        in_time = int((curve.shape[1] - 1) * min(seconds.values()) / seconds[rank])
        columns = curve[:, curve.shape[1] // 2], curve[:, -1], curve[:, in_time]
        yield [task.__name__, rank or "full", f"{seconds[rank]:.1f}", *map(common.spread, columns)]


if __name__ == "__main__":
    common.as_if_long()
    if "learning" not in sys.argv:
        common.pin()
        header = ["Weights", "Full noise, ms", "Rank 1, ms", "Times as fast", "Against one pass"]
        common.table("low-rank-speed", header, [speed(256, 8), speed(1024, 1)])
    if "speed" not in sys.argv:
        header = ["Task", "Rank", "Seconds", "Halfway", "At the end", "In equal time"]
        common.table("low-rank-learning", header, [*learning(pole, 100), *learning(digits, 100)])
