"""What relies on how JAX and XLA work inside. `make newest` also runs this on their latest."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ROOT, finish, free_port, start, traced

import jaxga
from jaxga import problems, spaces
from jaxga._tracing.guard import call_guarded


def test_no_private_name_of_jax_is_imported():
    """Ruff's rule SLF001 refuses the private attributes of any object."""
    private = re.compile(r"\bjax(lib)?(\.\w+)*\._[a-z]|from jax(lib)?\b.* import .*\b_[a-z]")
    assert private.search("from jax._src import core")
    assert [p for p in (ROOT / "jaxga").rglob("*.py") if private.search(p.read_text("utf-8"))] == []


@pytest.mark.parametrize("late", [0, pytest.param(40, marks=pytest.mark.slow)])
def test_processes_wait_for_one_that_is_late(late):
    program = """
import sys, time, jax, numpy as np
from jaxga._engine import cluster
address, number, late = sys.argv[1], *map(int, sys.argv[2:])
jax.distributed.initialize(address, 2, number, coordinator_bind_address=address)
jax.devices()
time.sleep(number * late)
assert cluster.gather(np.int32([number])).tolist() == [[0], [1]]
"""
    address = f"127.0.0.1:{free_port()}"
    processes = [start("-c", program, address, number, late) for number in (0, 1)]
    assert [finish(process)[0] for process in processes] == [0, 0]


@pytest.mark.thorough
def test_floats_keep_their_bits_in_a_batch():
    runs = [
        jaxga.run(jaxga.NSGA2(8), problems.zdt(1, 3), trials=2, generations=99, batch_size=n)
        for n in (1, 2)
    ]
    assert runs[0].identical(runs[1])


@pytest.mark.thorough
def test_loops_that_are_compiled_whole_still_work():
    assert jaxga.solve(problems.maxcut([(0, 1), (1, 2)]), steps=9).value == 2
    assert jaxga.solve(problems.maxsat([[1], [2], [-1, -2]]), steps=99).cost == 1
    ga = jaxga.GOMEA()
    problem = problems.from_function(lambda genome: genome, spaces.Integers(0, 9))
    _, info = jax.lax.scan(
        lambda state, key: ga.step(key, state, problem), ga.init(0, problem), np.arange(50)
    )
    assert info.best_fitness.max() == 9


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


def test_tracing_a_users_code_again_gives_an_equal_program():
    class Own(jaxga.NSGA2):
        def report(self, state):
            return {
                "most": jax.lax.reduce(state.population, np.uint32(0), lambda a, b: a | b, (0, 1))
            }

    first, second = (traced(Own(4), problems.lotz(3), generations=1) for _ in "12")
    assert first.functions.breeding.program is not second.functions.breeding.program
    assert first.functions.breeding.program == second.functions.breeding.program
