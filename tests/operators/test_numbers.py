import jax
import numpy as np
import pytest
from cases.variation import crossed, mutated
from helpers import ALPHA, assert_distribution
from scipy import stats

import jaxga
from jaxga import operators, problems, spaces
from jaxga.spaces import Integers, Reals


def assert_follows(values, cdf):
    assert stats.kstest(values, cdf).pvalue > ALPHA


def test_sbx_spreads_by_its_density_cut_off_at_the_bounds():
    a, b = (
        child[:, 0] for child in crossed(jaxga.SBXCrossover(2, 1), Reals(0, 10, 1), [1.0], [3.0])
    )
    changed = (a != 1) | (b != 3)
    assert_distribution(changed * (1 + (a > b)), [0.5, 0.25, 0.25])

    def cdf(spread):
        return np.where(spread <= 1, spread**3 / 2, 1 - np.maximum(spread, 1) ** -3.0 / 2)

    assert_follows(2 - np.minimum(a, b)[changed], lambda spread: cdf(spread) / cdf(2))
    assert_follows(np.maximum(a, b)[changed] - 2, lambda spread: cdf(spread) / cdf(8))


def test_iso_line_adds_noise_at_each_locus_and_one_step_along_the_line():
    child, _ = crossed(jaxga.IsoLineCrossover(0.01, 0.2), Reals(-50, 50, 2), [0.0, 0.0], [5.0, 5.0])
    assert_follows(child[:, 0] - child[:, 1], stats.norm(0, 2**0.5).cdf)
    assert_follows(child.mean(1), stats.norm(0, 1.5**0.5).cdf)


def test_blend_is_uniform_around_the_parents():
    for child in crossed(jaxga.BlendCrossover(0.25, 1), Reals(-9, 9, 1), [1.0], [5.0]):
        assert_follows(child[:, 0], stats.uniform(0, 6).cdf)


def test_steps_have_their_distributions():
    def polynomial(x):
        step, room = abs(x - 2) / 10, np.where(x < 2, 0.2, 0.8)
        inside = (1 - (1 - step) ** 4) / (1 - (1 - room) ** 4)
        return 0.5 + np.sign(x - 2) * inside / 2

    assert_follows(mutated(jaxga.PolynomialMutation(3), Reals(0, 10), 2.0), polynomial)
    assert_follows(mutated(jaxga.GaussianMutation(0.01), Reals(0, 10), 5.0), stats.norm(5, 0.1).cdf)
    logs = np.log10(mutated(jaxga.GaussianMutation(0.05), Reals(1e-5, 1e5, log=True), 1.0))
    assert_follows(logs, stats.norm(0, 0.5).cdf)
    assert_distribution(
        mutated(jaxga.CreepMutation(2), Integers(0, 3), 2, 0.4), [0.1, 0.1, 0.6, 0.2]
    )
    assert_distribution(mutated(jaxga.ResetMutation(), Integers(0, 2), 0, 0.3), [0.8, 0.1, 0.1])
    assert set(mutated(jaxga.CreepMutation(), Integers(0, 2**31 - 1), 2**30 + 1)) == {
        2**30,
        2**30 + 2,
    }


@pytest.mark.parametrize("space", [Integers(1, 10**6, log=True), Reals(0, 99, step=3)])
def test_the_smallest_mutation_reaches_the_next_value(space):
    start, step = (5, 1) if space.log else (6, 3)
    mutants = jaxga.operators.mutate(0, [start] * 99, 1, jaxga.GaussianMutation(1e-6), space=space)
    assert set(mutants.tolist()) == {start - step, start + step}


@pytest.mark.slow
@pytest.mark.parametrize(("low", "goal"), [(-(10**9), 5), (0, 2 * 10**9 - 77)])
def test_the_ga_hits_one_integer_in_a_wide_range(low, goal):
    space = spaces.Integers(low, low + 2 * 10**9)
    problem = problems.from_function(lambda x: abs(x - goal), space, minimise=True)
    results = jaxga.run(jaxga.GA(), problem, trials=8, generations=1000, target=0)
    assert results.best_genome.values.tolist() == [goal] * 8


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("operator", "space"),
    [
        (jaxga.PolynomialMutation(), spaces.Reals(-np.arange(1.0, 101), 3)),
        (jaxga.GaussianMutation(), spaces.Reals(1, np.arange(2.0, 102), log=True)),
        (jaxga.PolynomialMutation(), spaces.Integers(0, np.arange(5, 105))),
        (jaxga.CreepMutation(2), spaces.Reals(0, 9, 100, step=0.5)),
    ],
)
def test_a_known_low_rate_mutates_as_a_traced_one_does(operator, space, platform):
    """The first computes steps only where they are taken."""
    genomes = space.pack(np.full((40_000, 100), 2, space.dtype))
    known = jax.jit(lambda own: operators.mutate(0, own, 0.01, operator))
    assert "scatter" in str(known.trace(genomes).jaxpr)
    traced = jax.jit(lambda own, rate: operators.mutate(1, own, rate, operator))
    few, every = (np.asarray(own.genomes) for own in (known(genomes), traced(genomes, 0.01)))
    assert_distribution((few != 2).sum(1), stats.binom.pmf(np.arange(101), 100, 0.01))
    for loci in (slice(10), slice(90, 100)):
        steps = (own[:, loci][own[:, loci] != 2] for own in (few, every))
        assert stats.ks_2samp(*steps).pvalue > ALPHA
