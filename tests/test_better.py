"""Annealing, survival by hypervolume, and CMA-ES with a growing population."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from helpers import all_genomes, assert_distribution, codes

import jaxga
from jaxga import Fitness, problems, spaces
from jaxga._tracing.node import replace


def test_annealing_at_one_temperature_has_boltzmanns_distribution():
    costs, annealing = np.array([0, 3, 1, 2, 5, 0, 2, 1]), jaxga.SimulatedAnnealing(4000, 1.5)
    problem = problems.from_function(
        lambda g: jnp.asarray(costs)[g.astype("int32") @ np.array([4, 2, 1], "i4")],
        3,
        minimise=True,
    )
    state = annealing.init(0, problem, all_genomes(3))
    for key in range(200):
        state, _ = annealing.step(key, state, problem)
    weights = np.exp(-costs / 1.5)
    assert_distribution(codes(state.memory["current"].genomes), weights / weights.sum())


def test_the_steered_temperature_follows_the_scale_of_the_fitness():
    """Every loss is 1 step, so a share p of them is taken at the temperature step / -ln p."""
    for step in (1e-6, 1e6):
        problem = problems.from_host(lambda g, s=step: s * g.sum(1), 20, batched=True)
        results = jaxga.run(jaxga.SimulatedAnnealing(50, cooling=1000), problem, generations=1000)
        due = 0.05 * 0.01 ** np.array([0.1, 0.5])
        np.testing.assert_allclose(results.temperature[0, [100, 500]], step / -np.log(due), 0.1)


def test_a_mixed_move_is_each_of_three_as_often():
    moves = (jaxga.InversionMutation(), jaxga.InsertionMutation(), jaxga.SwapMutation())
    start, space = np.tile(np.arange(5), (30_000, 1)), spaces.Permutations(5)

    def outcomes(move):
        return np.asarray(jaxga.operators.mutate(0, start, 1, move, space=space)) @ 5 ** np.arange(
            5
        )

    # Each move has 20 equally likely pairs of places, so these shares round to the exact ones.
    shares = [np.round(np.bincount(outcomes(move), minlength=5**5) / 1500) / 20 for move in moves]
    assert_distribution(outcomes(jaxga.MixedMoveMutation()), np.mean(shares, 0))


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


@pytest.mark.thorough
def test_the_least_contributor_goes_one_at_a_time(platform):
    points = np.vstack([sphere(0, 20, 2), sphere(0, 3, 2) + 1, [[-1, -1]]])
    assert survivors(points, 9) == [*thinned(points[:20], 8, [99, 99]), 23]


@pytest.mark.thorough
def test_the_least_contributor_goes_with_three_objectives_too(platform):
    points = sphere(0, 24, 3)
    assert survivors(points, 9) == thinned(points, 9, points.min(0) + 1.5 * np.ptp(points, 0))


@pytest.mark.thorough
def test_gathered_batches_are_learnt_as_one_population():
    """After two restarts, four generations of 5 are one of 20."""
    space, rng = spaces.Reals(-9, 9, 3), np.random.default_rng(0)
    start, points = np.zeros((1, 3)), rng.normal(size=(20, 3))
    found = []
    for cmaes in (jaxga.CMAES(5, doublings=2), jaxga.CMAES(20)):
        n, state = cmaes.population_size, cmaes.init(0, space, start)
        state, _ = cmaes.tell(0, state, np.zeros(n))
        for batch in points.reshape(-1, n, 3):
            memory = state.memory | {"restarts": jnp.int32(2)}
            state = replace(state, population=space.pack(batch).words, memory=memory)
            state, _ = cmaes.tell(0, state, batch @ [1, 2, 3])
        found.append(state.memory["search"])
    assert found[0].age == 2
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6), *found)


@pytest.mark.thorough
def test_a_growing_population_finds_more_on_a_rugged_function():
    options = {"trials": 9, "max_evaluations": 60_000, "batch_size": 1}
    plain, growing = (
        jaxga.run(jaxga.CMAES(10, doublings=own), problems.rastrigin(8), **options)
        for own in (0, 5)
    )
    assert growing.best_genome_fitness.median() < plain.best_genome_fitness.median() / 2
