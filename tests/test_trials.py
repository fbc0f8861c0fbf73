"""Trials are an axis: what each further one costs, what reaches the host, and `history=False`."""

import cProfile
import itertools
import json
import math
import pstats

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiled_chunk, invoke, traced

import jaxga
from jaxga import analysis, problems, spaces
from jaxga._common import resources
from jaxga._engine import batch, improvements, instances, queue, variables
from jaxga._engine.plan import Plan
from jaxga._fitness.encoding import FEASIBLE
from jaxga._kernels import for_platform

GA, ONEMAX = jaxga.SGA(12), problems.onemax(24)
PLUS, LEADING = jaxga.MuPlusLambda(), problems.leading_ones(20)


@pytest.mark.parametrize("violation", [None, lambda genome: genome[0]])
def test_the_device_finds_each_genome_that_beats_all_before_it(violation, platform):
    problem = problems.from_function(jnp.sum, 3, violation=violation)
    record, rng = traced(jaxga.SGA(7), problem, generations=5).record, np.random.default_rng(0)
    rows = rng.integers(0, 6 if violation else 40, (60, 5, record.words.shape[0])).astype("u4")
    starts, counts = (rng.integers(0, most, 60).astype("i4") for most in (3, 6))
    bests, expected = rows[::-1, 0, :4] * (starts > 0)[:, None], [[] for _ in rows]
    rows[..., record.form.width] = False
    for trial, best in enumerate(bests[:, record.columns].tolist()):
        for row, genome in itertools.product(range(counts[trial]), range(7)):
            rank = rows[trial, row, record.form.width + 1 :].reshape(-1, 7)[:, genome].tolist()
            if rank > best or starts[trial] == row == genome == 0:
                best, rows[trial, row, record.form.width] = rank, True
                expected[trial].append([row * 7 + genome, *rank])
    find = jax.jit(jax.vmap(lambda *args: improvements.find(record, *args)))
    log = improvements.read(record, find(rows, starts, starts + counts, bests), np.arange(60), 0)
    positions = 7 * log[:, improvements.GENERATION] + log[:, improvements.ROW]
    entries = np.column_stack([positions, log[:, improvements.RANK :][:, record.columns]])
    assert [entries[log[:, improvements.TRIAL] == t].tolist() for t in range(60)] == expected


class Counting(jaxga.Algorithm):
    def breed(self, key, state, fitness):
        return state.genomes + self.population_size, state.memory


@pytest.mark.thorough
def test_no_improvement_is_lost_when_every_genome_is_one(platform):
    problem = problems.from_function(lambda number: number, spaces.Integers(0, 10**6))
    genomes = np.stack([np.arange(100), np.arange(100)[::-1]])
    results = jaxga.run(Counting(100), problem, trials=2, generations=600, genomes=genomes)
    rising, falling = map(json.loads, results.improvements.values)
    assert rising == [[k + 1, k] for k in range(60_000)]
    assert falling == [[k + 1, k + 99] for k in range(0, 60_000, 100)]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("name", "work", "options"),
    [
        ("cpu", (GA, ONEMAX), {"target": 22, "keep_best": 2, "record": ["one_frequency"]}),
        ("gpu", (GA, ONEMAX), {"stagnation": 5}),
        ("cpu", (jaxga.NSGA2(4), problems.lotz(6)), {"record": ["front", "final_population"]}),
    ],
)
def test_a_further_trial_costs_few_python_calls(name, work, options, tmp_path):
    def calls(trials, turn):
        folder = tmp_path / f"{trials}-{turn}"
        with for_platform(name), cProfile.Profile() as profile:
            for _ in ("a run", "its resume"):
                more = {"trials": trials, "batch_size": trials, "checkpoint": folder}
                jaxga.run(*work, generations=16, **more, **options)
        return pstats.Stats(profile).total_calls / 2

    few, many = [calls(trials, turn) for turn in range(2) for trials in (50, 1050)][2:]
    assert (many - few) / 1000 < 5


def test_the_host_gets_no_genomes_rank():
    def sent(size):
        with for_platform("gpu"):
            program = compiled_chunk(jaxga.SGA(size), ONEMAX, trials=3, generations=32)
        outputs = program.out_info[1]
        return resources.bytes_of(outputs._replace(overflow=None)) / (3 * 32)

    assert sent(500) <= 80  # For each trial and generation. The ranks would be 2,000 more.


def test_all_trials_start_in_one_call(monkeypatch):
    started, start = [], queue.start
    monkeypatch.setattr(queue, "start", lambda *args: started.append(len(args[2])) or start(*args))
    jaxga.run(GA, ONEMAX, trials=6, generations=2, batch_size=1, sweep={"mutation_rate": [0, 0.1]})
    assert started == [12]


ENDS = [
    "best_genome",
    "best_genome_fitness",
    "best_genome_generation",
    "evaluations",
    "stop_reason",
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("name", ["cpu", "gpu"])
def test_a_run_without_history_ends_as_one_with_it(name, tmp_path):
    def run(**options):
        with for_platform(name):
            return jaxga.run(PLUS, LEADING, trials=9, target=20, **{"generations": 400} | options)

    whole, ends = run(), run(history=False)
    assert set(ends.stop_reason.values) == {"target", "generations"}
    assert ends[ENDS].equals(whole[ENDS])
    assert set(ends.dims) == {"trial", "locus"}
    assert "improvements" not in ends
    run(history=False, generations=100, checkpoint=tmp_path)
    assert run(history=False, checkpoint=tmp_path).identical(ends)
    with pytest.raises(jaxga.InputError, match="history was false"):
        run(checkpoint=tmp_path)


def test_a_run_without_history_still_counts_nan():
    problem = problems.from_function(lambda g: jnp.where(g[0], math.nan, 1.0), 24)
    with pytest.warns(UserWarning, match="gave NaN"):
        whole, ends = (jaxga.run(GA, problem, generations=9, history=own) for own in (True, False))
    assert ends.nan_count.equals(whole.nan_count.sum("generation"))


def test_what_needs_a_history_says_so(tmp_path):
    (tmp_path / "e.toml").write_text(
        "history = false\ntrials = 3\ngenerations = 9\nalgorithm.population_size = 12\n"
        'problem = { kind = "onemax", length = 24 }\nsweep.mutation_rate = [0.01, 0.1]'
    )
    done = invoke("run", tmp_path / "e.toml", "--out", tmp_path, "--device", "cpu")
    assert (done.exit_code, "best_genome_fitness" in done.stdout) == (0, True)
    ends = jaxga.load(tmp_path / "e.nc")
    assert analysis.summary(ends).index.tolist() == [0.01, 0.1]
    assert analysis.best_genome(ends).sum() == ends.best_genome_fitness.max()
    analysis.to_csv(ends, tmp_path / "e.csv")
    assert len((tmp_path / "e.csv").read_text().splitlines()) == 1 + 2 * 3
    for ask in (
        analysis.curve,
        analysis.plot_performance,
        lambda own: analysis.success_rate(own, 20),
        lambda own: analysis.best_so_far(own, 50),
        lambda _: jaxga.run(GA, ONEMAX, generations=9, history=False, record=["one_frequency"]),
    ):
        with pytest.raises(jaxga.InputError, match="history=False"):
            ask(ends.isel(mutation_rate=0))


@pytest.fixture
def carried(monkeypatch):
    """The size of the batch, and the generations that it made, in each launch."""
    seen, launch = [], batch.Batch._launch

    def noting(self, program, count):
        start, end, outputs = launch(self, program, count)
        seen.append((self.executable.size, int(outputs.status[:, 0].max()) - start))
        return start, end, outputs

    monkeypatch.setattr(batch.Batch, "_launch", noting)
    return seen


@pytest.mark.thorough
def test_stopped_trials_are_not_carried_for_long(carried):
    results = jaxga.run(PLUS, LEADING, trials=4000, target=20, history=False, batch_size=100)
    assert sum(map(math.prod, carried)) < 1.25 * results.generations_run.sum()
    # The exact mean is (n**2 / 2) * ((1 - 1 / n) ** (1 - n) - (1 - 1 / n)), after the first genome.
    times, exact = results.evaluations - 1, 200 * (0.95**-19 - 0.95)
    assert abs(times.mean() - exact) < 4 * times.std() / math.sqrt(4000)


@pytest.mark.thorough
def test_a_last_batch_shrinks_at_generations_that_do_not_follow_the_clock(carried, monkeypatch):
    def run():
        carried.clear()
        with for_platform("gpu"):
            return jaxga.run(PLUS, LEADING, trials=64, target=20), list(carried)

    whole, _ = run()
    monkeypatch.setattr(queue, "_COMPILE_NUMBERS", {"cpu": 0})
    shrunk, launches = run()
    assert shrunk.identical(whole)
    sizes = [size for size, _ in launches]
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[-1] <= 16
    assert run()[1] == launches


class Weighted(problems.Problem):
    weights: jax.Array = None
    scale: float = 0.1

    def fitness(self, key, genome):
        return self.scale * jnp.where(genome, self.weights, 0).sum()


def weighted(key):
    return Weighted(9, 0.3 * jax.random.normal(key, (9,)) / 7 + 0.1)


def near(key):
    centre = jax.random.uniform(key, (3,))
    return problems.from_function(lambda x: ((x - centre) ** 2).sum(), spaces.Reals(0, 1, 3))


def with_a_mean(key):
    return Weighted(9, jax.random.normal(key, (9, 7)).mean(1))


def in_numpy(key):
    return problems.random_ksat(key, 9, 20)


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("draw", "is_batched"),
    [(weighted, True), (near, True), (with_a_mean, False), (in_numpy, False)],
)
def test_instances_are_drawn_together_if_that_gives_the_same_ones(draw, is_batched, monkeypatch):
    calls, drawn = [], instances._drawn
    monkeypatch.setattr(instances, "_drawn", lambda *args: calls.append(1) or drawn(*args))
    together = Plan(GA, draw, trials=100, generations=1)
    assert len(calls) == (2 if is_batched else 100)
    monkeypatch.setattr(instances, "_MIN_BATCHED", math.inf)
    apart = Plan(GA, draw, trials=100, generations=1)
    assert together.fingerprints.tolist() == apart.fingerprints.tolist()
    assert len(set(apart.fingerprints)) == 100


def test_a_function_with_side_effects_is_called_once_for_each_trial():
    kept, numbers, rng = [], itertools.count(), np.random.default_rng(0)
    for draw in (
        lambda key: kept.append(weighted(key)) or kept[-1],
        lambda key: Weighted(9, np.full(9, next(numbers), "f4")),
        lambda key: Weighted(9, rng.random(9, "f4")),
    ):
        assert len(set(Plan(GA, draw, trials=100, generations=1).fingerprints)) == 100
    assert (len(kept), next(numbers)) == (100, 100)
    assert rng.random(dtype="f4") == np.random.default_rng(0).random(901, "f4")[-1]


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_the_fronts_of_many_archives_are_each_ones_own(objectives):
    rng = np.random.default_rng(0)
    values = rng.integers(1, 4, (30, 12, objectives))
    rows = np.zeros((30, 12, 1 + 3 * objectives), "u4")
    rows[..., 0], rows[..., 1::3] = np.where(rng.random((30, 12)) < 0.7, FEASIBLE, 5), values
    rows[7] = 0
    for own, feasible, places, is_used in zip(
        values, rows[..., 0] == FEASIBLE, *variables.fronts_of(rows), strict=True
    ):
        points = own[feasible]
        front = {tuple(p) for p in points if not ((points >= p).all(1) & (points > p).any(1)).any()}
        assert list(map(tuple, own[places[is_used]])) == sorted(front, reverse=True)
