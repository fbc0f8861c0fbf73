import jax
import numpy as np

from jaxga import Fitness
from jaxga._fitness.distance import distance


def test_distances_keep_their_digits():
    rng = np.random.default_rng(0)
    low = rng.normal(size=300) * 10.0 ** rng.integers(-9, 9, 300)
    high = low + abs(low) * 10.0 ** rng.uniform(-15, 2, 300)
    found = jax.jit(distance)(Fitness.of(low, True), Fitness.of(high, True))
    np.testing.assert_allclose(found, high - low, rtol=2e-3)
    whole = (Fitness.of(jax.numpy.array([number])) for number in (2**31 - 1, -(2**31)))
    assert distance(*whole) == 2.0**32
