import math
import warnings

import ioh
import numpy as np
import pytest
import xarray as xr
from cases.results import logged, onemax
from scipy import stats

import jaxga
from jaxga import analysis, problems

INF = math.inf


def test_counts_agree_with_iohs_own_logger(tmp_path):
    function = ioh.get_problem("LeadingOnes", 1, 20, ioh.ProblemClass.PBO)
    logger = ioh.logger.Analyzer(root=str(tmp_path), folder_name="theirs")
    function.attach_logger(logger)
    results = jaxga.run(jaxga.SGA(20), problems.from_host(function, 20, dtype=int), generations=40)
    function.reset()
    logger.close()
    lines = np.loadtxt(next(tmp_path.rglob("*.dat")), skiprows=1)
    targets = np.arange(22)
    expected = [lines[lines[:, 1] >= target, 0].min(initial=INF) for target in targets]
    assert len(set(expected)) > 5
    assert analysis.evaluations_to(results, targets).values.tolist() == [expected]


def test_counts_heed_direction_constraints_and_large_integers():
    seen = []
    problem = problems.from_host(
        lambda g: seen.append(g) or 2**60 + int(g.sum()),
        20,
        minimise=True,
        violation=lambda g: 5 - g[:9].sum(),
    )
    results = jaxga.run(jaxga.SGA(20), problem, generations=40)
    values = np.array([g.sum() if g[:9].sum() >= 5 else 99 for g in seen])
    for ones in range(4, 14):
        hits = np.flatnonzero(values <= ones)
        assert analysis.evaluations_to(results, 2**60 + ones) == (hits[0] + 1 if len(hits) else INF)
    assert analysis.best_so_far(results, 137).item() == 2**60 + int(values[:137].min())


def test_running_times_when_some_trials_fail():
    run = logged([[[1, 0], [10, 5]], [[1, 2], [30, 9]], [[1, 1]], []])
    assert analysis.success_rate(run, [0, 5, 10]).values.tolist() == [0.75, 0.5, 0]
    found = analysis.expected_running_time(run, [5, 10])
    assert found.ert.values.tolist() == [(10 + 30 + 200) / 2, INF]
    assert (
        10 <= found.low[0] < found.ert[0] < found.high[0] == INF
    )  # One resample in 16 has no hit.
    share = analysis.runtime_ecdf([run, logged([[[20, 1]]])], [[1, 9], [1]])
    assert share.to_series().to_dict() == {
        1: 1 / 8,
        10: 3 / 16,
        20: 11 / 16,
        30: 12 / 16,
        100: 12 / 16,
    }
    assert analysis.plot_ecdf({"a": run}, [1, 9]).lines[0].get_ydata()[-1] == 0.5


@pytest.mark.thorough
def test_two_algorithms_that_always_reach_the_optimum_do_not_differ():
    ga, ea = onemax("ga"), onemax("ea")
    with pytest.warns(UserWarning, match="latest children of MuPlusLambda"):
        analysis.compare(ga, ea, "best_fitness")
    with pytest.warns(UserWarning, match="made 200 and 10 evaluations"):
        analysis.compare(ga, ea, "best_fitness", generation=9)
    fair = analysis.compare(ga, ea)
    assert (fair.difference, fair.p_value, fair.rank_p_value) == (0, 1, 1)
    assert str(fair).startswith(
        "The best found in 2,000 evaluations has a mean of 12 in the first run (8 trials)"
    )
    early = [analysis.best_so_far(run, 40).values for run in (ga, ea)]
    assert early[0].tolist() == ga.best_fitness[:, :2].max("generation").values.tolist()
    assert (
        early[0].tolist() == analysis.best_so_far(ga.drop_vars("improvements"), 40).values.tolist()
    )
    assert (
        analysis.compare(ga, ea, "best_so_far", evaluations=40).rank_p_value
        == stats.mannwhitneyu(*early).pvalue
    )
    with pytest.raises(jaxga.InputError, match="made only 2,000 evaluations"):
        analysis.compare(ga, ea, "best_so_far", evaluations=3000)


def test_curves_by_evaluations_say_what_they_show():
    ax = analysis.plot_curves(
        {"GA": onemax("ga"), "EA": onemax("ea")}, "best_so_far", x="evaluations"
    )
    assert [line.get_xdata()[[0, -1]].tolist() for line in ax.lines] == [[20, 2000], [1, 2000]]
    assert (np.diff(ax.lines[1].get_ydata()) >= 0).all()
    assert [text.get_text() for text in ax.texts] == [
        "Line: mean of 8 trials. Band: ± 1 standard error."
    ]
    assert (
        max(
            map(len, repr(analysis.summary(onemax("ga").expand_dims(rate=[0.1, 0.2]))).splitlines())
        )
        <= 80
    )


def test_an_ecdf_has_a_line_for_each_cell():
    swept = xr.concat([onemax("ga"), onemax("ga")], "rate").assign_coords(rate=[0.1, 0.2])
    lines = analysis.plot_ecdf({"GA": swept}, [15, 20]).lines
    assert [line.get_label() for line in lines] == ["GA, rate = 0.1", "GA, rate = 0.2"]
    assert (lines[1].get_ydata() == analysis.runtime_ecdf(onemax("ga"), [15, 20])).all()


def test_an_ecdf_goes_to_the_runs_own_target_by_default():
    results = jaxga.run(jaxga.MuPlusLambda(), problems.onemax(16), trials=3, target=12)
    expected = analysis.runtime_ecdf(results, [12])
    assert analysis.runtime_ecdf(results).equals(expected)
    assert (analysis.plot_ecdf({"EA": {"ones": results}}).lines[0].get_ydata() == expected).all()
    with pytest.raises(jaxga.InputError, match="target"):
        analysis.runtime_ecdf(onemax("ga"))


def test_a_target_beyond_the_one_that_stopped_the_run_is_refused():
    results = jaxga.run(jaxga.MuPlusLambda(), problems.onemax(16), trials=3, target=12)
    with pytest.raises(jaxga.InputError, match="stopped at target=12"):
        analysis.success_rate(results, 16)
    with warnings.catch_warnings(action="error"):
        assert (analysis.success_rate(results, [11, 12]) == 1).all()


@pytest.mark.thorough
def test_running_times_are_the_same_without_a_history():
    whole, ends = (
        jaxga.run(jaxga.MuPlusLambda(64), problems.onemax(16), trials=9, target=16, history=own)
        for own in (True, False)
    )
    assert analysis.expected_running_time(whole).equals(analysis.expected_running_time(ends))
    assert (analysis.evaluations_to(ends) % 64).any()
    assert {"evaluations", "generations_run_error"} <= set(analysis.summary(ends))


def test_each_trial_may_have_a_target_of_its_own():
    run = logged([[[1, 0], [7, 5], [9, 8]]] * 3).assign_coords(trial=[0, 1, 2])
    targets = xr.DataArray([8, 0, 5], {"trial": [2, 1, 0]})
    assert analysis.evaluations_to(run, targets).values.tolist() == [7, 1, 9]


def test_the_interval_for_many_trials_is_that_of_their_mean():
    times = np.random.default_rng(0).geometric(0.01, 5000)
    found = analysis.expected_running_time(logged([[[int(t), 1]] for t in times], 9999), 1)
    assert (found.high - found.low) / 2 == pytest.approx(1.96 * stats.sem(times), rel=0.06)


def test_a_dict_of_runs_has_a_summary_and_an_ecdf():
    runs = {name: {"a": onemax(name), "b": onemax(name)} for name in ("ga", "ea")}
    assert analysis.summary(runs).index.tolist() == [(n, p) for n in runs for p in "ab"]
    assert [own.get_label() for own in analysis.plot_ecdf(runs, [12]).lines] == ["ga", "ea"]
