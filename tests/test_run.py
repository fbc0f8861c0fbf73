import json
import math
import os
import re
import signal
import time
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from helpers import random_bits

import jaxga
from jaxga import problems
from jaxga._engine import rounds as runner
from jaxga._engine import sizing
from jaxga._engine.plan import Plan
from jaxga._engine.rounds import Runner

GA = jaxga.SGA(30, 0.01, clamping=jaxga.Clamping(0.05, 0.2, 10))
STAIRS = problems.staircase(10, 2, 0.3, 1.0, cardinality=2)
ONEMAX = problems.onemax(40)
USUAL = ["mean_fitness", "best_fitness", "clamped_loci", "best_genome", "best_genome_fitness"]


def run(problem=STAIRS, ga=GA, **options):
    return jaxga.run(ga, problem, **{"trials": 3, "generations": 60, "batch_size": 1} | options)


@pytest.mark.thorough
def test_a_trial_depends_only_on_the_seed_its_number_and_the_settings(monkeypatch):
    alone = run(trials=5, generations=1500)
    assert len(np.unique(alone.mean_fitness[:, -1])) == 5
    assert run(trials=5, generations=1500, batch_size=5).identical(alone)
    assert run(trials=5, generations=1500, key=jax.random.key(0), batch_size=2).identical(alone)
    assert run(trials=2, generations=1500).equals(alone.isel(trial=slice(2)))
    assert run(generations=70).mean_fitness.equals(alone.mean_fitness[:3, :70])
    assert not run(generations=70, key=1).mean_fitness.equals(alone.mean_fitness[:3, :70])
    monkeypatch.setattr(sizing, "MAX_ROWS", 7)
    recorded = run(trials=5, generations=1500, record=["step_frequency"], record_every=3)
    assert recorded[USUAL].equals(alone[USUAL])


LARGE = 20_000  # In a population this size, one last digit of a float soon changes a genome.
FLOAT_CASES = {
    "sus": jaxga.SGA(LARGE, optax.linear_schedule(0.007, 0.003, 50)),
    "roulette": jaxga.SGA(
        LARGE, optax.cosine_decay_schedule(0.007, 70, 0.3), selection=jaxga.RouletteSelection()
    ),
    "rank": jaxga.SGA(
        LARGE, optax.exponential_decay(0.007, 30, 0.7), selection=jaxga.RankSelection(0.7)
    ),
    "pbil": jaxga.PBIL(LARGE, optax.polynomial_schedule(0.03, 0.01, 1.7, 50), 0.3),
    "gradient": jaxga.NaturalGradientEDA(LARGE, optax.adam(0.003), learning_rate=0.7),
}


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize("ga", FLOAT_CASES.values(), ids=FLOAT_CASES)
def test_no_float_is_rounded_otherwise_in_a_batch(ga):
    problem = problems.staircase(16, 2, 0.3, 1.0, cardinality=2)
    sweep = {"problem.noise": [0.7, 1.3], "problem.increment": [0.1, 0.3]}
    alone, batched = (run(problem, ga, trials=1, sweep=sweep, batch_size=size) for size in (1, 4))
    assert batched.identical(alone)


@pytest.mark.thorough
def test_a_users_float_sums_do_not_depend_on_the_batch():
    weights = np.random.default_rng(0).normal(size=(300, 20)).astype(np.float32)

    def fitness(genome, key):
        return 0.1 * jnp.tanh(genome.astype("float32") @ weights).sum() + jax.random.normal(key)

    problem = problems.from_function(fitness, 300, noisy=True)
    assert run(problem, generations=1200, batch_size=3).identical(run(problem, generations=1200))


def formula(x):
    """A sum of products, whose last digit shows which of them were rounded."""
    return 0.3 * jnp.exp(-x / 3.3) + 0.1 / jnp.sqrt(x + 1.0) + 0.01 * jnp.log(x + 2.0) * jnp.tanh(x)


def write_rate(key, genome, rate):
    return jnp.unpackbits(rate[None].view("uint8")) == 1


WEIGHTS = np.float32([0.3, 0.7, 1.1])
USERS_FLOATS = {
    "schedule": (
        jaxga.SGA(2, lambda generation: formula(generation / 17), mutation=write_rate),
        problems.onemax(32),
    ),
    "optimiser": (
        jaxga.NaturalGradientEDA(4, optax.adam(0.001)),
        problems.from_function(lambda genome: formula(genome.astype("float32") @ WEIGHTS), 3),
    ),
}


@pytest.mark.thorough
@pytest.mark.usefixtures("lenient")
@pytest.mark.parametrize(("ga", "problem"), USERS_FLOATS.values(), ids=USERS_FLOATS)
def test_a_users_floats_keep_their_last_digit_in_a_batch(ga, problem):
    measure = {"own": lambda genomes, fitness: formula(fitness[0]) * formula(genomes.mean())}
    plan = Plan(ga, problem, trials=3, generations=200, measure=measure)
    alone, batched = (Runner(plan, batch_size=n) for n in (1, 3))
    assert batched.results().identical(alone.results())
    each = (runner.groups[0].progress for runner in (alone, batched))
    jax.tree.map(np.testing.assert_array_equal, *each)


@pytest.mark.thorough
def test_each_trial_can_have_its_own_instance():
    made = []

    def instance(key):
        made.append(problems.random_ksat(key, 20, 90))
        return made[-1]

    results = run(instance, batch_size=3)
    assert len(set(results.instance.values)) == 3
    for trial, problem in enumerate(made):
        score = problem.evaluate(results.best_genome.values[trial][None]).item()
        assert score == results.best_genome_fitness[trial] == results.best_fitness[trial].max()
    assert run(made).equals(results)


@pytest.mark.thorough
def test_records_describe_the_evaluated_population():
    problem, start = problems.staircase(10, 2, 0.3, 0, cardinality=2), random_bits(2, 30, 40)
    results = run(
        problem,
        trials=2,
        batch_size=2,
        generations=61,
        genomes=start,
        record=[
            "one_frequency",
            "stage_frequency",
            "step_frequency",
            "clamped",
            "final_population",
        ],
        measure={"genomes": lambda genomes, fitness: genomes, "top": lambda _, f: f.max()},
        record_every=4,
    )
    genomes, sampled = results.genomes.values, results.sel(generation=results.recorded_generation)
    assert results.recorded_generation.values.tolist() == list(range(0, 61, 4))
    np.testing.assert_array_equal(genomes[:, 0], start)
    np.testing.assert_array_equal(genomes[:, -1], results.final_population)
    stages = genomes.reshape(2, 16, 30, 2, 10, 2).all(-1)
    np.testing.assert_allclose(results.one_frequency, genomes.mean(2), rtol=1e-7)
    np.testing.assert_allclose(results.stage_frequency, stages.mean(2), rtol=1e-7)
    np.testing.assert_allclose(results.step_frequency, stages.cumprod(-1).mean(2), rtol=1e-7)
    fitness = np.reshape(problem.evaluate(genomes.reshape(-1, 40)), (2, 16, 30))
    np.testing.assert_allclose(sampled.mean_fitness, np.mean(fitness, 2), atol=1e-6)
    np.testing.assert_array_equal(sampled.best_fitness, results.top)
    np.testing.assert_array_equal(sampled.clamped_loci, results.clamped.sum("locus"))
    assert results.clamped.any()
    np.testing.assert_array_equal(
        results.best_genome_generation, results.best_fitness.argmax("generation")
    )


@pytest.mark.thorough
def test_large_integers_and_minimising_report_the_users_own_values():
    problem = problems.from_function(lambda g: 2**30 + g.sum(), 12, minimise=True)
    results = run(problem, target=2**30)
    assert results.goal == "minimise"
    assert (results.best_genome_fitness == 2**30).all()
    assert not results.best_genome.any()
    assert (results.mean_fitness > results.best_fitness).all()


@pytest.mark.thorough
def test_nans_and_infeasible_results_are_counted_and_warned_of():
    problem = problems.from_function(
        lambda g: jnp.where(g[0], math.nan, g.sum(dtype="float32")),
        12,
        violation=lambda g: 1 + g[:4].sum(),
    )
    with pytest.warns(UserWarning) as caught:
        results = run(problem, target=0, genomes=np.arange(30)[:, None] < [7] + [15] * 11)
    assert re.search(
        "gave NaN.*3 trials found no feasible", " ".join(str(w.message) for w in caught)
    )
    assert (results.nan_count[:, 0] == 7).all()
    assert (results.stop_reason == "generations").all()
    assert (results.best_genome_violation == 1).all()
    assert (results.best_genome_fitness == results.best_genome.sum("locus")).all()


@pytest.mark.thorough
def test_a_cell_equals_its_setting_run_alone():
    axes = {
        "mutation_rate": [0, 0.01, 0.5],
        "clamping.flag_period": [3, 10],
        "problem.noise": [0, 1.0],
    }
    swept = run(sweep=axes, trials=2, batch_size=5)
    assert swept.mean_fitness.dims == (*axes, "trial", "generation")
    for rate, period, noise in [(0, 3, 1.0), (0.5, 10, 0), (0.01, 10, 1.0), (0.01, 3, 0)]:
        ga = jaxga.SGA(30, rate, clamping=jaxga.Clamping(0.05, 0.2, period))
        alone = run(problems.staircase(10, 2, 0.3, noise, cardinality=2), ga, trials=2)
        assert swept.sel(dict(zip(axes, (rate, period, noise), strict=True)), drop=True).equals(
            alone
        )


@pytest.mark.thorough
def test_sizes_and_operators_can_be_swept():
    swept = run(ONEMAX, sweep={"problem.length": [40, 9], "clamping": [GA.clamping, None]})
    assert swept.length[:, 0, 0].values.tolist() == [40, 9]
    assert swept.clamping.values[1] == "None"
    assert (
        swept[USUAL]
        .isel({"problem.length": 0, "clamping": 0}, drop=True)
        .equals(run(ONEMAX)[USUAL])
    )
    assert not swept.best_genome[1, ..., 9:].any()
    assert not swept.clamped_loci[:, 1].any()


@pytest.mark.thorough
def test_seeds_and_rates_share_one_trace_and_one_program(compilations):
    traces = []
    problem = problems.from_function(lambda genome: traces.append(1) or genome.sum(), 17)
    run(problem, sweep={"mutation_rate": [0.1, 0.2, 0.3]}, batch_size=9)
    assert compilations
    compilations.clear()
    run(
        problem,
        key=5,
        generations=99,
        target=16,
        sweep={"mutation_rate": [0, 0.5, 1]},
        batch_size=9,
    )
    assert (len(traces), compilations) == (1, [])


@pytest.mark.thorough
def test_a_schedule_follows_the_generation(lenient):
    ga = jaxga.SGA(4, optax.piecewise_constant_schedule(1.0, {3: 0.0}), crossover=None)
    results = run(problems.onemax(5), ga, generations=6, genomes=np.zeros((4, 5)))
    assert results.mean_fitness[0].values.tolist() == [0, 5, 0, 5, 5, 5]


@pytest.mark.parametrize("batch_size", [1, 3])
def test_stopping(batch_size):
    full = run(ONEMAX, batch_size=batch_size, generations=200).best_fitness.values
    results = run(ONEMAX, batch_size=batch_size, generations=10**9, target=38)
    ends = (full >= 38).argmax(1) + 1
    assert len(set(ends)) > 1
    assert results.generations_run.values.tolist() == ends.tolist()
    assert (results.evaluations == 30 * ends).all()
    assert (results.best_genome.sum("locus") >= 38).all()
    assert (results.stop_reason == "target").all()
    for rows, whole, end in zip(results.best_fitness.values, full, ends, strict=True):
        assert rows.tolist() == [*whole[:end], *[whole[end - 1]] * (max(ends) - end)]

    results = run(ONEMAX, batch_size=batch_size, generations=None, stagnation=7)
    assert (results.generations_run == results.best_genome_generation + 8).all()
    assert (results.stop_reason == "stagnation").all()
    results = run(ONEMAX, batch_size=batch_size, max_evaluations=119)
    assert (results.evaluations == 90).all()
    assert (results.stop_reason == "max_evaluations").all()


@pytest.mark.filterwarnings("ignore:The run was interrupted")
@pytest.mark.parametrize(
    ("reason", "options"),
    [
        ("time_limit", {"time_limit": 0.2}),
        ("callback", {"callback": lambda so_far: so_far.generations_run.min() > 5}),
        (
            "interrupted",
            {"callback": lambda _: os.kill(os.getpid(), signal.SIGINT) or time.sleep(0.1)},
        ),
    ],
)
def test_an_early_end_keeps_what_was_done(reason, options, tmp_path):
    results = run(generations=None, checkpoint=tmp_path, **options)
    assert (results.stop_reason == reason).all()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    least, further = int(results.generations_run.min()), results.sizes["generation"] + 5
    straight = run(generations=further)
    assert results.mean_fitness[:, :least].equals(straight.mean_fitness[:, :least])
    assert run(generations=further, checkpoint=tmp_path).identical(straight)


def test_memory_does_not_grow_with_the_populations():
    ga, problem = jaxga.SGA(64), problems.onemax(8192)
    run(problem, ga, trials=1, generations=1)
    tracemalloc.start()
    run(problem, ga, trials=1, generations=3000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3000 * 64 * 8192 / 8 / 50


def test_progress_moves_with_each_batch_and_reaches_the_end(monkeypatch):
    seen = []

    class Bar(runner.tqdm):
        def update(self, step):
            super().update(step)
            seen.append(self.n)

    monkeypatch.setattr(runner, "tqdm", Bar)
    run(trials=4, generations=500, batch_size=1, progress=True)
    assert seen == sorted(seen)
    assert seen[:4] == [0, 0, 0, 1]
    assert seen[-1] == 500


def test_batch_sizes_on_a_cpu():
    assert sizing.cpu_batch(20, 2, data=250_000, genomes=100) == 1
    assert sizing.cpu_batch(20, 2, data=400, genomes=100) == 10
    assert sizing.cpu_batch(20, 2, data=14_000, genomes=100) == 5
    assert sizing.cpu_batch(20, 2, data=14_000, genomes=500) == 1


def test_results_round_trip_and_are_never_silently_replaced(tmp_path):
    results, path = run(sweep={"mutation_rate": [0.1, None]}), tmp_path / "new" / "run.nc"
    jaxga.save(results, path)
    jaxga.save(results, path)
    assert jaxga.load(path).identical(results)
    assert jaxga.load(path).best_genome.dtype == bool
    assert xr.load_dataset(path).identical(results)
    assert json.loads(results.settings)["algorithm"]["clamping"]["flag_period"] == 10
    assert (json.loads(results.versions)["jax"], results.seed, results.device) == (
        jax.__version__,
        "0",
        "cpu",
    )
    with pytest.raises(FileExistsError, match="overwrite=True"):
        jaxga.save(run(), path)
    assert jaxga.load(path).identical(results)
    jaxga.save(run(), path, overwrite=True)
    assert jaxga.load(path).identical(run())
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(jaxga.InputError, match=r"run\.nc is damaged"):
        jaxga.load(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"sweep": {"mutation": [1], "rate": [1]}},
            "sweep name 'rate'.*clamping.flag_period.*problem.noise",
        ),
        ({"sweep": {"mutation_rate": [0.1, 2]}}, "mutation_rate must be from 0 to 1"),
        ({"sweep": {"mutation_rate": 0.1}}, "must be a list"),
        ({"sweep": {"mutation_rate": [0.1, 0.1]}}, "each once"),
        ({"sweep": {"clamping": [None], "clamping.flag_period": [1]}}, "has no flag_period"),
        ({"problem": ONEMAX, "record": ["step_frequency"]}, "Unknown record"),
        ({"measure": {"trial": len}}, "cannot be called 'trial'"),
        ({"generations": None}, "Say when to stop"),
        ({"trials": 0}, "trials must be from 1"),
        ({"max_evaluations": 29}, "must cover one generation"),
        (
            {"problem": [ONEMAX, problems.from_host(sum, 40, minimise=True)], "trials": 2},
            "Run them apart",
        ),
        ({"problem": [ONEMAX]}, "pass trials=1"),
        ({"problem": lambda genome: 1}, "from_function"),
        ({"genomes": np.ones((2, 39))}, r"shape \(n, 40\)"),
        ({"ga": jaxga.SGA(2**20), "problem": problems.onemax(10**8)}, r"needs about [\d,.]+ GB"),
        ({"trials": 10**9}, r"needs about [\d,.]+ GB"),
        (
            {"generations": 2 * 10**9, "record": ["one_frequency"]},
            r"needs about [\d,.]+ GB.*record_every",
        ),
    ],
)
def test_bad_input_is_refused_before_anything_compiles(options, message, compilations):
    with pytest.raises((jaxga.InputError, MemoryError), match=message):
        run(**options)
    assert not compilations


def test_a_bare_fitness_function_is_named_as_the_mistake():
    with pytest.raises(jaxga.InputError, match="Wrap a fitness function"):
        run(lambda genome: genome[0])


@pytest.mark.parametrize(
    "options",
    [
        {"ga": jaxga.SGA(4, lambda generation: 0.1 if generation < 5 else 0.01)},
        {"ga": jaxga.SGA(4, crossover=lambda key, a, b: (a, b) if a[0] else (b, a))},
        {"measure": {"median": lambda genomes, fitness: np.median(fitness)}},
    ],
)
def test_plain_python_in_a_traced_function_is_explained(options):
    with pytest.raises(jaxga.InputError, match=r"cannot trace .* Write it with jax\.numpy"):
        run(**options)


def test_a_schedule_out_of_range_is_refused(lenient):
    with pytest.raises(
        jaxga.InputError, match=r"schedule for mutation_rate gives 1\.0.* generation 26"
    ):
        run(ga=jaxga.SGA(4, optax.linear_schedule(0.0, 2.0, 50)))
