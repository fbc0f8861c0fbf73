import numpy as np
import pytest
from cases.results import A, results
from scipy import stats

import jaxga
from jaxga import analysis


def test_curves_and_summaries():
    curve = analysis.curve(A)
    assert curve["mean"].values.tolist() == [1, 4]
    np.testing.assert_allclose(curve["error"], stats.sem(A.best_fitness))
    row = analysis.summary(A).iloc[0]
    assert (row.best_fitness, row.best_fitness_error) == (4, pytest.approx(3**0.5))


def test_the_best_trial_heeds_direction_and_constraints():
    run = results([[5], [9], [2], [1]], best_genome_violation=[0, 1, 0, 2])
    assert analysis.best_trial(run.assign_attrs(goal="maximise")).best_genome_fitness == 5
    assert analysis.best_trial(run.assign_attrs(goal="minimise")).best_genome_fitness == 2


def test_a_halted_trial_ends_the_curve_and_a_finished_one_does_not():
    for reason, length in (("target", 2), ("interrupted", 1)):
        run = results(
            A.best_fitness,
            generations_run=[1, 2, 2],
            stop_reason=[reason, "generations", "generations"],
        )
        assert analysis.curve(run).sizes["generation"] == length


def test_comparisons_pair_only_shared_instances():
    x, y = [1, 4, 7], [0, 2, 6]
    other = [[0, 6], [0, 0], [0, 2]]
    for instances, test in (
        ("cab", stats.ttest_rel(x, y)),
        ("xyz", stats.ttest_ind(x, y, equal_var=False)),
    ):
        second = results(other, instance=list(instances))
        found = analysis.compare(A, second, "best_fitness", confidence=0.9)
        assert found.paired == (instances == "cab")
        assert (found.low, found.high, found.p_value) == pytest.approx(
            (*test.confidence_interval(0.9), test.pvalue)
        )
        assert (found.difference, found.effect_size) == pytest.approx(
            (4 / 3, 4 / 3 / (55 / 6) ** 0.5)
        )
    same = results(other, instance=["a"] * 3)
    assert not analysis.compare(same, same, "best_fitness").paired
    assert (
        analysis.compare(results([[2**60 + 1]] * 2), results([[2**60]] * 2), "best_fitness").low
        == 1
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda swept: analysis.plot_loci(A), r"record=\['one_frequency'\]"),
        (lambda swept: analysis.curve(A, "best"), "Unknown variable 'best'"),
        (lambda swept: analysis.compare(swept, A, "best_fitness"), "Choose one -name first"),
        (lambda swept: analysis.compare(A, A.isel(trial=0), "best_fitness"), "at least 2 trials"),
        (lambda swept: analysis.compare(A, A, generation=9), "Generation 9 was not recorded"),
        (lambda swept: analysis.plot_heat_map(A), "needs a sweep over 2"),
        (lambda swept: analysis.fractal_address([0, 1], [0], [0]), "each locus from 0 to 1"),
    ],
)
def test_bad_input(call, message, swept):
    with pytest.raises(jaxga.InputError, match=message):
        call(swept)
