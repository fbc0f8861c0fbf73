import jax
import numpy as np
import pytest

from jaxga import operators
from jaxga.spaces import Integers


@pytest.mark.parametrize("n", [50, 2000])
def test_repeats(n):
    genomes = np.random.default_rng(0).integers(0, round(n ** (1 / 3)) + 1, (n, 3))
    expected = ~np.isin(np.arange(n), np.unique(genomes, axis=0, return_index=True)[1])
    np.testing.assert_array_equal(
        jax.jit(operators.repeats)(Integers(0, 99, 3).pack(genomes)), expected
    )
