import numpy as np
import pytest
import slow
from scipy import stats

import jaxga
from jaxga import analysis, problems


def study(make, sizes, trials, **options):
    sweep = [
        {"problem.length": n, "mutation_rate": 1 / n, "target": make(n).optimum} for n in sizes
    ]
    return jaxga.run(
        jaxga.MuPlusLambda(), make(9), trials=trials, sweep=sweep, history=False, **options
    )


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("make", "exact"),
    [(problems.leading_ones, slow.time_on_leading_ones), (problems.onemax, slow.time_on_onemax)],
)
def test_the_running_times_of_the_1_plus_1_ea_and_their_law_are_the_exact_ones(make, exact):
    sizes = np.array([8, 16, 32])
    results, times = study(make, sizes.tolist(), 2000), np.array(list(map(exact, sizes)))
    fit = analysis.scaling_law(results, confidence=0.999)
    low, high = fit.sel(bound="low"), fit.sel(bound="high")
    assert (low.ert < times).all() and (times < high.ert).all() and (high.ert < 1.1 * low.ert).all()
    assert low.exponent < np.polyfit(np.log(sizes), np.log(times), 1)[0] < high.exponent
    _, least, most = analysis.scaling_law(
        results, law=lambda n: times, confidence=0.999
    ).coefficient
    assert 0.95 < least < 1 < most < 1.05
    usual = analysis.scaling_law(results).ert
    errors = stats.sem(results.evaluations, 1)
    np.testing.assert_allclose(usual[2] - usual[1], 2 * 1.96 * errors, rtol=0.1)

    ax = analysis.plot_scaling(results)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), results.evaluations.mean("trial"))
    ends = fit.coefficient[0].item() * sizes[[0, -1]] ** fit.exponent[0].item()
    np.testing.assert_allclose(ax.lines[1].get_ydata()[[0, -1]], ends)
    with pytest.raises(jaxga.InputError, match="two or more sizes"):
        analysis.scaling_law(results.isel(setting=[0]))
    with pytest.raises(jaxga.InputError, match="no trial reached the target"):
        analysis.scaling_law(
            results.assign(stop_reason=results.stop_reason.where(results.setting < 2, ""))
        )


@pytest.mark.thorough
def test_a_label_groups_the_laws():
    def run(labels):
        cells = [(n, c) for c in labels for n in (8, 16)]
        sweep = [
            {"problem.length": n, "mutation_rate": c / n, "target": n, "c": c} for n, c in cells
        ]
        return jaxga.run(jaxga.MuPlusLambda(), problems.onemax(8), trials=9, sweep=sweep)

    results = run([1, 2])
    assert jaxga.merge([run([1]), run([2])]).identical(results)
    laws = analysis.scaling_law(results)
    assert (laws.exponent.sel(c=2) == analysis.scaling_law(run([2])).exponent).all()
    assert [t.get_text()[:5] for t in analysis.plot_scaling(results).get_legend().texts] == [
        "c = 1",
        "c = 2",
    ]
