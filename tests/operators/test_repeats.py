import jax
import numpy as np
import pytest

from jaxga import operators
from jaxga.spaces import Integers


@pytest.mark.parametrize("n", [50, 768, 769, 2000])
def test_repeats(n):
    genomes = np.random.default_rng(0).integers(0, round(n ** (1 / 3)) + 1, (n, 3))
    expected = ~np.isin(np.arange(n), np.unique(genomes, axis=0, return_index=True)[1])
    np.testing.assert_array_equal(
        jax.jit(operators.repeats)(Integers(0, 99, 3).pack(genomes)), expected
    )


@pytest.mark.parametrize("length", [17, 300])
def test_genomes_that_are_nearly_equal_are_no_repeats(length):
    """Each has two ones, so all have the same words, in other places."""
    genomes = np.eye(length, dtype="i4")[np.array(np.triu_indices(length, 1))].sum(0)
    assert not jax.jit(operators.repeats)(Integers(0, 1, length).pack(genomes)).any()
