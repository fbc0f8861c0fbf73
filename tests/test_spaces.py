import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ALPHA, assert_distribution
from scipy import stats

import jaxga
from jaxga import analysis, problems, spaces
from jaxga._kernels import random
from jaxga.spaces import Bits, Choices, Integers, Permutations, Reals, Subsets
from jaxga.spaces._bits import some_of

MIXED = {
    "on": Bits(33, density=0.1),
    "depth": Integers(1, 8, ()),
    "rate": Reals(1e-4, 0.1, (2, 2), log=True),
    "model": {"kind": Choices(["gini", None, "=1"]), "width": Choices([16, 64], 2)},
    "order": Permutations(4),
    "team": Subsets(6, 2),
}
SPACES = [
    Bits(33),
    Subsets(40, 7),
    Integers([-3, 0], [3, 2**31 - 1]),
    Reals(0.1, 0.3, 5),
    Permutations(6),
    spaces.Around({"w": np.ones((2, 3)), "b": [0.0, 1.0]}),
    spaces.Around([0.0, 1.0], [1, 0.1], low=[-0.5, None], high=1),
    Integers(1, [9, 2**31 - 1], log=True),
    Reals([0, -1], 7.77, step=0.1),
    spaces.Dict(MIXED),
    spaces.List(
        [Choices([1, 5]), Reals(0, 1), Permutations(3), Choices(["a", 2, None]), Reals(5, 6)]
    ),
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_space_contract(space):
    """Samples are legal, and packing undoes unpacking, on the host and under jit."""
    packed = jax.jit(lambda key: space.sample(key, 200))(0)
    words = np.asarray(packed.words)
    assert space.is_legal(words).all()
    assert len(np.unique(words, axis=0)) > 100
    np.testing.assert_array_equal(space.pack(space.decode(words)).words, words)
    np.testing.assert_array_equal(jax.jit(lambda p: space.pack(p.genomes).words)(packed), words)


def sample(space):
    return np.asarray(jax.jit(lambda key: space.sample(key, 20_000).genomes)(0))


def test_each_subset_of_the_open_loci_is_as_likely(platform):
    among = np.tile(np.array([1, 0, 1, 1, 1], bool), (20_000, 1))
    taken = jax.jit(lambda key: some_of(random.Stream(key), among, 2))(random.key_data(0))
    chances = [(code.bit_count() == 2 and not code & 2) / 6 for code in range(32)]
    assert_distribution(np.asarray(taken) @ [1, 2, 4, 8, 16], chances)


def test_samples_have_their_exact_distributions():
    assert_distribution(sample(Integers(-2, 2, 2)) + 2, [0.2] * 5)
    assert_distribution(
        sample(Integers(1, 4, log=True)) - 1, np.diff(np.log([1, 3, 5, 7, 9])) / np.log(9)
    )
    assert_distribution((sample(Reals(1, 1.6, step=0.25)) * 4 - 4).astype(int), [1 / 3] * 3)
    genes = sample(spaces.List([Choices([0, 1]), Choices([0, 1, 2])]))
    assert_distribution(3 * genes[0] + genes[1], [1 / 6] * 6)
    assert_distribution(sample(Choices(["a", "b", "c"])), [1 / 3] * 3)
    assert_distribution(sample(Bits(3, density=0.1)).astype(int), [0.9, 0.1])
    assert_distribution(
        sample(Subsets(4, 2)) @ [1, 2, 4, 8], [(bin(c).count("1") == 2) / 6 for c in range(16)]
    )
    orders = list(itertools.permutations(range(4)))
    assert_distribution(
        [orders.index(tuple(row)) for row in sample(Permutations(4))], [1 / 24] * 24
    )
    assert stats.kstest(sample(Reals(-1, 3)), stats.uniform(-1, 4).cdf).pvalue > ALPHA
    assert (
        stats.kstest(sample(Reals(1e-5, 1, log=True)), stats.loguniform(1e-5, 1).cdf).pvalue > ALPHA
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Reals(1, 0, 3), "Swap them"),
        (lambda: Reals(0, math.inf, 3), "must be finite"),
        (lambda: Reals(0, 1e300, 3), "beyond what float32"),
        (lambda: Reals(0, 1, log=True), "low must be above 0"),
        (lambda: Reals([0, 0], 1, 3), "do not fit the shape"),
        (lambda: Integers(0, 2**31), "fit in 32 bits"),
        (lambda: Integers(0, 1.5), "whole numbers"),
        (lambda: Subsets(3, 4), "size must be from 0 to 3"),
        (lambda: Choices("ab"), "must be a list"),
        (lambda: jaxga.GA().init(0, Permutations(3), [[0, 1, 1]]), "Row 0 .* not legal"),
        (lambda: jaxga.GA().init(0, Reals(0, 1, 1), [[0.5], [1.1]]), "Row 1 .* not legal"),
        (lambda: jaxga.GA().init(0, MIXED, {"on": [[1] * 33]}), "a dict with the keys"),
        (lambda: jaxga.DE().init(0, 5), "DE searches Reals"),
        (lambda: jaxga.GOMEA().init(0, MIXED), "GOMEA searches Bits or Integers or Choices"),
        (
            lambda: jaxga.run(jaxga.SGA(), problems.tsp(np.eye(3)), generations=1),
            "Use jaxga.OrderCrossover",
        ),
        (
            lambda: jaxga.run(
                jaxga.GA(mutation={"dept": None}), problems.from_host(len, MIXED), generations=1
            ),
            "Did you mean 'depth'",
        ),
    ],
)
def test_a_mismatch_names_its_mend(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()


@pytest.mark.thorough
def test_a_python_function_and_the_results_get_the_users_own_types(tmp_path):
    seen = []

    def fitness(genome):
        seen.append(genome)
        return genome["depth"] + (genome["model"]["kind"] is None) + genome["rate"].sum()

    problem = problems.from_host(fitness, space=MIXED)
    ga = jaxga.GA(
        20, mutation={"rate": jaxga.GaussianMutation(), "on": None}, crossover={"on": None}
    )
    results = jaxga.run(
        ga, problem, trials=2, generations=30, keep_best=3, record=["final_population"]
    )
    assert type(seen[0]["depth"]) is int
    assert {genome["model"]["kind"] for genome in seen} == {"gini", None, "=1"}
    assert all(
        1e-4 <= g["rate"].min() <= g["rate"].max() <= 0.1 and g["team"].sum() == 2 for g in seen
    )
    assert len({genome["on"].tobytes() for genome in seen}) <= 40
    best = analysis.best_genome(results, problem)
    assert (best["depth"], best["model"]["kind"]) == (8, None)
    assert fitness(best) == results.best_genome_fitness.max()
    assert (results.top_fitness[:, 0] == results.best_genome_fitness).all()
    jaxga.save(results, tmp_path / "a.nc")
    assert jaxga.load(tmp_path / "a.nc").identical(results)


@pytest.mark.thorough
def test_repair_distinct_genomes_and_the_best_ever_seen():
    ga = jaxga.GA(12, repair=lambda genome: jnp.sort(genome))
    problem = problems.from_function(
        lambda g: (g * jnp.arange(1, 7)).sum() % 97, Integers(0, 30, 6)
    )
    measure = {"genomes": lambda genomes, _: genomes, "values": lambda _, values: values}
    results = jaxga.run(
        ga, problem, generations=25, genomes=[[5, 4, 3, 2, 1, 0]], keep_best=30, measure=measure
    ).isel(trial=0)
    genomes, values = results.genomes.values.reshape(-1, 6), results["values"].values.ravel()
    assert genomes[0].tolist() == list(range(6))
    assert (np.diff(genomes) >= 0).all()
    distinct = np.unique(genomes, axis=0, return_index=True)[1]
    assert results.top_fitness.values.tolist() == sorted(values[distinct], reverse=True)[:30]
    assert len(np.unique(results.top_genome, axis=0)) == 30
    np.testing.assert_array_equal(problem.evaluate(results.top_genome.values), results.top_fitness)


@pytest.mark.thorough
@pytest.mark.parametrize("distinct", [True, False])
def test_duplicates_fill_the_population_only_if_allowed(distinct):
    ga, problem = jaxga.GA(10, distinct=distinct), problems.onemax(8)
    state = jax.lax.fori_loop(
        0, 50, lambda key, state: ga.step(key, state, problem)[0], ga.init(0, 8)
    )
    assert len(np.unique(state.memory["parents"].words)) == (10 if distinct else 1)


@pytest.mark.thorough
def test_an_illegal_genome_from_an_operator_ends_the_run():
    ga = jaxga.GA(4, mutation=lambda key, genome, rate: genome.at[0].set(0))
    with pytest.raises(jaxga.InputError, match="not legal: a genome must hold each number"):
        jaxga.run(ga, problems.tsp(np.eye(9)), trials=2, generations=5)


@pytest.mark.thorough
def test_float64_reals_keep_their_digits(lenient):
    with jax.enable_x64(True):
        problem = problems.from_function(
            lambda x: ((x - 0.1) ** 2).sum(), Reals(0, 1, 3, dtype="float64"), minimise=True
        )
        results = jaxga.run(jaxga.CMAES(), problem, target=1e-24, generations=999)
    assert abs(results.best_genome - 0.1).max() < 1e-12
