import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxga import _kernels


@pytest.mark.usefixtures("platform")
@pytest.mark.parametrize("n", [1, 500, 70_000])
def test_exact_sum_ignores_order(n):
    values = np.random.default_rng(0).random(n, np.float32)
    total = _kernels.exact_sum(jnp.asarray(values))
    assert total == _kernels.exact_sum(jnp.asarray(np.sort(values)))
    assert float(total) == pytest.approx(math.fsum(values.tolist()), rel=2e-7)


@pytest.mark.usefixtures("platform")
def test_rounded_stops_a_multiply_add():
    a, b, c = np.random.default_rng(0).normal(size=(3, 1000)).astype(np.float32)
    np.testing.assert_array_equal(
        jax.jit(lambda a, b, c: _kernels.prevent_fma(a * b) + c)(a, b, c), a * b + c
    )


def test_an_accelerator_mends_its_division(rough_division):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(2, 10**4)) * 10.0 ** rng.integers(-9, 9, (2, 10**4))).astype("f4")
    a[:5], b[:5] = [0, np.inf, np.nan, 1, 7], [3, 2, 1, 0, 7]
    whole = rng.integers(1, 4096, (2, 10**4)).astype("f4")
    divided = jax.jit(lambda a, b: _kernels.exact_divide(a, b))
    np.testing.assert_array_equal(divided(whole[0] * whole[1], whole[1]), whole[0])
    with np.errstate(divide="ignore"):
        assert np.isclose(divided(a, b), a / b, rtol=0, atol=0, equal_nan=True).mean() > 0.999
        np.testing.assert_allclose(divided(a, b), a / b, rtol=2.0**-23)
