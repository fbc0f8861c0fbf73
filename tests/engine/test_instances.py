import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.runs import run

import jaxga
from jaxga import problems
from jaxga._engine.run import plan_of

SMALL, ONEMAX = jaxga.SGA(12), problems.onemax(24)


class Weighted(problems.Problem):
    weights: jax.Array = None
    scale: float = 0.1

    def fitness(self, key, genome):
        return self.scale * jnp.where(genome, self.weights, 0).sum()


def weighted(key):
    return Weighted(9, 0.3 * jax.random.normal(key, (9,)) / 7 + 0.1)


def test_a_function_with_side_effects_is_called_once_for_each_trial():
    kept, numbers, rng = [], itertools.count(), np.random.default_rng(0)
    for draw in (
        lambda key: kept.append(weighted(key)) or kept[-1],
        lambda key: Weighted(9, np.full(9, next(numbers), "f4")),
        lambda key: Weighted(9, rng.random(9, "f4")),
    ):
        assert len(set(plan_of(SMALL, draw, trials=100, generations=1).fingerprints)) == 100
    assert (len(kept), next(numbers)) == (100, 100)
    assert rng.random(dtype="f4") == np.random.default_rng(0).random(901, "f4")[-1]


@pytest.mark.thorough
def test_each_trial_can_have_its_own_instance():
    made = []

    def instance(key):
        made.append(problems.random_ksat(key, 20, 90))
        return made[-1]

    results = run(instance, batch_size=3)
    assert len(set(results.instance.values)) == 3
    for trial, problem in enumerate(made):
        score = problem.evaluate(results.best_genome.values[trial][None]).item()
        assert score == results.best_genome_fitness[trial] == results.best_fitness[trial].max()
    assert run(made).equals(results)
