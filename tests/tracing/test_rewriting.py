import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random

import jaxga
from jaxga import problems, spaces
from jaxga._tracing import compiling
from jaxga._tracing.draws import with_unrolled_draws
from jaxga.problems import _per_genome

pytestmark = pytest.mark.usefixtures("lenient")


def in_control_flow(key):
    def step(key, number):
        key, own = random.split(key)
        return key, lax.cond(number > 0, random.bits, lambda key: ~random.bits(key), own)

    def again(state):
        return state[0] + 1, random.fold_in(state[1], state[0])

    key = lax.while_loop(lambda state: state[0] < 2, again, (0, key))[1]
    return lax.scan(step, key, jnp.arange(3))[1]


def in_every_shape(key):
    keys = random.split(key, (2, 3))
    folded = jax.vmap(random.fold_in, (None, 0))(key, jnp.arange(2))
    crossed = jax.vmap(jax.vmap(random.fold_in), (0, None))(keys, jnp.arange(3))
    words = jax.vmap(lambda key: random.bits(key, (1, 4)))(keys[0])
    return random.key_data(crossed), random.key_data(folded), words, random.bits(key, (0,))


def unusual(key):
    with jax.threefry_partitionable(False):
        older = random.bits(key, (3,))
    return older, random.bits(key, (3,), "uint8"), random.bits(random.key(1, impl="rbg"))


@pytest.mark.parametrize(
    ("function", "left"),
    [(in_control_flow, set()), (in_every_shape, set()), (unusual, {"random_bits"})],
)
def test_the_numbers_are_those_of_jax(function, left):
    key = random.key(7)
    found = with_unrolled_draws(compiling.trace(function, key))
    assert found.program.primitives & {"random_bits", "random_split", "random_fold_in"} == left
    jax.tree.map(np.testing.assert_array_equal, jax.jit(found)(key), jax.jit(function)(key))


def episode(weights, key):
    def step(seen, key):
        pushing, resetting = random.split(key)
        seen = jnp.tanh(weights @ seen) * 1.3 + 0.1 * random.normal(pushing, (3,))
        return jnp.where(seen[0] > 1, random.uniform(resetting, (3,), minval=-0.3), seen), seen[1]

    return lax.scan(step, random.normal(key, (3,)), random.split(key, 9))[1].sum()


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", [jaxga.SNES(16), jaxga.DE(9)])
@pytest.mark.parametrize("noisy", ["shared", True])
def test_a_run_keeps_its_bits(algorithm, noisy, monkeypatch):
    problem = problems.from_function(episode, spaces.Around(np.eye(3)), noisy=noisy)
    fast = jaxga.run(algorithm, problem, trials=2, generations=9)
    monkeypatch.setattr(compiling, "_TRACED", compiling.Cache(9))
    monkeypatch.setattr(_per_genome, "with_unrolled_draws", lambda function: function)
    usual = jaxga.run(algorithm, problem, trials=2, generations=9)
    assert fast.equals(usual) and fast.programs != usual.programs
