import numpy as np

from jaxga import analysis


def test_fixation(frequencies):
    np.testing.assert_array_equal(analysis.fixation_generation(frequencies), [[10, np.nan, 20]])
