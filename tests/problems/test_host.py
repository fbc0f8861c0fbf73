import itertools
import multiprocessing
import multiprocessing.pool
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from decimal import Decimal

import ioh
import numpy as np
import pandas as pd
import pytest
from cases.host import run
from helpers import all_genomes

import jaxga
from jaxga import problems, spaces
from jaxga.problems import _host


@pytest.mark.parametrize(
    "wrap", [lambda v: (v,), lambda v: np.array([v]), lambda v: [[v]], Decimal, np.float32]
)
def test_what_other_libraries_functions_return_is_accepted(wrap):
    problem = problems.from_host(lambda x: wrap(int(np.dot(x, x))), 8, dtype=int)
    assert problem.evaluate(np.ones((1, 8))).tolist() == [8]


def test_columns_and_masked_values():
    problem = problems.from_host(
        lambda x: np.ma.masked_equal(x.sum(1, keepdims=True), 1), 2, batched=True
    )
    np.testing.assert_array_equal(problem.evaluate(all_genomes(2)), [0, np.nan, np.nan, 2])


def test_a_function_that_refills_one_array_gives_each_genome_its_own_value():
    amounts = np.zeros(2)
    problem = problems.from_host(sum, 2, violation=lambda genome: np.add(genome, 0, out=amounts))
    assert problem.violation(all_genomes(2)).tolist() == [0, 1, 1, 2]


def test_the_cache_scores_a_genome_once_is_bounded_and_changes_nothing(monkeypatch):
    calls = []

    def fitness(genome):
        calls.append(genome.tobytes())
        return int(genome.sum())

    assert run(fitness, cache=True).equals(run(np.count_nonzero))
    assert len(calls) == len(set(calls)) < 30 * 2 * 4
    monkeypatch.setattr(_host, "CACHE_BYTES", 1000)
    caller = _host.Caller(problems.from_host(fitness, 8, cache=True))
    assert caller.results(np.arange(256, dtype="u4")[:, None], 4) == [
        *map(int.bit_count, range(256))
    ]
    assert len(caller._recent) == 3


def test_a_cache_that_the_user_owns_lasts_and_keeps_functions_and_spaces_apart():
    calls, cache = [], {}

    def fitness(genome):
        calls.append(genome.tobytes())
        return int(genome.sum())

    assert run(fitness, cache=cache).equals(run(fitness, cache=cache))
    assert len(calls) == len(cache) == len(set(calls))
    for scale, options in itertools.product((1, 100), ([1, 2, 3], [30, 20, 10])):
        problem = problems.from_host(lambda x, k=scale: k * x, spaces.Choices(options), cache=cache)
        best = jaxga.solve(problem, steps=50)
        assert best.value == scale * best.genome == scale * max(options)


def test_results_do_not_depend_on_the_executor():
    alone = run(np.count_nonzero)
    for pool in (
        ThreadPoolExecutor(3),
        ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    ):
        with pool:
            assert run(np.count_nonzero, executor=pool).identical(alone)


PLUS = jaxga.MuPlusLambda(4, parents=2)


def test_a_cache_lasts_for_one_run():
    table = pd.DataFrame({"w": [1, 1, 1]})
    problem = problems.from_host(lambda g: table.w[g].sum(), 3, cache=True)
    assert jaxga.run(PLUS, problem, generations=30).best_genome_fitness == 3
    table *= 10
    assert jaxga.run(PLUS, problem, generations=30).best_genome_fitness == 30


@pytest.mark.parametrize("batched", [False, True])
def test_a_fitness_that_mends_its_argument_is_pointed_to_repair(batched):
    def fitness(x):
        x /= x.sum(-1, keepdims=True)
        return x[..., 0]

    with pytest.raises(jaxga.InputError, match="pass repair="):
        problems.from_host(fitness, spaces.Reals(1, 2, 3), batched=batched).evaluate([[1, 1, 2]])


@pytest.mark.parametrize(("number", "batched"), [(1, False), (19, True)])
def test_ioh_agrees_on_the_best_and_the_count(number, batched):
    client = ioh.get_problem(number, 3, 20, ioh.ProblemClass.PBO)
    problem = problems.from_host(
        lambda bits: client(bits.astype(int).tolist()), 20, batched=batched
    )
    results = jaxga.run(
        jaxga.SGA(11), problem, trials=3, generations=40, stagnation=5, batch_size=2
    )
    assert len(set(results.generations_run.values)) > 1
    assert client.state.evaluations == results.evaluations.sum()
    assert client.state.current_best.y == results.best_genome_fitness.max()


def draw(genome, rng):
    return rng.random()


def draw_all(genomes, rng):
    return rng.random(len(genomes))


@pytest.mark.parametrize(
    ("noisy", "batched", "distinct"), [(True, False, 4), ("shared", False, 1), (True, True, 4)]
)
def test_a_noisy_function_gets_generators_that_follow_the_seed(noisy, batched, distinct, tmp_path):
    function, records = draw_all if batched else draw, {"record": ["final_population"]}

    def noise(generations=6, **options):
        return run(function, generations, 2, records | options, noisy=noisy, batched=batched)

    whole = noise()
    assert [len(set(row)) for row in whole.final_fitness.values] == [distinct] * 2
    assert len(np.unique(whole.mean_fitness)) == whole.mean_fitness.size
    assert not noise(key=1).mean_fitness.equals(whole.mean_fitness)
    noise(3, checkpoint=tmp_path)
    assert noise(checkpoint=tmp_path, batch_size=1).identical(whole)
    problem = problems.from_host(function, 8, noisy=noisy, batched=batched)
    first, again, other = (problem.evaluate(np.ones((2, 8)), key).tolist() for key in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize(
    ("function", "settings", "message"),
    [(draw, {"cache": True}, "Leave cache out"), (lambda genome: 0, {}, r"f\(genome, rng\)")],
)
def test_what_does_not_go_with_noise_is_refused(function, settings, message):
    with pytest.raises(jaxga.InputError, match=message):
        problems.from_host(function, 8, noisy=True, **settings)


def test_any_pool_with_a_map_makes_the_calls():
    with multiprocessing.pool.ThreadPool(2) as pool:
        assert run(draw, noisy=True, executor=pool).identical(run(draw, noisy=True))


@pytest.mark.parametrize(
    ("function", "value"),
    [
        (lambda g: np.dot(g, g), 3),
        (lambda g: g @ g, 3),
        (lambda g: (g[1:] + g[:-1]).max(), 2),
        (lambda g: np.arange(4)[g].sum(), 4),
        (lambda g: (~g).sum(), 1),
    ],
)
def test_bits_count_as_numbers_and_still_index_and_negate(function, value):
    assert problems.from_host(function, 4).evaluate([[1, 1, 0, 1]]).tolist() == [value]
