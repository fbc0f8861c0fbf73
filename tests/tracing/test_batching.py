import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga._tracing.guard import call_guarded


@pytest.mark.thorough
def test_floats_keep_their_bits_in_a_batch():
    runs = [
        jaxga.run(jaxga.NSGA2(8), problems.zdt(1, 3), trials=2, generations=99, batch_size=n)
        for n in (1, 2)
    ]
    assert runs[0].identical(runs[1])


def plain_arithmetic(key, x, scale):
    coins = jax.random.bernoulli(key, 0.5, x.shape)
    y = jnp.clip(x * scale + 0.1 + 0.2, -1, 1) / scale - x / jnp.sqrt(x * x + 3)
    return jnp.where(coins, y * y * scale + x, -0.0 * abs(x)), jax.random.bits(
        key, (2, 3), "uint32"
    )


@pytest.mark.thorough
@pytest.mark.parametrize("partitionable", [True, False])
def test_plain_arithmetic_is_batched_and_rounds_as_numpy_does(partitionable):
    rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 5)
    x, scale = rng.normal(size=(5, 99)).astype("f4"), rng.normal(size=5).astype("f4")
    batched = jax.jit(
        jax.vmap(lambda *a: call_guarded("it", plain_arithmetic, *a, without_fma=True))
    )
    with jax.threefry_partitionable(partitionable):
        found, words = map(np.asarray, batched(keys, x, scale))
        assert "scan" not in str(batched.trace(keys, x, scale).jaxpr)
        coins = jax.vmap(lambda key: jax.random.bernoulli(key, 0.5, (99,)))(keys)
        assert (words[0] == jax.random.bits(keys[0], (2, 3), "uint32")).all()
    y = np.clip(x * scale[:, None] + 0.1 + 0.2, -1, 1) / scale[:, None] - x / np.sqrt(x * x + 3)
    assert found.tobytes() == np.where(coins, y * y * scale[:, None] + x, -0.0 * abs(x)).tobytes()


@pytest.mark.parametrize(
    "function",
    [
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
def test_anything_else_runs_trial_by_trial(function):
    batched = jax.vmap(lambda x: call_guarded("it", function, x, without_fma=True))
    assert "length=7" in str(jax.make_jaxpr(batched)(np.ones((7, 3), "f4")))
