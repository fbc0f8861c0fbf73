"""An accelerator's code, run here on the CPU, and the planning of memory."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import compiled_chunk, finish, invoke, start

import jaxga
from jaxga import _memory, problems
from jaxga._cli.run import cluster_options
from jaxga._engine import batch, sizing
from jaxga._engine import rounds as runner
from jaxga._kernels import for_platform

GA = jaxga.SGA(30, 0.01, clamping=jaxga.Clamping(0.05, 0.2, 10))


def formula(key):
    return problems.random_ksat(key, 40, 170)


def run(**options):
    return jaxga.run(
        GA,
        formula,
        **{
            "trials": 4,
            "generations": 150,
            "record": ["one_frequency"],
            "record_every": 7,
            "stagnation": 40,
        }
        | options,
    )


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["gpu", "tpu"])
def test_an_accelerators_bits_hold_under_any_batch_sweep_or_resume(name, tmp_path):
    with for_platform(name):
        whole = run()
        assert len(set(whole.generations_run.values)) > 1
        assert (whole.best_genome_fitness > 160).all()
        run(generations=45, trials=3, batch_size=1, checkpoint=tmp_path)
        assert run(batch_size=1, checkpoint=tmp_path).identical(whole)
        swept = run(trials=2, sweep={"mutation_rate": [0.3, 0.01]}).isel(mutation_rate=1, drop=True)
    assert swept.best_genome.equals(whole.best_genome[:2])


@pytest.mark.thorough
def test_an_accelerators_chunks_record_what_the_cpus_do():
    """With operators whose bits are the same on both paths, all results are."""
    ga = jaxga.SGA(30, selection=jaxga.TournamentSelection(), mutation=jaxga.SingleFlipMutation())
    options = {
        "trials": 3,
        "generations": 150,
        "record": ["step_frequency", "final_population"],
        "record_every": 7,
        "stagnation": 40,
    }
    on_cpu = jaxga.run(ga, problems.staircase(10, 2, 0.3, 1.0, cardinality=2), **options)
    with for_platform("gpu"):
        assert jaxga.run(
            ga, problems.staircase(10, 2, 0.3, 1.0, cardinality=2), **options
        ).identical(on_cpu)


@pytest.mark.thorough
def test_state_stays_on_an_accelerator_and_is_donated(monkeypatch):
    commits, commit = [], batch.Batch.commit
    monkeypatch.setattr(
        batch.Batch, "commit", lambda self: commits.append(self.generation) or commit(self)
    )
    with for_platform("gpu"):
        jaxga.run(GA, problems.onemax(40), trials=4, generations=500)
        program = compiled_chunk(GA, problems.onemax(40), trials=4, generations=500)
    assert commits == [500]
    assert program.memory_analysis().alias_size_in_bytes >= 4 * 30 * 8


@pytest.mark.thorough
@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_a_batch_is_sized_by_the_compilers_figure_and_halved_if_it_runs_out(error, monkeypatch):
    sizes, advance = [], batch.Batch.advance

    def failing(self, program, until, *args):
        sizes.append(self.executable.size)
        advance(self, program, until, *args)
        if self.executable.size > 1 and until > 1:
            raise error("RESOURCE_EXHAUSTED: out of memory")

    with for_platform("gpu"):
        whole = run()
        monkeypatch.setattr(batch.Batch, "advance", failing)
        monkeypatch.setattr(
            sizing, "planned_bytes", lambda program: 10**6 * len(program.out_info[0][0])
        )
        monkeypatch.setattr(_memory, "free_bytes", lambda devices: 3.5e6)
        assert run().identical(whole)
        assert list(dict.fromkeys(sizes)) == [2, 1]
        with pytest.raises(MemoryError, match="Lower batch_size"):
            run(batch_size=4)


def test_planned_memory_is_never_below_the_compilers():
    program = compiled_chunk(GA, problems.onemax(40), generations=9)
    found = program.memory_analysis()
    assert (
        sizing.planned_bytes(program)
        >= found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes
    )


def test_memory_in_use_on_a_device_is_counted():
    class Device:
        platform = "gpu"

        def __init__(self, report):
            self.memory_stats = lambda: report

    assert (
        _memory.free_bytes(
            [Device({"bytes_limit": 100, "bytes_in_use": used}) for used in (10, 60)]
        )
        == 36
    )
    assert _memory.free_bytes([Device(None)]) == np.inf


def test_limits_of_parent_cgroups_in_both_versions(tmp_path):
    files = {
        "proc/self/cgroup": "4:cpu:/x\n3:memory:/slurm/job\n0::/job/step",
        "sys/fs/cgroup/memory/slurm/memory.limit_in_bytes": "700",
        "sys/fs/cgroup/job/step/memory.max": "max",
        "sys/fs/cgroup/job/memory.max": "500",
        "sys/fs/cgroup/job/memory.stat": "anon 100\nfile 300",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert sorted(_memory.left_by_cgroups(tmp_path)) == [400, 700]


def test_a_run_beyond_ulimit_gets_the_estimate():
    program = """
import resource, jax, psutil, jaxga
jaxga.run, jax.devices()
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9,) * 2)
jaxga.run(jaxga.SGA(10**5), jaxga.problems.onemax(10**5), generations=1)
"""
    assert "MemoryError: One trial needs about" in finish(start("-c", program))[2]


def test_a_huge_sweep_is_refused_with_its_count():
    with pytest.raises(jaxga.InputError, match="100,000,000 cells"):
        run(sweep={"elites": range(10**4), "population_size": range(10**4)})


def test_joining_a_cluster(tmp_path):
    slurm = {"SLURM_STEP_TASKS_PER_NODE": "1(x2)", "CUDA_VISIBLE_DEVICES": "0,1,2,3"}
    assert cluster_options(None, slurm) == {"local_device_ids": [0, 1, 2, 3]}
    assert cluster_options("node1:99", slurm | {"SLURM_STEP_TASKS_PER_NODE": "4(x2)"}) == {}
    assert cluster_options("127.0.0.1:99", {}) == {"coordinator_bind_address": "127.0.0.1:99"}
    assert "must be HOST:PORT" in invoke("run", tmp_path, "--coordinator", "127.0.0.1").stderr


@pytest.mark.system
def test_the_check_command(lenient):
    result = invoke("check", "--quick")
    assert (result.exit_code, result.stdout.count("| same")) == (0, 4)


def test_a_slow_accelerator_still_uses_the_whole_of_each_chunk(monkeypatch):
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    monkeypatch.setattr(runner, "OVERHEAD_SHARE", np.inf)
    seen = []
    with for_platform("gpu"):
        run(stagnation=None, callback=lambda so_far: seen.append(int(so_far.generations_run.max())))
    assert seen == [50, 100, 150]


@pytest.mark.thorough
def test_many_batches_still_advance_by_long_strides(monkeypatch):
    turns, advance = [], batch.Batch.advance
    monkeypatch.setattr(batch.Batch, "advance", lambda *args: turns.append(advance(*args)))
    # On this clock only the turns take time, and one for each batch already fills a round.
    clock = SimpleNamespace(monotonic=lambda: len(turns) * runner.TURN_SECONDS)
    monkeypatch.setattr(runner, "time", clock)
    monkeypatch.setattr(runner, "ROUND_SECONDS", 4 * runner.TURN_SECONDS)
    run(stagnation=None, batch_size=1, checkpoint_every=0)
    assert len(turns) == 4 * 3  # Of 1, 32 and the other 117 generations.
