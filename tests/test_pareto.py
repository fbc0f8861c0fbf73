import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.fronts import slow_ranks

import jaxga
from jaxga import Fitness, pareto
from jaxga._fitness import dominance

INF, NAN = math.inf, math.nan


def slow_crowding(values, ranks):
    distance = np.zeros(len(values))
    for front in (np.flatnonzero(ranks == rank) for rank in set(ranks)):
        distance[front] = INF if len(front) == 1 else 0
        for column in values.T:
            order = front[np.argsort(column[front], kind="stable")]
            if width := np.ptp(column[front]):
                distance[order] += [INF, *(column[order[2:]] - column[order[:-2]]) / width, INF]
    return distance


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_ranks_match_peeling_on_ties_duplicates_nan_and_infinities(objectives, platform):
    rng, minimise = np.random.default_rng(objectives), [False, True, False][:objectives]
    for turn in range(30):
        values = rng.choice(
            [0, 1, 2, 3, 3 + 1e-12, INF, -INF, NAN],
            (25, objectives),
            p=[0.18] * 5 + [0.04, 0.04, 0.02],
        )
        violation = rng.choice([0, 0, 0, -1, 1, 2], 25) * (turn % 2)
        fitness = Fitness.of(values * np.where(minimise, -1, 1), minimise, violation)
        np.testing.assert_array_equal(pareto.ranks(fitness), slow_ranks(values, violation))
        assert not np.isnan(pareto.crowding(fitness)).any()


@pytest.mark.slow
def test_every_method_and_size_gives_the_same_ranks():
    rng = np.random.default_rng(0)
    chain = np.tile(np.arange(65, dtype=np.int32), (2, 1))
    for standings in (chain, rng.integers(0, 9, (2, 65), np.int32)):
        blocks = [functools.partial(dominance.by_blocks, size=size) for size in (3, 16, 256)]
        peeling = functools.partial(dominance.by_peeling, enough=65)
        for method in (*blocks, peeling, dominance.by_sweep, dominance.by_bisection):
            np.testing.assert_array_equal(jax.jit(method)(standings), slow_ranks(standings.T, 0))
    values = rng.integers(0, 60, (3000, 2), np.int32)
    np.testing.assert_array_equal(
        pareto.ranks(jnp.asarray(values)), jax.jit(dominance.by_sweep)(values.T)
    )


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("n", [70, 1, 31, 32, 33])
def test_peeling_ranks_as_many_genomes_as_are_asked_for(n):
    """With few fronts and many, and with a chain of infeasible genomes behind either."""
    rng, cases = np.random.default_rng(0), []
    for spread, infeasible in itertools.product((1, 2, 9, n), (0, 0.3, 0.9, 1)):
        standings = n + (rng.integers(0, n, n) + rng.integers(0, spread, (3, n))) // 2
        cases += [np.where(rng.random(n) < infeasible, rng.integers(0, n, n), standings)]
    cases = np.minimum(cases, 2 * n - 1).astype("i4")
    peel = jax.jit(jax.vmap(dominance.by_peeling, (0, None)))
    for enough in (1, n // 2 + 1, n):
        for found, standings in zip(np.asarray(peel(cases, enough)), cases, strict=True):
            exact = slow_ranks(standings.T, 0)
            behind = np.sort(exact)[enough - 1] + 1
            np.testing.assert_array_equal(np.minimum(found, behind), np.minimum(exact, behind))


@pytest.mark.thorough
def test_crowding_uses_every_objective_in_every_front_and_puts_the_lonely_first():
    for seed in range(10):
        values = np.random.default_rng(seed).integers(0, 12, (40, 3)) * [1.0, 1000, seed % 2]
        fitness, ranks = Fitness.of(values), slow_ranks(values, 0)
        distance = np.asarray(pareto.crowding(fitness))
        np.testing.assert_allclose(distance, slow_crowding(values, ranks), rtol=1e-5)
        assert pareto.order(fitness).tolist() == np.lexsort((-distance, ranks)).tolist()


def test_an_infinite_value_leaves_the_others_their_distances():
    distance = pareto.crowding([[-INF, 9], [0, 4], [1, 3], [4, 1], [5, 0]])
    np.testing.assert_allclose(distance[2:4], [4 / 5 + 3 / 9, 4 / 5 + 3 / 9], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("objectives", [2, 3])
def test_sorting_works_under_vmap(objectives):
    values = np.random.default_rng(0).integers(0, 5, (3, 20, objectives), np.int32)
    np.testing.assert_array_equal(
        jax.vmap(pareto.ranks)(values), [slow_ranks(v, 0) for v in values]
    )


def test_infeasible_genomes_are_ordered_by_their_violations():
    fitness = jaxga.Fitness.of(np.ones((4, 2)), violation=[3, 1, 0, 2])
    assert pareto.order(fitness).tolist() == [2, 1, 3, 0]
