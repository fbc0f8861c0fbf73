import numpy as np
import pytest
from cases.results import logged, onemax
from scipy import stats

from jaxga import InputError, analysis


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


def test_a_trial_that_converged_keeps_its_value():
    early = logged([[[1, v]] for v in (5, 6, 7)], spent=10)
    early["stop_reason"] = "trial", ["converged"] * 3
    late = logged([[[1, 0], [50, v]] for v in (8, 9, 10)])
    runs = [own.assign(best_genome_fitness=own.evaluations * np.nan) for own in (early, late)]
    assert analysis.compare(*runs).difference == -3
    suite = {"early": dict.fromkeys("ab", early), "late": dict.fromkeys("ab", late)}
    assert analysis.rank_algorithms(suite).ranks.to_dict() == {"late": 1, "early": 2}


def test_a_comparison_names_failed_trials_and_refuses_opposite_goals():
    runs = logged([[[1, 5]], []]), logged([[[1, 5]], [[1, 6]]])
    failed, whole = (own.assign(best_genome_fitness=own.evaluations * np.nan) for own in runs)
    assert "1 trials found no feasible genome" in str(analysis.compare(failed, whole))
    with pytest.raises(InputError, match="One run minimises"):
        analysis.compare(whole, whole.assign_attrs(goal="minimise"))


def suite(table):
    return {
        name: {
            f"f_{p}": logged([[[1, int(v) + k]] for k in range(6)]) for p, v in enumerate(column)
        }
        for name, column in zip(["a&b", "$c", "d"], np.transpose(table), strict=True)
    }


def test_a_diagram_joins_only_those_that_do_not_differ():
    runs = suite([[20, 10, 0]] * 5 + [[10, 20, 0]] * 4)
    ax = analysis.plot_critical_difference(runs)
    (bar,) = (line.get_xdata() for line in ax.lines if line.get_gid() == "bar")
    assert bar == pytest.approx([13 / 9, 14 / 9], abs=0.04)
    effects = analysis.rank_algorithms(runs).effects
    assert (effects.loc["a&b", "$c"], effects.loc["d", "$c"]) == pytest.approx((5 / 9, 0))


def test_a_table_stars_the_best_and_its_equals_and_keeps_names_as_text():
    table = analysis.table(suite([[20, 19, 0]]))
    assert table.loc["f_0"].tolist() == ["22.5 (2.5)*", "21.5 (2.5)*", "2.5 (2.5)"]
    assert all(text in table.to_latex() for text in (r"a\&b", r"\$c", r"f\_0"))


def test_superiority_heeds_the_goal_and_a_target_hides_the_overshoot():
    def run(values):
        found = logged([[[1, v]] for v in values], goal="minimise")
        found = found.assign(best_genome_fitness=("trial", values))
        return found.assign_attrs(settings='{"target": 1, "algorithm": {}}')

    assert analysis.compare(run([2, 3]), run([3, 4])).superiority == 7 / 8
    assert analysis.compare(run([0.1, 0.2]), run([0.8, 0.9])).superiority == 0.5


def test_plots_and_summaries_take_the_same_dict(tmp_path):
    runs = {name: dict.fromkeys("pq", onemax(name)) for name in ("ga", "ea")}
    figure = analysis.plot_curves(runs, "best_so_far", x="evaluations")
    assert [(ax.get_title(), len(ax.lines)) for ax in figure.axes] == [("p", 2), ("q", 2)]
    assert len(analysis.plot_performance(runs).axes) == 4
    times = analysis.expected_running_time(runs, 12).ert
    assert (
        times.sel(algorithm="ea", problem="q")
        == analysis.expected_running_time(onemax("ea"), 12).ert
    )
    analysis.to_csv(runs, tmp_path / "all.csv", "evaluations")
    assert (tmp_path / "all.csv").read_text().splitlines()[1] == '"ga","p",0,2000'
