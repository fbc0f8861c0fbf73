import numpy as np
import pytest
from scipy import stats

import jaxga
from jaxga import problems


def test_staircase_noise_is_normal_and_needs_a_key():
    problem, genomes = problems.staircase(1, 1, 2.0, 3.0), np.ones((5000, 1), bool)
    assert stats.kstest(problem.evaluate(genomes, 0), stats.norm(2, 3).cdf).pvalue > 1e-4
    with pytest.raises(jaxga.InputError, match="noisy"):
        problem.evaluate(genomes)
