import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces

pytestmark = pytest.mark.usefixtures("lenient")
LARGE, REALS = np.full(30, 10**8, np.int32), spaces.Reals(-5, 5, 3)


@pytest.mark.parametrize(
    ("function", "space", "message"),
    [
        (lambda g: g @ LARGE, 30, "int32 wraps"),
        (lambda g: jnp.where(g, LARGE, 0).sum(), 30, "int32 wraps"),
        (lambda g: (g**2).sum(), spaces.Integers(0, 40_000, 2), "int32 wraps"),
        (lambda x: 1e8 + ((x - 1) ** 2).sum(), REALS, "Leave that constant out"),
        (lambda g: jnp.dot(g, g), 8, "counts nothing"),
    ],
)
def test_a_value_that_32_bits_would_spoil_is_refused(function, space, message):
    with pytest.raises(jaxga.InputError, match=message):
        problems.from_function(function, space)


def test_values_that_fit_are_exact():
    ones = np.ones((1, 30))
    assert problems.from_function(lambda g: g[:21] @ LARGE[:21], 30).evaluate(ones) == 21 * 10**8
    with jax.enable_x64(True):
        wide = problems.from_function(lambda g: g @ LARGE.astype(np.int64), 30)
        assert wide.evaluate(ones) == 30 * 10**8


def test_a_context_beyond_32_bits_is_refused():
    with pytest.raises(jaxga.InputError, match="jax_enable_x64"):
        problems.from_function(lambda g, context: g.sum(), 3, context=np.array([2**33 + 1]))
