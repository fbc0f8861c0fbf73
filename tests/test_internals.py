"""What relies on how JAX and XLA work inside. `make newest` also runs this on their latest."""

import jax
import numpy as np
from helpers import ROOT, finish, free_port, start

import jaxga
from jaxga import problems, spaces
from jaxga._core import internals


def test_one_file_holds_jaxs_private_names():
    users = [p.name for p in (ROOT / "jaxga").rglob("*.py") if "jax._src" in p.read_text("utf-8")]
    assert users == ["internals.py"]
    assert isinstance(internals.xla_bridge._topology_factories, dict)


def test_processes_can_wait_for_each_other():
    program = """
import sys, jax
from jaxga._core import internals
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
internals.wait_for_processes("test", 100)
"""
    address = f"127.0.0.1:{free_port()}"
    processes = [start("-c", program, address, number) for number in (0, 1)]
    assert [finish(process)[0] for process in processes] == [0, 0]


def test_floats_keep_their_bits_in_a_batch():
    runs = [
        jaxga.run(jaxga.NSGA2(8), problems.zdt(1, 3), trials=2, generations=99, batch_size=n)
        for n in (1, 2)
    ]
    assert runs[0].identical(runs[1])


def test_loops_that_are_compiled_whole_still_work():
    assert jaxga.solve(problems.maxcut([(0, 1), (1, 2)]), steps=9).value == 2
    assert jaxga.solve(problems.maxsat([[1], [2], [-1, -2]]), steps=99).cost == 1
    ga, problem = (
        jaxga.GOMEA(),
        problems.from_function(lambda genome: genome, spaces.Integers(0, 9)),
    )
    _, info = jax.lax.scan(
        lambda state, key: ga.step(key, state, problem), ga.init(0, problem), np.arange(50)
    )
    assert info.best_fitness.max() == 9
