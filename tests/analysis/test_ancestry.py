import numpy as np
import pytest
from helpers import ALPHA
from scipy import stats

import jaxga
from jaxga import analysis, problems

FLAT = problems.from_function(lambda genome: 1, 4)
SEEN = {"record": ["parents"], "measure": {"genomes": lambda genomes: genomes}}
HALF = jaxga.UniformCrossover(0.5)


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    "algorithm",
    [
        jaxga.SGA(9, 0.0, HALF, jaxga.Clamping(), elites=2),
        jaxga.GA(6, 0.0, HALF, parents=10),
        jaxga.MuPlusLambda(2, 5, 0.0),
        jaxga.MuCommaLambda(6, 3, 0.0),
    ],
    ids=["SGA", "GA", "plus", "comma"],
)
def test_without_mutation_each_allele_is_a_recorded_parents(algorithm, tmp_path):
    results = jaxga.run(algorithm, problems.onemax(200), generations=9, **SEEN)
    genomes, parents = (
        results.genomes.values.reshape(-1, 200),
        results.parents.values.reshape(-1, 2),
    )
    size, bred = algorithm.population_size, parents[:, 0] >= 0
    assert not bred[:size].any() and bred[2 * size :].all()
    assert (parents[bred].max(1) // size < np.flatnonzero(bred) // size).all()
    from_each = genomes[parents[bred]] == genomes[bred, None]
    assert from_each.any(1).all()
    differ = (genomes[parents[bred, 0]] != genomes[parents[bred, 1]]).sum(1) > 30
    assert not from_each[differ].all(2).any()  # A child with two parents is a copy of neither.
    plain = jaxga.run(algorithm, problems.onemax(200), generations=9)
    assert plain.mean_fitness.equals(results.mean_fitness)
    if type(algorithm) is jaxga.MuPlusLambda:
        best = np.sort(genomes.sum(1))[-5:]
        assert (np.sort(genomes[results.survivors.values[0, -1]].sum(1)) == best).all()


@pytest.mark.thorough
def test_neutral_lineages_follow_the_coalescent(tmp_path):
    """Going back, k lineages choose parents at random among N, until they choose one."""
    rng, expected = np.random.default_rng(0), []
    for _ in range(2000):
        lineages, time = 20, 0
        while lineages > 1:
            lineages, time = len(set(rng.integers(20, size=lineages))), time + 1
        expected.append(time)
    ga = jaxga.SGA(20, selection=jaxga.ProportionalSelection())
    options = {"trials": 200, "record": ["parents"], "sweep": {"crossover.probability": [0, 1]}}
    jaxga.run(ga, FLAT, generations=9, checkpoint=tmp_path, **options)
    results = jaxga.run(ga, FLAT, generations=300, checkpoint=tmp_path, **options)
    alone, mated = analysis.coalescence_time(results)
    assert stats.mannwhitneyu(alone, expected).pvalue > ALPHA
    assert alone.mean() == pytest.approx(2 * 19, rel=0.12)
    assert mated.mean() == pytest.approx(np.log2(20), abs=1.5)  # As Chang showed for pedigrees.


def test_a_short_run_has_no_common_ancestor_and_a_sweep_may_change_the_size():
    sweep = {"population_size": [1, 30]}
    results = jaxga.run(jaxga.SGA(), FLAT, generations=2, record=["parents"], sweep=sweep)
    assert analysis.coalescence_time(results).values.tolist() == [[0], [np.inf]]
    with pytest.raises(jaxga.InputError, match=r"record=\['parents'\]"):
        analysis.coalescence_time(results.drop_vars("parents"))
    with pytest.raises(jaxga.InputError, match="every generation"):
        analysis.coalescence_time(results.isel(recorded_generation=slice(1, None)))


@pytest.mark.thorough
def test_a_muller_plot_nests_each_step_in_the_last():
    options = {"record": ["parents"], "measure": {"steps": lambda fitness: fitness}}
    results = jaxga.run(
        jaxga.SGA(50, 0.002, None), problems.leading_ones(12), generations=300, **options
    )
    ax = analysis.plot_muller(results, "steps", least=0.6)
    edges = [own.get_paths()[0].vertices for own in ax.collections]
    last = [np.ptp(own[own[:, 0] == 299, 1]) for own in edges]
    steps = results.steps.values[0, -1]
    assert len(edges) > 1 and last[0] == 1 and last == sorted(last, reverse=True)
    assert last[-1] >= (steps == steps.max()).mean() - 0.1
    assert len(analysis.plot_muller({"a": results, "b": results}).axes) == 2
