import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import finish, start
from jax import lax, random

import jaxga
from jaxga import problems, spaces
from jaxga._tracing import batching, compiling
from jaxga._tracing.programs import Closure
from jaxga._tracing.rewriting import for_a_cpu

pytestmark = [pytest.mark.cpu, pytest.mark.usefixtures("lenient")]


def rewritten(function, *args):
    traced = compiling.trace(function, *args)
    return Closure(traced.arrays, for_a_cpu(traced.program))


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
    found = rewritten(function, key)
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
    compiling._traced.cache_clear()
    monkeypatch.setattr(batching, "for_a_cpu", lambda program: program)
    usual = jaxga.run(algorithm, problem, trials=2, generations=9)
    compiling._traced.cache_clear()
    assert fast.equals(usual)


@pytest.mark.parametrize("size", [3, 20])
@pytest.mark.parametrize(
    "function",
    [
        jnp.linalg.slogdet,
        jnp.linalg.eigvalsh,
        jnp.linalg.cholesky,
        jnp.linalg.qr,
        jnp.linalg.svdvals,
        lambda a: jnp.linalg.solve(a, a[..., :2] + 1),
    ],
)
def test_matrices_one_by_one_give_what_a_batch_gives(function, size):
    roots = np.random.default_rng(0).normal(size=(2, 5, size, size)).astype("f4")
    matrices = roots @ roots.swapaxes(-1, -2) + np.eye(size, dtype="f4")
    found = rewritten(function, matrices)
    assert "scan" in found.program.primitives or size**3 * 10 <= 2**12
    for own, usual in zip(
        *map(jax.tree.leaves, (found(matrices), function(matrices))), strict=True
    ):
        np.testing.assert_allclose(own, usual, rtol=1e-5, atol=1e-5)


ON_ALL_CORES = """
import jax.numpy as jnp, jaxga
from jaxga._common import resources
space, options = jaxga.spaces.Reals(-1, 1, 80), {"trials": resources.cores(), "batch_size": 1}
for algorithm, fitness in [
    (jaxga.DE(), lambda x: jnp.linalg.slogdet(jnp.outer(x, x) + jnp.eye(80))[1]),
    (jaxga.DE(), lambda x: abs(jnp.fft.fft2(jnp.outer(x, x))).max()),
]:
    jaxga.run(algorithm, jaxga.problems.from_function(fitness, space), generations=40, **options)
elites = jaxga.MAPElites(features={"tip": [(0, 1, 9)] * 2}, emitter=jaxga.CMAES(36), emitters=5)
print(jaxga.run(elites, jaxga.problems.arm(80), generations=40, **options).sizes["generation"])
"""


@pytest.mark.system
def test_a_batch_on_each_core_never_waits_for_the_threads_that_those_fill():
    assert finish(start("-c", ON_ALL_CORES))[:2] == (0, "40\n")
