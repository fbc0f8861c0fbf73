"""Real processes: killed, on several devices, and in a `jax.distributed` job on loopback."""

import signal
import time

import numpy as np
import pytest
import worker
from helpers import ROOT, finish, free_port, invoke, start, wait_for

import jaxga

pytestmark = pytest.mark.cpu


@pytest.fixture(scope="module")
def unbroken():
    return worker.compute(device="cpu")


def stamp(path):
    return path.exists() and path.stat().st_mtime_ns


@pytest.mark.system
@pytest.mark.parametrize("kills", [2, pytest.param(12, marks=pytest.mark.slow)])
def test_kills_change_nothing(tmp_path, unbroken, kills):
    rng, checkpoint = np.random.default_rng(0), tmp_path / "checkpoint.npz"
    for kill in range(kills):
        if kill % 2:
            process = start(worker.__file__, tmp_path, "die-in-save", rng.integers(1, 4))
        else:
            before, process = stamp(checkpoint), start(worker.__file__, tmp_path)
            wait_for(lambda before=before: stamp(checkpoint) != before, process)
            time.sleep(rng.uniform(0, 0.06))
            process.kill()
        assert finish(process)[0] == -signal.SIGKILL
        assert not kill % 2 or list(tmp_path.glob(".*.part"))
    assert finish(start(worker.__file__, tmp_path))[0] == 0
    assert jaxga.load(tmp_path / "process-0.nc").identical(unbroken)
    assert not list(tmp_path.glob(".*.part"))


@pytest.mark.system
@pytest.mark.parametrize("devices", ["4"])
def test_devices_give_the_same_bits(tmp_path, unbroken, devices):
    code, out, err = finish(start(worker.__file__, tmp_path, JAX_NUM_CPU_DEVICES=devices))
    assert (code, out.strip()) == (0, devices), err
    assert jaxga.load(tmp_path / "process-0.nc").identical(unbroken)


@pytest.mark.system
def test_two_processes_give_the_same_bits(tmp_path, unbroken):
    address = f"127.0.0.1:{free_port()}"
    processes = [
        start(worker.__file__, tmp_path, address, n, JAX_NUM_CPU_DEVICES="2") for n in (0, 1)
    ]
    for number, (code, out, err) in enumerate([finish(process) for process in processes]):
        assert (code, out.split()[-1:]) == (0, ["4"]), err
        assert jaxga.load(tmp_path / f"process-{number}.nc").identical(unbroken)


@pytest.mark.slow
@pytest.mark.system
def test_processes_with_unequal_devices_are_refused(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    processes = [
        start(worker.__file__, tmp_path, address, n, JAX_NUM_CPU_DEVICES=str(n + 1)) for n in (0, 1)
    ]
    assert all("unequal numbers of devices" in finish(process)[2] for process in processes)


SHARING = """
import os, sys, jax, jax.numpy as jnp, jaxga
if sys.argv[2:]:
    address, number = sys.argv[2:]
    jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
elif sys.argv[1].endswith("alone") and hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
from jaxga._engine.program import Inputs
made, meshes = Inputs.__init__, []
Inputs.__init__ = lambda self, *args: made(self, *args) or meshes.append(self.mesh.shape.values())
def floats(x, key):
    shares = abs(x) / abs(x).sum() + x * x / abs(x).sum()
    return jnp.tanh(x[:25] * x[-25:]).sum() + 1000 * shares[3] + jax.random.normal(key)
space, make = jaxga.spaces.Reals(-1, 1, 300), jaxga.problems.from_function
cases = [
    (jaxga.SNES(129), make(floats, jaxga.spaces.Reals(-1, 1, 1000), noisy=True)),
    (jaxga.DE(9), make(floats, space, noisy=True, blocks=5)),
    (jaxga.SGA(9), make(jnp.sum, 40)),
    (jaxga.DE(9), make(floats, space, noisy=True)),
]
for number, case in enumerate(cases):
    results = jaxga.run(*case, trials=1 if sys.argv[2:] else 2, generations=40)
    jaxga.save(results, f"{sys.argv[1]}/{number}.nc")
    print("mesh", *meshes[-1] if meshes else ["idle"])
    meshes.clear()
"""


@pytest.mark.slow
@pytest.mark.system
def test_devices_and_hosts_share_one_trial_and_keep_its_bits(tmp_path):
    address = f"127.0.0.1:{free_port()}"
    processes = {
        "alone": start("-c", SHARING, tmp_path / "alone"),
        "devices": start("-c", SHARING, tmp_path / "devices", JAX_NUM_CPU_DEVICES="6"),
        **{n: start("-c", SHARING, tmp_path / n, address, n) for n in "01"},
    }
    meshes = {"alone": ["1 1"] * 4, "devices": [*["2 3"] * 3, "2 1"]}
    meshes |= {"0": [*["1 2"] * 3, "1 1"], "1": [*["1 2"] * 3, "idle"]}
    for name, (code, out, err) in {n: finish(p) for n, p in processes.items()}.items():
        found = [line[5:] for line in out.splitlines() if line.startswith("mesh")]
        assert (code, found) == (0, meshes[name]), err
        for number in range(4):
            own, alone = (jaxga.load(tmp_path / n / f"{number}.nc") for n in (name, "alone"))
            assert own.equals(alone.isel(trial=own.trial))


CALLING_BACK = """
import jax, jaxga, numpy as np
def fitness(genome):
    like = jax.ShapeDtypeStruct((), "float32")
    return jax.pure_callback(np.sum, like, genome, vmap_method="sequential")
flip = jaxga.on_host(lambda rng, genome: genome ^ (rng.random(20) < 0.1))
for case in [
    (jaxga.DE(6), jaxga.problems.from_function(fitness, jaxga.spaces.Reals(0, 1, 3))),
    (jaxga.Islands(jaxga.SGA(6, mutation=flip), 2), jaxga.problems.onemax(20)),
]:
    print(jaxga.run(*case, trials=4, generations=9).mean_fitness.values.tolist())
"""


@pytest.mark.system
def test_callbacks_run_where_there_are_two_devices():
    one, two = map(finish, [start("-c", CALLING_BACK, JAX_NUM_CPU_DEVICES=n) for n in "12"])
    assert (0, one[1]) == two[:2], two[2]


FORMULAS = """
import sys, jax, numpy as np
from formulas import OTHERS, PLAIN, formula, same_bits
from jaxga._engine.program import cpu_options
mesh, rows = jax.sharding.Mesh(jax.devices(), "trial"), jax.sharding.PartitionSpec("trial")
for seed in range(int(sys.argv[1])):
    function, x = formula(seed, PLAIN + OTHERS * 3, 4)
    spread = jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)
    one, two = (jax.jit(f, compiler_options=dict(cpu_options())) for f in (function, spread))
    print(same_bits(one(x), np.asarray(two(np.tile(x, (2, 1))))[len(x) :]))
"""


@pytest.mark.slow
@pytest.mark.system
@pytest.mark.parametrize("count", [20, pytest.param(400, marks=pytest.mark.slow)])
def test_floats_round_alike_on_one_device_and_on_two(count):
    process = start("-c", FORMULAS, count, JAX_NUM_CPU_DEVICES="2", PYTHONPATH=ROOT / "tests")
    _, out, err = finish(process, 20 * count)
    assert out.split() == ["True"] * count, err


EXPERIMENT = """
trials = 3
generations = {}
algorithm = {{ kind = "MuPlusLambda", population_size = 64 }}
problem = {{ kind = "leading_ones", length = 9000 }}
"""


def cluster(path, out):
    flags = ["--coordinator", f"127.0.0.1:{free_port()}", "--processes", 2, "--out", out]
    code = "from jaxga._engine import driver; driver.CHECKPOINT_SECONDS = 0; import jaxga.__main__"
    return [start("-c", code, "run", path, *flags, "--process-id", number) for number in (0, 1)]


@pytest.mark.slow
@pytest.mark.system
@pytest.mark.parametrize("victim", [0, 1])
def test_when_one_process_dies_the_other_says_so_and_a_restart_resumes(tmp_path, victim):
    path, checkpoint = tmp_path / "long.toml", tmp_path / "long.checkpoint" / "checkpoint.npz"
    path.write_text(EXPERIMENT.format(10**6))
    processes = cluster(path, tmp_path)
    try:
        wait_for(checkpoint.exists, *processes)
        processes[victim].kill()
        code, _, err = finish(processes[1 - victim])
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert code != 0
    assert "has died or cannot be reached" in err or (victim == 0 and "another task died" in err)
    assert "start the job again" in err.lower()
    assert "Traceback" not in err

    with np.load(checkpoint) as archive:
        path.write_text(EXPERIMENT.format(archive["0/carry/state.generation"].max() + 50))
    resumed = start("-m", "jaxga", "run", path, "--out", tmp_path, JAX_NUM_CPU_DEVICES="3")
    assert invoke("run", path, "--out", tmp_path / "alone").exit_code == 0
    code, out, err = finish(resumed)
    assert (code, out.splitlines()[0]) == (0, "Using cpu: 3 devices"), err
    assert jaxga.load(tmp_path / "long.nc").identical(jaxga.load(tmp_path / "alone" / "long.nc"))


FAILING = """
import itertools, os, signal, sys, jax, jaxga
address, number, folder, how = sys.argv[1:]
jax.distributed.initialize(address, 2, int(number), coordinator_bind_address=address)
calls = itertools.count()
def fitness(genome):
    if number == "1" and next(calls) == 41:
        os.kill(os.getpid(), signal.SIGTERM) if how == "sigterm" else {}["the cause"]
    return genome.sum()
problem = jaxga.problems.from_host(fitness, 8)
jaxga.run(jaxga.SGA(2), problem, trials=2, generations=10**6, checkpoint=folder)
"""


@pytest.mark.slow(but_first=True)
@pytest.mark.system
@pytest.mark.parametrize("how", ["error", "sigterm"])
def test_when_one_process_must_end_all_save_and_end(tmp_path, how):
    address = f"127.0.0.1:{free_port()}"
    processes = [start("-c", FAILING, address, number, tmp_path, how) for number in (0, 1)]
    for code, _, err in [finish(process, 100) for process in processes]:
        assert code == 143 if how == "sigterm" else "KeyError: 'the cause'" in err, err
    with np.load(tmp_path / "checkpoint.npz") as archive:
        assert archive["0/carry/state.generation"][1] == 20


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
