import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces
from jaxga.problems import _magnitudes

pytestmark = pytest.mark.usefixtures("lenient")
LARGE, REALS = np.full(30, 10**8, np.int32), spaces.Reals(-5, 5, 3)


@pytest.mark.parametrize(
    ("function", "space", "message"),
    [
        (lambda g: g @ LARGE, 30, "int32 wraps"),
        (lambda g: jnp.where(g, LARGE, 0).sum(), 30, "int32 wraps"),
        (lambda g: (g**2).sum(), spaces.Integers(0, 40_000, 2), "int32 wraps"),
        (lambda g: jnp.cumsum(g * LARGE).max(), 30, "int32 wraps"),
        (lambda g: -(g @ -LARGE), 30, "reach -3e.09"),
        (lambda g: g.prod(), spaces.Integers(1, 1000, 5), "int32 wraps"),
        (lambda g: g[0] * g[1], spaces.Integers(0, 10**5, 2), "int32 wraps"),
        (lambda g: jnp.sqrt(g[0] ** 3), spaces.Integers(0, 2000, 2), "int32 wraps"),
        (lambda g: g.astype("int8") @ np.ones(300, "int8"), 300, "int8 wraps.*wider type"),
        (lambda g: (g.astype("uint8") - np.ones(3, "uint8")).mean(), 3, "uint8 wraps at 0"),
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


@pytest.mark.parametrize(
    ("function", "space"),
    [
        (lambda g: abs(g - 1_700_000_000).sum(), spaces.Integers(1_700_000_000, 1_700_000_600, 9)),
        (lambda g: (g[1:] - g[:-1]).sum(), spaces.Integers(1_700_000_000, 1_700_000_600, 9)),
        (lambda g: g @ (LARGE * (-1) ** np.arange(30, dtype="int32")), 30),
        (lambda g: (g[:, None] * np.array([10**9, 1, 1], "int32")).sum(), 2),
        (lambda g: (g[0] * 1_103_515_245 + 12_345) % 101, spaces.Integers(0, 999, 1)),
        (lambda g: g.sum().astype("uint32") * np.uint32(2_654_435_761) / 2.0**32, 9),
    ],
)
def test_large_numbers_that_cancel_and_hashes_are_taken(function, space):
    assert isinstance(problems.from_function(function, space), problems.Problem)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: abs(x[0] - x[1]) * -(x[2] ** 3) + x[::2] ** 2,
        lambda x: jnp.where(x > 0, x * x[0], 2 - x).cumsum() + x.prod(),
        lambda x: (x[:, None] * x) @ x + x[jnp.array([2, 0])].sum(),
        lambda x: abs(x) @ (x**2) + abs(x).prod(),
    ],
)
def test_the_bounds_hold_every_value(function):
    rng, traced = np.random.default_rng(0), jax.make_jaxpr(function)(np.ones(3, "float32"))
    for ends in np.sort(rng.uniform(-3, 3, (20, 2, 3)), 1):
        given = [*map(_magnitudes.bounds_of, traced.consts), tuple(ends)]
        ((low, high),) = _magnitudes._followed(traced.jaxpr, given)
        inside = rng.uniform(*ends, (200, 3)).astype("float32")
        values = np.asarray(jax.jit(jax.vmap(function))(inside))
        assert ((low <= values) & (values <= high)).all()


def test_a_context_beyond_32_bits_is_refused():
    with pytest.raises(jaxga.InputError, match="jax_enable_x64"):
        problems.from_function(lambda g, context: g.sum(), 3, context=np.array([2**33 + 1]))
