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
    spaces.Trees(["+", "sin", "if"], 2, 12),
    spaces.Dict(MIXED | {"tree": spaces.Trees()}),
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


@pytest.mark.slow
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


def test_spaces_are_equal_however_they_are_written_and_may_be_subclassed():
    class Mine(spaces.Reals):
        pass

    assert spaces.Reals(0, 1, 3) == spaces.Reals(0.0, 1.0, 3) == spaces.Reals([0] * 3, [1.0] * 3)
    ga = jaxga.GA(4)
    for first, second in ((spaces.Reals(0, 1, 3), spaces.Reals(0.0, 1.0, 3)), [Mine(0, 1, 3)] * 2):
        problem = problems.from_function(jnp.sum, second)
        state = jax.eval_shape(lambda space=first: ga.init(0, space))
        assert jax.eval_shape(ga.step, 0, state, problem)[0].population.shape == (4, 3)
