import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga._tracing.guard import call_guarded

pytestmark = pytest.mark.cpu


@pytest.mark.thorough
def test_floats_keep_their_bits_in_a_batch():
    runs = [
        jaxga.run(jaxga.NSGA2(8), problems.zdt(1, 3), trials=2, generations=99, batch_size=n)
        for n in (1, 2)
    ]
    assert runs[0].identical(runs[1])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x * x + x,
        jnp.sum,
        jnp.exp,
        jnp.cumsum,
        lambda x: x @ x,
        lambda x: x.astype("bfloat16") * 3,
        lambda x: x.at[np.zeros(3, int)].add(x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * y + x, x),
        lambda x: jax.random.bits(jax.random.key(x.argmax(), impl="rbg")),
    ],
)
def test_float_arithmetic_runs_trial_by_trial(function):
    batched = jax.vmap(lambda x: call_guarded("it", function, x))
    assert "length=7" in str(jax.make_jaxpr(batched)(np.ones((7, 3), "f4")))
