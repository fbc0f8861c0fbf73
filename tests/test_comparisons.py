"""Running times, fair comparisons, exports, and the analysis of fronts."""

import functools
import itertools
import json
import math

import ioh
import iohinspector
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from PIL import Image
from scipy import stats
from test_pareto import traded

import jaxga
from jaxga import analysis, problems

INF = math.inf


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def logged(logs, spent=100, goal="maximise"):
    columns = {
        "improvements": list(map(json.dumps, logs)),
        "evaluations": [spent] * len(logs),
        "generations_run": [spent] * len(logs),
        "stop_reason": ["generations"] * len(logs),
    }
    return xr.Dataset(
        {name: ("trial", column) for name, column in columns.items()}, attrs={"goal": goal}
    )


@functools.cache
def onemax(algorithm):
    algorithms = {"ga": jaxga.SGA(20), "ea": jaxga.MuPlusLambda()}
    return jaxga.run(algorithms[algorithm], problems.onemax(12), trials=8, max_evaluations=2000)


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
    with pytest.warns(
        UserWarning,
        match=r'children of MuPlusLambda. Use compare\(a, b, "best_so_far", evaluations=2000\)',
    ):
        analysis.compare(ga, ea)
    with pytest.warns(UserWarning, match="made 200 and 10 evaluations"):
        analysis.compare(ga, ea, generation=9)
    fair = analysis.compare(ga, ea, "best_so_far")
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


def test_ranks_over_problems_with_corrected_tests():
    table = np.array([[3, 2, 1]] * 7 + [[2, 1, 3]])
    runs = {
        name: {p: logged([[[1, int(v) * 10**p]]] * 3) for p, v in enumerate(column)}
        for name, column in zip("abc", table.T, strict=True)
    }
    found = analysis.rank_algorithms(runs)
    assert found.ranks.to_dict() == {"a": 9 / 8, "b": 17 / 8, "c": 22 / 8}
    assert found.p_value == pytest.approx(stats.friedmanchisquare(*table.T).pvalue)
    assert (found.pairs.a.b, found.pairs.c.a, found.pairs.b.c) == pytest.approx(
        (3 * 2 / 256, 2 * 18 / 256, 2 * 18 / 256)
    )


def test_iohinspector_reads_the_export(tmp_path):
    analysis.to_ioh(onemax("ga"), tmp_path, algorithm="mine")
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    table = manager.load(include_meta_data=True).to_pandas()
    hits = table[table.raw_y == 12].groupby("run_id").evaluations.min()
    assert hits.tolist() == analysis.evaluations_to(onemax("ga"), 12).values.tolist()
    assert set(zip(table.algorithm_name, table.dimension, strict=True)) == {("mine", 12)}
    with pytest.raises(FileExistsError):
        analysis.to_ioh(onemax("ga"), tmp_path, algorithm="mine")


@pytest.mark.thorough
def test_the_export_keeps_infeasible_starts_sizes_and_names_that_look_alike(tmp_path):
    def run(length):
        problem = problems.from_host(np.sum, length, violation=lambda g: g.sum() - 3)
        full = np.ones((1, length))
        return jaxga.run(jaxga.MuPlusLambda(), problem, trials=3, generations=99, genomes=full)

    for name, results in itertools.product(["(1+10) EA", "(1,10) EA"], [run(8), run(9)]):
        analysis.to_ioh(results, tmp_path, algorithm=name)
    analysis.to_ioh(results, tmp_path, algorithm=name, overwrite=True)
    manager = iohinspector.DataManager()
    manager.add_folder(str(tmp_path))
    table = manager.load(include_meta_data=True).to_pandas()
    runs = table.groupby(["algorithm_name", "dimension", "run_id"]).raw_y.max()
    assert runs.tolist() == [3] * 12


def test_hypervolume_names_its_limit():
    with pytest.raises(jaxga.InputError, match="at most 31 objectives"):
        analysis.hypervolume(fronts(np.zeros((1, 1, 32)), [True] * 32), np.ones(32))


def fronts(values, minimised):
    values = np.array(values, float)
    sizes = (~np.isnan(values[..., 0])).sum(1)
    return xr.Dataset(
        {
            "front_fitness": (("trial", "member", "objective"), values),
            "front_size": ("trial", sizes),
            "mean_fitness": ("trial", 0 * sizes),
            "generations_run": ("trial", 0 * sizes),
        },
        {"objective": np.arange(len(minimised)), "minimised": ("objective", minimised)},
    )


def test_indicators_and_attainment_in_mixed_directions():
    run = fronts([[[1, 1], [3, 4]], [[2, 2], [np.nan] * 2], [[np.nan] * 2] * 2], [True, False])
    assert analysis.hypervolume(run, [4, 0]).values.tolist() == [6, 4, 0]
    assert analysis.igd_plus(run, [[1, 2], [3, 4]]).values.tolist() == [0.5, 1.5, INF]
    assert analysis.attainment(run, [33, 66, 100]).values.tolist() == [
        [1, 1, 33],
        [2, 2, 33],
        [3, 4, 33],
        [2, 1, 66],
        [3, 2, 66],
    ]
    assert analysis.summary(run, reference=[4, 0]).hypervolume.item() == pytest.approx(10 / 3)
    assert analysis.compare(
        run, run.isel(trial=[0, 0]), "hypervolume", reference=[4, 0]
    ).difference == pytest.approx(-8 / 3)
    assert len(analysis.plot_attainment(run).lines) == 2


def test_tables_compromises_and_pictures_of_a_front(tmp_path):
    run = traded()
    table = analysis.front_table(run)
    assert (list(table), len(table)) == (["trial", "member", "gain", "loss", "genome"], 9)
    assert analysis.compromise(run).genome.tolist() == [4, 3, 1]
    assert analysis.compromise(run, [1, 0.1]).gain == 8
    assert analysis.compromise(run, {"loss": 0.1, "gain": 1}).gain == 8
    assert analysis.hypervolume(run, {"loss": 9, "gain": 0}).equals(
        analysis.hypervolume(run, [0, 9])
    )
    with pytest.raises(jaxga.InputError, match="keys gain, loss"):
        analysis.compromise(run, {"gain": 1, "cost": 1})
    ax = analysis.plot_front(run, 0)
    assert (ax.lines[0].get_xydata().tolist(), ax.get_ylabel()) == (
        [[8, 5], [7, 2], [6, 1]],
        "loss (min)",
    )
    assert analysis.plot_front(fronts([np.eye(3)], [True] * 3)).name == "3d"
    assert (
        np.nansum(analysis.plot_front(fronts([5 * np.eye(4)], [True] * 4)).lines[0].get_ydata())
        == 4
    )
    analysis.animate_front(run.isel(recorded_generation=slice(3)), tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 3
