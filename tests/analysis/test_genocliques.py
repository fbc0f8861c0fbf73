import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import random_bits
from scipy.sparse.csgraph import connected_components

import jaxga
from jaxga import analysis, problems

STAIRS = problems.staircase(10, 4, 0.3, 1.0, span=100, key=0)


def run(problem, generations=400, trials=20, **options):
    options = {"record": ["one_frequency"], "record_every": 4, "batch_size": 1} | options
    return jaxga.run(
        jaxga.SGA(500, 0.003), problem, trials=trials, generations=generations, **options
    )


def stages_of(problem):
    loci, values = (np.reshape(own, (-1, 4)).tolist() for own in (problem.loci, problem.values))
    return list(zip(map(tuple, loci), map(tuple, values), strict=True))


@pytest.fixture(scope="module")
def climbed():
    return run(STAIRS)


@pytest.mark.thorough
def test_the_stages_are_found_in_order_and_each_is_more_than_its_loci(climbed):
    table = analysis.genocliques(climbed, STAIRS)
    assert list(zip(table.loci, table.alleles, strict=True)) == stages_of(STAIRS)
    assert table[["loci", "alleles"]].equals(analysis.genocliques(climbed)[["loci", "alleles"]])
    # The first stage's signal is the increment, and each of its loci has a fifteenth of that.
    assert (table.signal[0], table.sum_of_loci[0]) == pytest.approx((0.3, 0.08), abs=0.06)
    assert (table.p_value < 1e-3).all() and (table.support >= 0.9).all()

    ax = analysis.plot_genocliques(climbed, table[:2], trial=3)
    locus, allele = table.loci[1][0], table.alleles[1][0]
    drawn = abs(climbed.one_frequency[3, :, locus] - 1 + allele)
    assert len(ax.lines) == 8
    np.testing.assert_allclose(ax.lines[4].get_ydata(), drawn, atol=1e-6)


@pytest.mark.thorough
def test_drift_alone_gives_nothing():
    noise = problems.staircase(1, 1, 0.0, 1.0, span=2000)
    results = jaxga.run(
        jaxga.SGA(10, 0.0), noise, trials=12, generations=99, record=["one_frequency"]
    )
    assert (abs(results.one_frequency[:, -1] - 0.5) == 0.5).mean() > 0.9
    assert analysis.genocliques(results).empty and analysis.genocliques(results, noise).empty


@pytest.mark.slow
def test_evaluation_parts_the_stages_that_fix_at_once():
    several = problems.staircase(5, 4, 0.3, 1.0, cardinality=4, span=100, key=1)
    table = analysis.genocliques(run(several), several)
    assert len(set(zip(table.loci, table.alleles, strict=True)) & set(stages_of(several))) >= 18


def made_up(times):
    """Results in which each locus of [trial, locus] goes from a half to 1 in these generations."""
    ones = np.where(np.arange(20)[:, None] >= times[:, None], 1, 0.5)
    dims = "trial", "recorded_generation", "locus"
    return xr.Dataset(
        {"one_frequency": (dims, ones)}, {dims[1]: np.arange(20)}, {"goal": "minimise"}
    )


def test_loci_that_fix_together_but_only_add_up_are_no_set():
    results = made_up(np.tile([5, 5, 5, 5, 15], (10, 1)))
    table = analysis.genocliques(results)
    assert (table.loci.tolist(), table.spread[0]) == ([(0, 1, 2, 3)], 0)
    assert table.generation[0] == pytest.approx(4.6)
    problem = problems.from_host(lambda g: -(8 * (g[0] & g[1]) + g[2:].sum()), 5, minimise=True)
    (found,) = analysis.genocliques(results, problem).itertuples()
    assert found.loci == (0, 1) and found.signal > found.sum_of_loci > 0


def ending_with(genomes):
    """Results in which each trial's loci fix, at random times, as in its row of these genomes."""
    results = made_up(np.random.default_rng(0).integers(1, 19, np.shape(genomes)))
    ones = abs(results.one_frequency - ~np.asarray(genomes, bool)[:, None])
    return results.assign(one_frequency=ones).assign_attrs(goal="maximise")


def sets_in(results, function):
    problem = problems.from_host(function, results.sizes["locus"], batched=True)
    return sorted(analysis.genocliques(results, problem).loci)


def road(g):
    return g.reshape(len(g), -1, 3).all(-1).sum(1)


BLOCKS, ALL_ONES = [(0, 1, 2), (3, 4, 5), (6, 7, 8)], ending_with(np.ones((8, 9)))


@pytest.mark.parametrize(
    "rescale",
    [
        lambda f: f,
        lambda f: 1.05**f,
        lambda f: f + 0.001 * f**2,
        lambda f: np.log1p(f).astype("f4") * 1e-20,
        lambda f: f + 2**60,
        lambda f: (f + 10**7).astype("f4"),
        lambda f: 1e9 + f / 7,
    ],
)
def test_no_rising_rescaling_makes_or_breaks_a_set(rescale):
    assert sets_in(ALL_ONES, lambda g: rescale(road(g))) == BLOCKS
    assert sets_in(ALL_ONES, lambda g: rescale(g.sum(1))) == []
    assert sets_in(ALL_ONES, lambda g: rescale(g.cumprod(1).sum(1))) == []  # LeadingOnes.


@pytest.mark.parametrize("order", [2, 3, 4, 7])
def test_a_parity_is_found_whichever_alleles_fix(order):
    genomes = random_bits(12, 9)  # The other loci have drifted to fixation.
    genomes[:, 0] = genomes[:, 1:order].sum(1) % 2 == 0
    results = ending_with(genomes)
    assert sets_in(results, lambda g: g[:, :order].sum(1) % 2) == [tuple(range(order))]


def test_noise_that_cannot_cancel_is_averaged_out_or_warned_of():
    rng = np.random.default_rng(0)
    assert sets_in(ALL_ONES, lambda g: road(g) + rng.normal(0, 1, len(g))) == BLOCKS
    assert sets_in(ALL_ONES, lambda g: g.sum(1) + rng.normal(0, 1, len(g))) == []
    with pytest.warns(UserWarning, match="9 of the 9 fixed loci showed no gain"):
        assert sets_in(ALL_ONES, lambda g: road(g) + rng.normal(0, 50, len(g))) == []


@pytest.mark.thorough
def test_the_loci_of_a_set_on_an_nk_landscape_are_joined_by_its_tables():
    problem = problems.nk_landscape(0, 40, 2)
    sets = analysis.genocliques(run(problem, 200), problem).loci
    reads = np.eye(40, dtype=int)[np.asarray(problem.loci)].sum(1)
    assert len(sets) > 2
    assert all(connected_components(reads.T[[*own]] @ reads[:, own])[0] == 1 for own in sets)


def test_it_says_what_it_lacks(climbed):
    each_its_own = run(lambda key: problems.staircase(10, 4, 0.3, 1.0, span=100, key=key), 40, 8)
    for results, message in [
        (climbed.isel(trial=slice(7)), "7 trials"),
        (climbed.isel(trial=0), "1 trials"),
        (climbed.isel(recorded_generation=slice(9)), "Lower record_every"),
        (climbed.drop_vars("one_frequency"), r"record=\['one_frequency'\]"),
        (each_its_own, "its own instance"),
        (xr.concat([climbed] * 2, "rate"), "Choose one rate"),
    ]:
        with pytest.raises(jaxga.InputError, match=message):
            analysis.genocliques(results)
    with pytest.raises(jaxga.InputError, match="problem that these results are from"):
        analysis.genocliques(climbed, problems.from_function(jnp.sum, 3))
