import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow
from helpers import all_genomes, random_bits
from scipy import optimize

import jaxga
from jaxga import problems
from jaxga._kernels import for_platform

rng = np.random.default_rng(0)


CLAUSES = [
    (rng.integers(1, 9, n) * rng.choice([-1, 1], n)).tolist()
    for n in [0, 1, 1, 2, 3, 3, 5, 6, 9, 40]
]


THREES = (rng.integers(1, 9, (300, 3)) * rng.choice([-1, 1], (300, 3))).tolist()


HUGE = [5, 2**63 - 1, 2**62 + 1, 0, 1, 2**53 + 1, 2**31, 7, 2**40, 3]


EDGES = rng.integers(0, 8, (40, 2)).tolist()


SMALL, WIDE = (rng.integers(-bound, bound, 40).tolist() for bound in (100, 2**57))


MATRIX = rng.normal(size=(8, 8))


VALUES, SIZES = rng.integers(1, 50, (2, 8))


LOCI, BITS = rng.permutation(10)[:8].reshape(2, 2, 2), rng.integers(0, 2, (2, 2, 2))


NK = problems.nk_landscape(0, 8, 2)


GLASS, PARITY = problems.spin_glass(0, 8), problems.parity(70, 5, values=[-1, 2], key=0)


DRAWN = problems.staircase(3, 3, 0.3, 0, span=11, key=4)


# Each problem, its slow version, and the slow version of its violation.
CASES = {
    "onemax": (problems.onemax(70), np.sum, None),
    "leading_ones": (problems.leading_ones(70), slow.leading_ones, None),
    "leading_ones_64": (problems.leading_ones(64), slow.leading_ones, None),
    "royal_road": (problems.royal_road(9, 3), lambda g: slow.royal_road(g, 3), None),
    "trap": (problems.trap(8, 4), lambda g: slow.trap(g, 4), None),
    "jump": (problems.jump(8, 3), lambda g: 8 - sum(g) if 5 < sum(g) < 8 else 3 + sum(g), None),
    "hiff": (problems.hiff(8), slow.hiff, None),
    "nk": (NK, lambda g: slow.nk(g, np.asarray(NK.loci), np.asarray(NK.tables)), None),
    "glass": (GLASS, lambda g: (2 * g - 1) @ np.asarray(GLASS.couplings) @ (2 * g - 1), None),
    "parity": (PARITY, lambda g: 3.0 * (g[np.asarray(PARITY.loci)].sum() % 2) - 1, None),
    "basic": (
        problems.staircase(4, 2, 3.0, 0),
        lambda g: slow.staircase(g, np.arange(8).reshape(1, 4, 2), np.ones((1, 4, 2)), 3.0),
        None,
    ),
    "explicit": (
        problems.staircase(2, 2, 0.3, 0, cardinality=2, span=10, loci=LOCI, values=BITS),
        lambda g: slow.staircase(g, LOCI, BITS, 0.3),
        None,
    ),
    "drawn": (
        DRAWN,
        lambda g: slow.staircase(g, np.asarray(DRAWN.loci), np.asarray(DRAWN.values), 0.3),
        None,
    ),
    "maxsat": (problems.maxsat(CLAUSES, 9), lambda g: slow.maxsat(g, CLAUSES), None),
    "3sat": (problems.maxsat(np.array(THREES)), lambda g: slow.maxsat(g, THREES), None),
    "wcnf": (
        problems.maxsat(CLAUSES, weights=HUGE, hard=[*THREES[:9], []]),
        lambda g: slow.maxsat(g, CLAUSES, HUGE),
        lambda g: 10 - slow.maxsat(g, THREES[:9]),
    ),
    "maxcut": (problems.maxcut(EDGES, weights=SMALL), lambda g: slow.cut(g, EDGES, SMALL), None),
    "wide_cut": (problems.maxcut(EDGES, weights=WIDE), lambda g: slow.cut(g, EDGES, WIDE), None),
    "qubo": (problems.qubo(MATRIX), lambda g: g @ MATRIX @ g, None),
    "knapsack": (
        problems.knapsack(VALUES, SIZES, 90),
        VALUES.dot,
        lambda g: max(g @ SIZES - 90, 0),
    ),
    "fractions": (
        problems.knapsack(VALUES / 7, SIZES / 8, 9.5),
        lambda g: g @ VALUES / 7,
        lambda g: max(g @ SIZES / 8 - 9.5, 0),
    ),
    "function": (
        problems.from_function(jnp.sum, 8, violation=lambda g: g[:2].astype(int) * 3 - 1),
        np.sum,
        lambda g: 2 * g[:2].sum(),
    ),
    "host": (
        problems.from_host(lambda g: 2**60 + int(g.sum()), 8, violation=lambda g: g.sum() - 3),
        lambda g: 2**60 + int(g.sum()),
        lambda g: max(g.sum() - 3, 0),
    ),
}


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("problem", "fitness", "violation"), CASES.values(), ids=CASES)
def test_problem_contract(problem, fitness, violation):
    """On every genome of a small case, a problem agrees with its slow version."""
    if problem.length < 12:
        genomes = all_genomes(problem.length)[np.r_[: 2**problem.length, 1]]
    else:
        genomes = random_bits(71, problem.length) | (
            np.arange(problem.length) < np.arange(71)[:, None]
        )
    ours, theirs = np.asarray(problem.evaluate(genomes)), [fitness(genome) for genome in genomes]
    if isinstance(theirs[0], float | np.floating):
        np.testing.assert_allclose(ours, theirs, rtol=3e-7, atol=1e-7)
    else:
        assert ours.tolist() == theirs
    expected = [violation(genome) if violation else 0 for genome in genomes]
    assert np.asarray(problem.violation(genomes)).tolist() == expected


FLOWS, ROADS = rng.integers(0, 2**12, (2, 6, 6))


POINTS = rng.normal(size=(6, 2))


ON_SPACES = {
    "sphere": (problems.sphere(4), lambda x: x @ x),
    "rastrigin": (problems.rastrigin(4), lambda x: 40 + sum(x**2 - 10 * np.cos(2 * np.pi * x))),
    "rosenbrock": (problems.rosenbrock(4), optimize.rosen),
    "ackley": (problems.ackley(4), slow.ackley),
    "griewank": (
        problems.griewank(4),
        lambda x: 1 + x @ x / 4000 - np.cos(x / np.sqrt([1, 2, 3, 4])).prod(),
    ),
    "arm": (problems.arm(4), lambda x: 1 - x.std()),
    "tsp": (problems.tsp(ROADS), lambda p: sum(ROADS[p[i - 1], p[i]] for i in range(6))),
    "tsp_points": (
        problems.tsp(points=POINTS),
        lambda p: sum(np.hypot(*POINTS[p[i - 1]] - POINTS[p[i]]) for i in range(6)),
    ),
    "qap": (problems.qap(FLOWS, ROADS), lambda p: (FLOWS * ROADS[p][:, p]).sum()),
    "one_min_max": (problems.one_min_max(5), lambda g: [sum(g), 5 - sum(g)]),
    "lotz": (problems.lotz(5), lambda g: [slow.leading_ones(g), slow.leading_ones(~g[::-1])]),
    "knapsacks": (problems.knapsack([VALUES, SIZES], SIZES, 90), lambda g: [VALUES @ g, SIZES @ g]),
    **{f"zdt{k}": (problems.zdt(k, 4), functools.partial(slow.zdt, k)) for k in (1, 2, 3, 4, 6)},
    **{f"dtlz{k}": (problems.dtlz(k, 3, 5), functools.partial(slow.dtlz, k)) for k in range(1, 8)},
}


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("problem", "fitness"), ON_SPACES.values(), ids=ON_SPACES)
def test_problem_contract_on_other_spaces_and_objectives(problem, fitness):
    genomes = np.asarray(problem.space.sample(0, 200).genomes)
    wide = genomes.astype(float) if genomes.dtype.kind == "f" else genomes
    ours, theirs = np.asarray(problem.evaluate(genomes)), np.array(list(map(fitness, wide)))
    if theirs.dtype.kind == "f":  # float32 has seven digits, and a sine's argument loses two.
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5)
    else:
        assert ours.tolist() == theirs.tolist()


def test_every_ready_made_problem_is_under_contract():
    tested = {case[0].recipe.build.__name__ for case in (*CASES.values(), *ON_SPACES.values())}
    others = {"Problem", "decode_integers", "decode_reals", "random_ksat", "read"}
    others |= {"bbob", "linear", "labs", "ising", "queens", "regression"}
    assert set(problems.__all__) - tested == others  # Those have tests of their own.


@pytest.mark.parametrize("name", ["3sat", "maxcut"])
def test_batches_of_populations_pool_rightly(name):
    problem, genomes = CASES[name][0], random_bits(3, 5, 8)
    expected = [[CASES[name][1](genome) for genome in rows] for rows in genomes]
    assert jax.vmap(problem.evaluate)(genomes).tolist() == expected


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize(
    ("name", "n"), [("3sat", 128), ("3sat", 256), ("maxsat", 200), ("maxsat", 1024), ("wcnf", 300)]
)
def test_a_tpu_counts_clauses_as_a_cpu_does(name, n):
    problem = CASES[name][0]
    genomes = random_bits(n, problem.length)
    with for_platform("tpu"):
        found = jax.device_get((problem.evaluate(genomes), problem.violation(genomes)))
    np.testing.assert_array_equal(found[0], problem.evaluate(genomes))
    np.testing.assert_array_equal(found[1], problem.violation(genomes))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.staircase(5, 4, 1, 1, span=19), "span=19 is too short.*at least 20"),
        (lambda: problems.staircase(1, 2, 1, 1, loci=[[1, 1]]), "distinct"),
        (lambda: problems.staircase(1, 2, 1, 1, values=[[1, 2]]), "only 0 and 1"),
        (lambda: problems.staircase(1, 2, 1, -1), "noise must be at least 0"),
        (lambda: problems.maxsat([[1], [2, -4]], 3), r"literal -4 in the clause \[2, -4\]"),
        (lambda: problems.maxsat([[1, 0]]), "no closing 0"),
        (lambda: problems.maxsat([[1.5]]), "whole numbers"),
        (lambda: problems.maxsat([1, 2]), "lists of literals"),
        (lambda: problems.maxsat([[1]] * 3, weights=[2**63 - 1] * 3), "does not fit in 64 bits"),
        (lambda: problems.maxcut([(0, 3)], 3), r"\[0, 3\] is out of range"),
        (lambda: problems.qubo([[1, 2]]), "square"),
        (lambda: problems.knapsack([1, np.nan], [1, 1], 1), "finite"),
        (lambda: problems.parity(3, 4), "order must be from 1 to 3"),
        (lambda: problems.parity(3, 2, values=1), "two numbers"),
        (lambda: problems.random_ksat(0, 9, 99, planted=3), "planted must be from 0 to 2"),
        (lambda: problems.bbob(25, 2), "function must be from 1 to 24"),
        (lambda: problems.bbob(1, 1), "dimension must be from 2"),
        (lambda: problems.jump(4, 5), "gap must be from 1 to 4"),
        (lambda: problems.ising(12, "torus"), "a square, such as 9"),
        (lambda: problems.hiff(12), "power of 2"),
        (lambda: problems.trap(10, 4), "multiple of order"),
        (lambda: problems.from_function(lambda g: g, 3), r"one number for one genome, not \(3,\)"),
        (lambda: problems.from_function(lambda g: 1 if g[0] else 0, 3), "from_host"),
        (lambda: problems.from_function(jnp.sum, 3, minimise="no"), "true or false"),
        (lambda: problems.from_host(lambda g: g, 3).evaluate(np.ones((1, 3))), "one real number"),
        (
            lambda: problems.from_host(np.sum, 3, batched=True).evaluate(np.ones((2, 3))),
            "each of the 2",
        ),
        (lambda: jax.jit(CASES["host"][0].evaluate)(np.ones((1, 8))), "cannot run inside jit"),
        (lambda: problems.onemax(3).evaluate(np.ones(3)), r"genome\[None\]"),
        (lambda: problems.onemax(3).evaluate([[1, -1, 1]]), "only booleans"),
        (lambda: problems.decode_integers([1, 0], 0, 4), "Use 3 bits"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()


@pytest.mark.parametrize(
    "name", ["onemax", "leading_ones", "royal_road", "trap", "jump", "hiff", "drawn", "parity"]
)
def test_a_known_optimum_is_the_best_value(name):
    problem, fitness, _ = CASES[name]
    genomes = (
        all_genomes(problem.length) if problem.length < 12 else np.ones((1, problem.length), bool)
    )
    assert problem.optimum == pytest.approx(max(map(fitness, genomes)))
    assert (NK.optimum, problems.rastrigin(3).optimum) == (None, 0)
