import numpy as np
import pytest
from cases.results import logged
from scipy import stats

from jaxga import analysis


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
