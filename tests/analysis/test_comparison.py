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
