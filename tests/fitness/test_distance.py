import jax
import numpy as np
import pytest

from jaxga import Fitness
from jaxga._fitness.distance import distance, float32_terms, minus
from jaxga._fitness.encoding import Encoding


def test_distances_keep_their_digits():
    rng = np.random.default_rng(0)
    low = rng.normal(size=300) * 10.0 ** rng.integers(-9, 9, 300)
    high = low + abs(low) * 10.0 ** rng.uniform(-15, 2, 300)
    found = jax.jit(distance)(Fitness.of(low, True), Fitness.of(high, True))
    np.testing.assert_allclose(found, high - low, rtol=2e-3)
    whole = (Fitness.of(jax.numpy.array([number])) for number in (2**31 - 1, -(2**31)))
    assert distance(*whole) == 2.0**32


@pytest.mark.parametrize(
    ("kind", "offset"),
    [
        *(("python", offset) for offset in (1.7e9 + 0.1, -1.7e15, 2.0**30, 0.1)),
        *(
            ("int32", 1.7e9 + 0.5),
            ("int64", -(2.0**50) - 3),
            ("uint64", 2.0**40),
            ("float32", 1e5 + 0.1),
        ),
    ],
)
@pytest.mark.parametrize("minimise", [False, True])
def test_an_offset_is_taken_before_anything_is_rounded(kind, offset, minimise):
    encoding = Encoding(kind, minimise)
    values = (offset + np.array([-70.25, -1, 0, 0.5, 3, 90.75])).astype(encoding.dtype)
    found = jax.jit(lambda words: minus(words, encoding, float32_terms(offset)))(
        encoding.encode(values)
    )
    np.testing.assert_allclose(found, values.astype(float) - offset, rtol=1e-6, atol=1e-9)
