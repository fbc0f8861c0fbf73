import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga import _kernels

pytestmark = pytest.mark.usefixtures("platform")


@pytest.mark.parametrize("n", [1, 37, 300])
def test_ascending_is_a_stable_sort(n, platform):
    rng = np.random.default_rng(n)
    keys = rng.integers(-2, 2, n, np.int32), rng.choice(np.uint32([0, 7, 2**32 - 1]), n)
    found = jax.jit(lambda: _kernels.stable_argsort(*map(jnp.asarray, keys)))()
    np.testing.assert_array_equal(found, np.lexsort(keys[::-1]))
