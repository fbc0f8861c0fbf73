import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxga
from jaxga import Fitness, analysis, problems, spaces


def survivors(points, count):
    sms = jaxga.SMSEMOA(len(points) - count, parents=count)
    fitness = Fitness.of(jnp.asarray(points, "float32"), minimise=True)
    kept, _ = jax.jit(lambda own: sms.choose(0, None, own, np.zeros(len(points), bool), 2))(fitness)
    return sorted(kept.tolist())


def thinned(points, count, reference):
    kept = list(range(len(points)))
    while len(kept) > count:
        others = ([k for k in kept if k != gone] for gone in kept)
        kept = max(others, key=lambda own: moocore.hypervolume(points[own], ref=reference))
    return kept


def sphere(seed, n, objectives):
    points = abs(np.random.default_rng(seed).normal(size=(n, objectives)))
    return points / np.linalg.norm(points, axis=1)[:, None]


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
def test_the_least_contributor_goes_one_at_a_time(platform):
    points = np.vstack([sphere(0, 20, 2), sphere(0, 3, 2) + 1, [[-1, -1]]])
    assert survivors(points, 9) == [*thinned(points[:20], 8, [99, 99]), 23]


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
def test_the_least_contributor_goes_with_three_objectives_too(platform):
    points = sphere(0, 24, 3)
    assert survivors(points, 9) == thinned(points, 9, points.min(0) + 1.5 * np.ptp(points, 0))


@pytest.mark.slow
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("algorithm", [jaxga.SMSEMOA(), jaxga.NSGA3()], ids=["SMSEMOA", "NSGA3"])
def test_a_penalty_in_one_objective_does_not_spoil_the_front(algorithm):
    def sphere(x):
        (a, b), radius = x[:2] * np.pi / 2, 1 + ((x[2:] - 0.5) ** 2).sum()
        last = jnp.where(x[0] > 0.97, 1e10, radius * jnp.sin(a))
        return radius * jnp.cos(a) * jnp.cos(b), radius * jnp.cos(a) * jnp.sin(b), last

    problem = problems.from_function(sphere, spaces.Reals(0, 1, 12), objectives=3, minimise=True)
    assert analysis.hypervolume(jaxga.run(algorithm, problem, generations=250), [1.1] * 3) > 0.72
