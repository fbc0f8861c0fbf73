import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_genomes

from jaxga import problems


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_decoding(array):
    bits, numbers = all_genomes(4), np.arange(16)
    gray = bits[numbers ^ numbers >> 1]
    assert problems.decode_integers(array(bits), -3, 12).tolist() == (numbers - 3).tolist()
    assert (
        problems.decode_integers(array(gray), 1, 10, gray=True).tolist()
        == (1 + numbers * 10 // 16).tolist()
    )
    np.testing.assert_allclose(
        problems.decode_reals(array(gray), -1, 2, gray=True), np.linspace(-1, 2, 16), atol=1e-6
    )
    ends = array(np.repeat([[[False]] * 2, [[True]] * 2], 40, 2))
    assert problems.decode_integers(ends, [0, 5], [10**9, 6]).tolist() == [[0, 5], [10**9, 6]]
    assert problems.decode_reals(ends, [0, 5], [0.5, 6]).tolist() == [[0, 5], [0.5, 6]]
