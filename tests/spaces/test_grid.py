import jax
import numpy as np
import pytest

from jaxga import spaces


@pytest.mark.parametrize(
    ("low", "high", "step"),
    [(0, 0.9, 0.1), (-0.9, 0.9, 0.1), ([-1, 0], [1, 2], 1 / 3), (0, 1000, 0.01)],
)
def test_a_jax_function_gets_the_number_that_the_results_report(low, high, step):
    space = spaces.Reals(low, high, 2, step=step)
    words = np.tile(np.arange(space.grid.counts.min() + 1, dtype="u4")[:, None], 2)
    np.testing.assert_array_equal(jax.jit(space.decode)(words), space.decode(words).astype("f4"))
