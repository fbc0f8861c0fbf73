import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow
from helpers import all_genomes, assert_distribution, codes, draws, random_bits

import jaxga
from jaxga import _kernels, operators
from jaxga.spaces import Bits, Packed

pytestmark = pytest.mark.usefixtures("platform")
score, pointers = jaxga.Fitness.of, operators.sus


def select(operator, key, fitness, count):
    return operators.select(key, fitness, count, operator)


def cross(operator, key, words, length):
    return operators.crossover(key, Packed(words, Bits(length)), operator).words


def mutate(operator, key, words, length, rate, clamped):
    return operators.mutate(key, Packed(words, Bits(length)), rate, operator, clamped=clamped).words


sigma_scale = jax.jit(operators.sigma_scale)


def counts(indices, n):
    return (np.asarray(indices)[..., None] == np.arange(n)).sum(-2)


def test_sigma_scaling_matches_its_formula():
    for seed in range(20):
        fitness = np.random.default_rng(seed).normal(seed, 2.0**seed, 50).astype(np.float32)
        np.testing.assert_allclose(
            sigma_scale(fitness), slow.sigma_scale(fitness.astype(float)), atol=1e-5
        )


@pytest.mark.thorough
@pytest.mark.parametrize("value", [0.0, 0.1, math.nan])
def test_equal_fitness_makes_each_genome_a_parent_once(value):
    scores = score(jnp.full(7, value))
    assert (counts(draws(lambda s: select(jaxga.SUSSelection(), s, scores, 7), 100), 7) == 1).all()


def test_sigma_scaling_ignores_shifts():
    expected = sigma_scale(np.array([1.0, 2, 3, 4]))
    np.testing.assert_array_equal(sigma_scale(np.array([-4.0, -3, -2, -1])), expected)
    np.testing.assert_array_equal(sigma_scale(2**30 + np.arange(4)), expected)
    np.testing.assert_array_equal(operators.sigma_scale([2**60 + i for i in range(4)]), expected)


@pytest.mark.parametrize("bad", [math.nan, -math.inf, -1e38])
def test_a_bad_value_gets_no_weight(bad):
    weights = np.asarray(sigma_scale(np.array([1, bad, 2, 4])))
    assert weights[1] == 0
    assert np.isfinite(weights).all()
    assert (weights[2:] > 0).all()


def test_sus_is_exact_for_whole_expectations():
    parents = draws(lambda s: pointers(s, jnp.array([7.0, 2, 1]), 10), 20_000)
    assert (counts(parents, 3) == [7, 2, 1]).all()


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
    (jaxga.TournamentSelection(2), tournament(2)),
    (jaxga.TournamentSelection(3), tournament(3)),
    (jaxga.RankSelection(0.5), (0.5 + RANKS / 4) / 5),
    (jaxga.TruncationSelection(0.6), [1 / 6, 0, 1 / 3, 1 / 6, 1 / 3]),
    (lambda key, merit, count: jnp.argsort(-merit)[jnp.arange(count) % 2], [0, 0, 0.5, 0, 0.5]),
]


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


def test_roulette_spins_are_independent():
    parents = draws(lambda s: select(jaxga.RouletteSelection(), s, score(FITNESS), 2), 20_000)
    assert_distribution(parents @ [5, 1], np.outer(SIGMA, SIGMA).ravel())


MASKS = all_genomes(5)


def by_rate(rate):
    return rate ** MASKS.sum(1) * (1 - rate) ** (~MASKS).sum(1)


def by_cuts(points):
    valid = ~MASKS[:, 0] & (np.diff(MASKS).sum(1) == points)
    return valid / valid.sum()


def half_the_time(probabilities):
    return (probabilities + by_rate(0)) / 2


def swap_first(key, a, b):
    swap = (jnp.arange(len(a)) == 0) & jax.random.bernoulli(key)
    return jnp.where(swap, b, a), jnp.where(swap, a, b)


class SwapFirst(jaxga.Crossover):
    def cross(self, key, first, second):
        return swap_first(key, first, second)


CROSSOVERS = [
    (SwapFirst(), half_the_time(codes(MASKS) == 16)),
    (jaxga.UniformCrossover(), by_rate(0.5)),
    (jaxga.UniformCrossover(0.5), half_the_time(by_rate(0.5))),
    (jaxga.BiasedUniformCrossover(0.2), by_rate(0.2)),
    (jaxga.OnePointCrossover(0.5), half_the_time(by_cuts(1))),
    (jaxga.TwoPointCrossover(), by_cuts(2)),
    (jaxga.KPointCrossover(3), by_cuts(3)),
    (jaxga.KPointCrossover(9), by_cuts(4)),
    (None, by_rate(0)),
    (swap_first, half_the_time(codes(MASKS) == 16)),
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("crossover", "probabilities"), CROSSOVERS)
def test_crossover_contract(crossover, probabilities):
    """Swaps have the exact distribution, each pair keeps its alleles, and padding stays clear."""
    opposite = _kernels.pack(np.repeat([[False], [False], [True], [True]], 5, 1))
    parents = random_bits(5, 33)

    def both(stream):
        return cross(crossover, stream, opposite, 5), cross(
            crossover, stream, _kernels.pack(parents), 33
        )

    swaps, children = draws(both, 10_000)
    swaps, children = codes(_kernels.unpack(swaps, 5)), _kernels.unpack(children, 64).astype(int)
    assert_distribution(swaps[:, :2] @ [32, 1], np.outer(probabilities, probabilities).ravel())
    assert not children[..., 33:].any()
    assert (children[:, :2, :33] + children[:, 2:4, :33] == parents[:2] * 1 + parents[2:4]).all()
    assert (children[:, 4, :33] == parents[4]).all()


def test_whether_a_pair_mates_says_nothing_of_what_it_swaps():
    parents = _kernels.pack(np.repeat([[False], [True]], 32, 1))
    children = draws(lambda s: cross(jaxga.UniformCrossover(0.5), s, parents, 32)[0], 2000)
    for locus in _kernels.unpack(children, 32).T:
        assert_distribution(locus.astype(int), [0.75, 0.25])


def test_cuts_fall_evenly_across_words():
    parents = _kernels.pack(np.repeat([[False], [True]], 70, 1))
    children = draws(lambda s: cross(jaxga.OnePointCrossover(), s, parents, 70)[0], 10_000)
    assert_distribution(_kernels.unpack(children, 70).sum(1), [0] + [1 / 69] * 69)


class Flip(jaxga.Mutation):
    factor: float = 2.0

    def mutate(self, key, genome, rate):
        return genome ^ jax.random.bernoulli(key, self.factor * rate, genome.shape)


MUTATIONS = [
    (Flip(), 0.1, by_rate(0.2)),
    (jaxga.ResetMutation(), 0.4, by_rate(0.2)),
    (jaxga.BitFlipMutation(), 0.02, by_rate(0.02)),
    (jaxga.BitFlipMutation(), None, by_rate(1 / 5)),
    (jaxga.SingleFlipMutation(), None, (MASKS.sum(1) == 1) / 5),
    (lambda key, genome, rate: genome ^ jax.random.bernoulli(key, rate, (5,)), 0.3, by_rate(0.3)),
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("mutation", "rate", "probabilities"), MUTATIONS)
def test_mutation_contract(mutation, rate, probabilities):
    """Flips have the exact distribution, and spare clamped loci and padding."""
    genomes, clamped = _kernels.pack(random_bits(2, 5)), np.array([0, 1, 0, 0, 1], bool)

    def both(stream):
        masks = (None, clamped)
        return [genomes ^ mutate(mutation, stream, genomes, 5, rate, mask) for mask in masks]

    free, held = (_kernels.unpack(flips, 32) for flips in draws(both, 20_000))
    assert not free[..., 5:].any()
    assert_distribution(
        codes(free[..., :5]) @ [32, 1], np.outer(probabilities, probabilities).ravel()
    )
    np.testing.assert_array_equal(held[..., :5], free[..., :5] & ~clamped)


@jax.jit
def clamp(clamping, flagged_for, genomes):
    flagged_for = clamping.update(flagged_for, genomes)
    return flagged_for, clamping.clamped(flagged_for)


@pytest.mark.parametrize(
    ("n", "flag", "keep"), [(200, 1, 20), (500, 4, 50), (300, 2, 30), (150, 1, 15)]
)
def test_thresholds_are_whole_counts(n, flag, keep):
    ones = np.arange(n + 1)
    genomes, minority = np.arange(n)[:, None] < ones, np.minimum(ones, n - ones)
    for before, most in ((0, flag), (1, keep)):
        after, _ = clamp(jaxga.Clamping(0.01, 0.1, 200), np.full(n + 1, before), genomes)
        np.testing.assert_array_equal(after > 0, minority <= most)


def test_thresholds_survive_float32():
    genomes = np.arange(100)[:, None] < np.arange(51)
    for percent in range(51):
        clamping = jaxga.Clamping(percent / 100, percent / 100, 1)
        assert clamp(clamping, np.zeros(51, int), genomes)[0].sum() == percent
        assert (clamp(clamping, np.ones(51, int), genomes)[0] > 0).sum() == percent + 1


def test_clamp_onset_and_release():
    flagged_for, clamped = np.zeros(1, int), []
    for minority in [5, 1, 20, 20, 20, 0, 21, 1, 1, 1, 1]:
        genomes = np.arange(200)[:, None] < minority
        flagged_for, held = clamp(jaxga.Clamping(0.01, 0.1, 3), flagged_for, genomes)
        clamped.append(int(held[0]))
    assert clamped == [0, 0, 0, 0, 1, 1, 0, 0, 0, 0, 1]
