"""An accelerator's code, run here on the CPU, and the planning of memory."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled_chunk, draws, finish, invoke, start, traced

import jaxga
from jaxga import _kernels, operators, problems, spaces
from jaxga._cli.run import cluster_options
from jaxga._common import resources
from jaxga._engine import batch, sizing
from jaxga._engine import rounds as runner
from jaxga._kernels import for_platform, platforms, vmap_rules
from jaxga._solve import restarts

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
        monkeypatch.setattr(resources, "free_bytes", lambda devices: 3.5e6)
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
        resources.free_bytes(
            [Device({"bytes_limit": 100, "bytes_in_use": used}) for used in (10, 60)]
        )
        == 36
    )
    assert resources.free_bytes([Device(None)]) == np.inf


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
    assert sorted(resources.left_by_cgroups(tmp_path)) == [400, 700]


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


def test_a_slow_accelerator_still_uses_the_whole_of_each_chunk(monkeypatch):
    monkeypatch.setattr(runner, "ROUND_SECONDS", 0)
    monkeypatch.setattr(runner, "OVERHEAD_SHARE", np.inf)
    seen = []
    with for_platform("gpu"):
        run(stagnation=None, callback=lambda so_far: seen.append(int(so_far.generations_run.max())))
    assert seen == [75, 150]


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


@pytest.mark.parametrize(
    ("options", "computed"),
    [
        ({"generations": 3}, 3),
        ({"generations": 10, "callback": lambda _: None, "callback_every": 1}, 10),
        pytest.param({"generations": 300}, 300, marks=pytest.mark.thorough),
        pytest.param({"max_evaluations": 4 * 7}, 7, marks=pytest.mark.thorough),
    ],
)
def test_an_accelerator_computes_only_the_generations_asked_for(options, computed, monkeypatch):
    passes, launch = [], batch.Batch._launch

    def counting(self, *args):
        passes.append(self.executable.chunk.rows)
        return launch(self, *args)

    monkeypatch.setattr(batch.Batch, "_launch", counting)
    with for_platform("gpu"):
        jaxga.run(jaxga.SGA(4), problems.onemax(8), **options)
    assert sum(passes) == computed


def test_a_fixed_chunk_wastes_little():
    for period in range(1, 3000):
        rows = sizing.fixed_length(period, 128)
        assert min(period, 16) <= rows <= 128
        assert -period % rows <= period / 8


@pytest.mark.parametrize(
    ("fitness", "most"),
    [
        (lambda x: x.sum(), 128),
        (lambda x: jax.lax.fori_loop(0, 1000, lambda _, y: jnp.sin(y), x).sum(), 2),
        (lambda x: jax.lax.while_loop(lambda y: y < 9, lambda y: y + 1, x[0]), 1),
        (lambda x: jnp.linalg.matrix_power(jnp.resize(x, (500, 500)), 4).sum(), 8),
    ],
)
def test_a_costly_fitness_gets_short_chunks(fitness, most):
    problem = problems.from_function(fitness, spaces.Reals(0, 1, 4))
    with for_platform("gpu"):
        rows, _ = sizing.chunk_length(traced(jaxga.DE(100), problem, generations=10**6), 1)
    assert most / 2 <= rows <= most


@pytest.fixture(params=[-2, 2])
def rough_division(request, monkeypatch):
    """Division as a GPU may do it: two units in the last place off."""
    exact = jax.lax.div

    def rough(a, b):
        found = exact(a, b)
        off = (found.view("int32") + request.param).view("float32")
        return jnp.where(jnp.isfinite(found) & (found != 0), off, found)

    monkeypatch.setattr(jax.lax, "div", rough)
    with for_platform("gpu"):
        yield


def test_an_accelerator_mends_its_division(rough_division):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(2, 10**4)) * 10.0 ** rng.integers(-9, 9, (2, 10**4))).astype("f4")
    a[:5], b[:5] = [0, np.inf, np.nan, 1, 7], [3, 2, 1, 0, 7]
    whole = rng.integers(1, 4096, (2, 10**4)).astype("f4")
    divided = jax.jit(lambda a, b: _kernels.exact_divide(a, b))
    np.testing.assert_array_equal(divided(whole[0] * whole[1], whole[1]), whole[0])
    with np.errstate(divide="ignore"):
        assert np.isclose(divided(a, b), a / b, rtol=0, atol=0, equal_nan=True).mean() > 0.999
        np.testing.assert_allclose(divided(a, b), a / b, rtol=2.0**-23)


def test_whole_features_get_their_own_cells_on_an_accelerator(rough_division):
    elites, numbers = jaxga.MAPElites(61, {"n": (0, 61, 61)}), jnp.arange(61)
    cells = jax.jit(lambda n: elites._cells(jaxga.Fitness.of(n, extras={"n": n})))(numbers)
    assert cells.tolist() == list(range(61))
    assert operators.sigma_scale(jnp.array([1, 1, 4, 4])).tolist() == [0, 0, 2, 2]


def test_a_large_batch_selects_the_same_parents_without_comparing_all_pairs(monkeypatch):
    def parents(stream):
        fitness = jaxga.Fitness.of(jaxga.random.uniform(stream, (37,)))
        return operators.select(stream, fitness, 41)

    with for_platform("gpu"):
        by_pairs = draws(parents, 50)
        monkeypatch.setattr(vmap_rules, "_MAX_PAIRS", 0)
        np.testing.assert_array_equal(draws(parents, 50), by_pairs)
        keys = jax.random.split(jax.random.key(0), 3)
        assert " sort[" in str(jax.make_jaxpr(jax.vmap(parents))(keys))


def test_a_float64_fitness_is_refused_on_a_tpu():
    with for_platform("tpu"), pytest.raises(jaxga.InputError, match=r'float64.*device="cpu"'):
        space = spaces.Reals(0, 1, 2, dtype="float64")
        jaxga.run(jaxga.DE(), problems.from_host(sum, space), generations=1)


@pytest.mark.parametrize(
    ("device", "message"),
    [
        ("tpu", "needs a 'tpu' device, and JAX has none"),
        ("", "JAX has none"),
        (0, "device must be a name"),
        ([], "device must be a name"),
        (jax.devices() * 2, "each once"),
    ],
)
def test_a_wrong_device_is_refused(device, message):
    with pytest.raises(jaxga.InputError, match=message):
        run(device=device)


CHOOSING = """
import jax, jaxga
from jaxga._engine.executable import Executable
compiled, used = Executable.compiled, []
Executable.compiled = lambda self: used.append([d.id for d in self.devices]) or compiled(self)
def run(**options):
    results = jaxga.run(jaxga.SGA(8), jaxga.problems.onemax(9), trials=6, generations=9, **options)
    print(*used[-1], sep="")
    return results
first, devices = run(), jax.devices()
others = [run(device="cpu"), run(device=devices[2]), run(device=devices[:0:-1])]
with jax.default_device(devices[1]):
    others += [run(), run(device=devices[0])]
assert all(first.identical(other) for other in others)
"""


@pytest.mark.system
def test_a_run_goes_where_it_is_sent():
    code, out, err = finish(start("-c", CHOOSING, JAX_NUM_CPU_DEVICES="3"))
    assert (code, out.split()) == (0, ["012", "012", "2", "21", "1", "0"]), err


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
def test_solve_keeps_serial_work_on_the_cpu(monkeypatch):
    chosen, real = [], restarts.run
    monkeypatch.setattr(restarts, "run", lambda **k: chosen.append(k["device"]) or real(**k))
    jaxga.solve(problems.onemax(8), steps=50)
    jaxga.solve(problems.from_host(np.count_nonzero, 8), steps=50)
    assert set(chosen) == {jax.devices("cpu")[0]}
    jaxga.solve(problems.sphere(3), steps=50, polish=False)
    assert chosen[-1] is None


def test_without_a_cpu_platform_the_error_says_what_to_set(monkeypatch):
    gpu = SimpleNamespace(platform="gpu")

    def local_devices(backend=None):
        if backend:
            raise RuntimeError(f"Unknown backend {backend}")
        return [gpu]

    cut, flip = problems.maxcut([(0, 1), (1, 2)]), jaxga.on_host(lambda rng, genome: ~genome)
    genomes = spaces.Bits(3).pack(np.ones((2, 3), bool))
    monkeypatch.setattr(jax, "local_devices", local_devices)
    monkeypatch.setattr(type(jax.config), "jax_platforms", "cuda")
    assert platforms.serial_device() is gpu
    for work in (lambda: jaxga.solve(cut, steps=9), lambda: flip.mutate_all(0, genomes, 0.1)):
        with pytest.raises(jaxga.InputError, match="Set JAX_PLATFORMS=cuda,cpu"):
            work()
