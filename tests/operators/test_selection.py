import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow
from helpers import (
    assert_distribution,
    draws,
)

import jaxga
from jaxga import operators
from jaxga._kernels import for_platform, vmap_rules

score, pointers = jaxga.Fitness.of, operators.sus


def select(operator, key, fitness, count):
    return operators.select(key, fitness, count, operator)


sigma_scale = jax.jit(operators.sigma_scale)


def counts(indices, n):
    return (np.asarray(indices)[..., None] == np.arange(n)).sum(-2)


@pytest.mark.usefixtures("platform")
def test_sigma_scaling_matches_its_formula():
    for seed in range(20):
        fitness = np.random.default_rng(seed).normal(seed, 2.0**seed, 50).astype(np.float32)
        np.testing.assert_allclose(
            sigma_scale(fitness), slow.sigma_scale(fitness.astype(float)), atol=1e-5
        )


@pytest.mark.slow(but_first=True)
@pytest.mark.usefixtures("platform")
@pytest.mark.thorough
@pytest.mark.parametrize("value", [0.0, 0.1, math.nan])
def test_equal_fitness_makes_each_genome_a_parent_once(value):
    scores = score(jnp.full(7, value))
    assert (counts(draws(lambda s: select(jaxga.SUSSelection(), s, scores, 7), 100), 7) == 1).all()


@pytest.mark.thorough(but_first=True)
@pytest.mark.usefixtures("platform")
def test_sigma_scaling_ignores_shifts():
    expected = sigma_scale(np.array([1.0, 2, 3, 4]))
    np.testing.assert_array_equal(sigma_scale(np.array([-4.0, -3, -2, -1])), expected)
    np.testing.assert_array_equal(sigma_scale(2**30 + np.arange(4)), expected)
    np.testing.assert_array_equal(operators.sigma_scale([2**60 + i for i in range(4)]), expected)


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("bad", [math.nan, -math.inf, -1e38])
def test_a_bad_value_gets_no_weight(bad):
    weights = np.asarray(sigma_scale(np.array([1, bad, 2, 4])))
    assert weights[1] == 0
    assert np.isfinite(weights).all()
    assert (weights[2:] > 0).all()


@pytest.mark.usefixtures("platform")
def test_sus_is_exact_for_whole_expectations():
    parents = draws(lambda s: pointers(s, jnp.array([7.0, 2, 1]), 10), 20_000)
    assert (counts(parents, 3) == [7, 2, 1]).all()


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("n", [5, 3000])
def test_sus_rounds_each_expectation_without_bias(n):
    weights = np.random.default_rng(0).exponential(size=n).astype(np.float32)
    weights[1] = 0
    parents = draws(lambda s: pointers(s, jnp.asarray(weights), n), 2000)
    children = np.array([np.bincount(row, minlength=n) for row in parents])
    expected = n * weights.astype(float) / weights.sum(dtype=float)
    assert (abs(children - expected) < 1.0001).all()
    for genome in range(5):
        share = expected[genome] % 1
        assert_distribution(children[:, genome] - int(expected[genome]), [1 - share, share])


@pytest.mark.thorough(but_first=True)
@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("values", [[4, 4, 4], [math.nan] * 3, [0] * 99 + [1], [math.nan, 1, 2, 9]])
def test_sus_may_trust_the_scale_of_sigma_weights(values):
    weights, n = sigma_scale(np.array(values, "f4")), len(values)
    parents = draws(lambda s: jaxga.operators.sus(s, weights, n, scaled=True), 500)
    shares = np.asarray(weights, float) + (not weights.any())
    children = np.array([np.bincount(row, minlength=n) for row in parents])
    assert (abs(children - n * shares / shares.sum()) < 1.0001).all()
    assert not children[:, shares == 0].any()


FITNESS = np.array([3.0, -1, 8, 3, 5])


SIGMA = slow.sigma_scale(FITNESS) / slow.sigma_scale(FITNESS).sum()


CAPPED = (1 + (FITNESS - FITNESS.mean()) / (0.25 * FITNESS.std())).clip(0, 4)


RANKS = np.array([1.5, 0, 4, 1.5, 3])


def tournament(size):
    wins = np.zeros(5)
    for entrants in itertools.product(range(5), repeat=size):
        wins[max(entrants, key=FITNESS.__getitem__)] += 1
    return wins / wins.sum()


class BestTwo(jaxga.Selection):
    def select(self, key, fitness, count):
        return fitness.order(2)[jnp.arange(count) % 2]


SELECTIONS = [
    (BestTwo(), [0, 0, 0.5, 0, 0.5]),
    (jaxga.SUSSelection(), SIGMA),
    (jaxga.RouletteSelection(), SIGMA),
    (jaxga.SUSSelection(coefficient=0.25, cap=4), CAPPED / CAPPED.sum()),
    (jaxga.RouletteSelection(coefficient=0.25, cap=4), CAPPED / CAPPED.sum()),
    (jaxga.TournamentSelection(2), tournament(2)),
    (jaxga.TournamentSelection(3), tournament(3)),
    (jaxga.RankSelection(0.5), (0.5 + RANKS / 4) / 5),
    (jaxga.TruncationSelection(0.6), [1 / 6, 0, 1 / 3, 1 / 6, 1 / 3]),
    (lambda key, merit, count: jnp.argsort(-merit)[jnp.arange(count) % 2], [0, 0, 0.5, 0, 0.5]),
]


@pytest.mark.usefixtures("platform")
@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("selection", "probabilities"), SELECTIONS)
def test_selection_contract(selection, probabilities):
    """Every place in the mating order has the exact distribution, whichever way is up."""
    up, down = score(jnp.asarray(FITNESS)), score(jnp.asarray(-FITNESS), minimise=True)
    parents, same = draws(lambda s: [select(selection, s, x, 6) for x in (up, down)], 20_000)
    np.testing.assert_array_equal(parents, same)
    assert parents.shape[1:] == (6,)
    for place in (0, 3, 5):
        assert_distribution(parents[:, place], probabilities)


@pytest.mark.usefixtures("platform")
def test_roulette_spins_are_independent():
    parents = draws(lambda s: select(jaxga.RouletteSelection(), s, score(FITNESS), 2), 20_000)
    assert_distribution(parents @ [5, 1], np.outer(SIGMA, SIGMA).ravel())


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("values", "violation", "weights"),
    [
        (np.array([100, 101, 0, 50], "i4"), None, [100, 101, 0, 50]),
        ([1e-200, 3e-200, 0.0, math.nan], None, [1, 3, 0, 0]),
        ([-3.0, -1.0, 2.0, -math.inf], None, [0, 2, 5, 0]),
        ([1.0, math.inf, 2.0, math.inf], None, [0, 1, 0, 1]),
        ([0.0, 0.0, math.nan, 0.0], None, [1, 1, 0, 1]),
        ([1.0, -9.0, 3.0, 1e300], [0, 1, 0, 2], [1, 0, 3, 0]),
        ([1.0, 2.0, 3.0, 4.0], [1, 2, 3, 4], [3, 2, 1, 0]),
    ],
)
def test_proportional_selection_spins_the_textbooks_wheel(values, violation, weights):
    fitness, shares = score(values, violation=violation), np.divide(weights, sum(weights))
    parents = draws(lambda s: select(jaxga.ProportionalSelection(), s, fitness, 2), 20_000)
    assert_distribution(parents @ [4, 1], np.outer(shares, shares).ravel())


def test_what_cannot_weigh_a_genome_is_refused():
    with pytest.raises(jaxga.InputError, match="fitness to maximise"):
        select(jaxga.ProportionalSelection(), 0, score(FITNESS, minimise=True), 2)
    with pytest.raises(jaxga.InputError, match="coefficient must be at least"):
        jaxga.SUSSelection(coefficient=0)


@pytest.mark.thorough
def test_a_large_batch_selects_the_same_parents_without_comparing_all_pairs(monkeypatch):
    def parents(stream):
        fitness = jaxga.Fitness.of(jaxga.random.uniform(stream, (37,)))
        return operators.select(stream, fitness, 41)

    with for_platform("gpu"):
        by_pairs = draws(parents, 50)
        monkeypatch.setattr(vmap_rules, "_MAX_WORK", 2 * 37 * 41)  # Two trials' pairs.
        np.testing.assert_array_equal(draws(parents, 50), by_pairs)
        keys = jax.random.split(jax.random.key(0), 3)
        assert " sort[" in str(jax.make_jaxpr(jax.vmap(parents))(keys))


@pytest.mark.parametrize("kind", [np.array, jnp.array])
def test_sigma_scaling_takes_a_penalty_for_a_failure(kind):
    values = [1.0, 2.0, 4.0, 7.0]
    weights = [operators.sigma_scale(kind([*values, own])) for own in (np.nan, -1e15, -100)]
    np.testing.assert_allclose(weights[1], weights[0], rtol=1e-6)
    assert weights[2][0] > 1 > weights[0][0]
