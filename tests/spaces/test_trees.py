import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import sympy
from helpers import assert_distribution

import jaxga
from jaxga import analysis, problems
from jaxga._kernels import waves
from jaxga.spaces import Reals, Trees

ARITHMETIC = ["+", "-", "*", "/", "**", "neg", "square", "sqrt", "exp", "log", "sin", "cos"]
ARITHMETIC += ["tan", "tanh", "abs", "min", "max"]
LOGIC = ["and", "or", "not", "xor", "nand", "nor", "if"]
OWN = {"mix": lambda a, b, c, d: a * b - c * d, "half": lambda: 0.5}
SMOOTH = Trees(["+", "-", "*", "sin", "cos", "tanh", OWN], 3, 24)
X = np.random.default_rng(0).uniform(-1.5, 1.5, (9, 3)).astype(np.float32)


def sample(space, count=60):
    return jax.device_get(jax.jit(lambda key: space.sample(key, count).genomes)(0))


def by_python(tree, row):
    """The obvious version: Python runs the printed formula."""
    names = vars(math) | OWN | dict(zip(tree.space.names, map(float, row), strict=True))
    return eval(str(tree), names)


def test_a_tree_computes_what_its_formula_says(platform):
    trees = sample(SMOOTH)
    expected = np.array([[by_python(tree, row) for row in X] for tree in trees])
    np.testing.assert_allclose(trees(X), expected, rtol=1e-6, atol=1e-6)

    def in_all_ways(trees):
        by_rows = jax.vmap(lambda tree: jax.vmap(tree)(X))(trees)
        paired = jax.vmap(lambda tree, row: tree(row))(trees[:9], X)
        return trees(X), by_rows, paired

    whole, by_rows, paired = jax.jit(in_all_ways)(trees)
    np.testing.assert_allclose(whole, expected, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(by_rows, expected, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(paired, expected.diagonal(), rtol=1e-4, atol=1e-5)


@pytest.mark.thorough
def test_each_ready_made_function_agrees_with_numpy(platform):
    space = Trees([*ARITHMETIC, *LOGIC, "<", ">"], 3, 4)
    trees = space.checked(
        [space.tree_of((own, *range(own.arity))) for own in space.functions], "trees"
    )
    x = np.stack(np.meshgrid(*[[-1.5, 0, 2, np.nan]] * 3), -1).reshape(-1, 3)
    np.testing.assert_allclose(jax.jit(lambda t: t(x))(trees), trees(x), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "formula",
    ["1 / (1 / x0)", "exp(log(x0))", "sqrt(x0 - 1) ** 0", "min(1, 1 / x0)", "exp(-(x0 ** -1))"],
)
def test_nothing_hides_an_undefined_value(formula):
    assert np.isnan(Trees(ARITHMETIC).parse(formula)([0.0]))


@pytest.mark.thorough
def test_derivatives_by_the_inputs_and_by_the_constants(platform):
    tree = SMOOTH.parse("1.5 * sin(x0 * 0.7) + mix(x1, x2, half(), -2 * x0)")

    def plain(c, x):
        return c[0] * jnp.sin(x[0] * c[1]) + x[1] * x[2] - 0.5 * c[2] * x[0]

    c, places = np.float32([1.5, 0.7, -2]), np.flatnonzero(tree.words >= 2**23).astype("i4")
    found = jax.jit(SMOOTH.machine.values_and_slopes)(tree.words, X.T, places)
    np.testing.assert_allclose(found[1:].T, jax.jacfwd(plain)(c, X.T), atol=1e-5)
    by_x = jax.jit(lambda tree: jax.grad(tree)(X[0]))(tree)
    np.testing.assert_allclose(by_x, jax.grad(plain, 1)(c, X[0]), atol=1e-5)


@pytest.mark.parametrize("most", [3, 4000, 1e9])
def test_the_quick_sine_and_cosine(most):
    x = np.linspace(-most, most, 100_001, dtype=np.float32)
    for quick, exact in ((waves.sin, np.sin), (waves.cos, np.cos)):
        np.testing.assert_allclose(jax.jit(quick)(x), exact(x.astype(float)), atol=3e-7)


def test_a_formula_reads_back_as_the_same_tree():
    for space in (Trees([*ARITHMETIC, *LOGIC, "<", OWN], 3), Trees(["+", "*"], ["a b", "if"])):
        for tree in sample(space, 300):
            again = space.parse(str(tree))
            assert str(again) == str(tree)
            assert again.size <= tree.size  # A sign before a number joins that number.
            np.testing.assert_array_equal(
                again(X[:, : len(space.names)]), tree(X[:, : len(space.names)])
            )
    assert str(Trees().parse("0.1234567891 * x0")) == "0.12345679 * x0"


@pytest.mark.thorough
@pytest.mark.parametrize(
    "functions",
    [ARITHMETIC, LOGIC, [*LOGIC, "+", "*", "<", ">"]],
    ids=["arithmetic", "logic", "both"],
)
def test_sympy_reads_the_same_function(functions):
    space, checked = Trees(functions, 3, 9), 0
    row = [True, False, True] if functions is LOGIC else [0.7, 1.3, 0.4]
    for tree in sample(space):
        if np.isfinite(value := tree(row)):
            theirs = sympy.sympify(str(tree)).subs(dict(zip(space.names, row, strict=True)))
            is_truth = isinstance(theirs, sympy.logic.boolalg.Boolean)
            assert float(bool(theirs) if is_truth else theirs) == pytest.approx(value)
            checked += 1
    assert checked > 30


def test_a_formula_converts_between_truths_and_numbers_only_where_it_must():
    space = Trees(["+", "<", "and", "if"], 2)
    for given, written in {
        "Piecewise((x0, x0 < x1), (2, True))": "Piecewise((x0, x0 < x1), (2.0, True))",
        "x0 & (x0 < x1)": "Ne(x0, 0) & (x0 < x1)",
        "(x0 < x1) + -1": "Piecewise((1, x0 < x1), (0, True)) - 1.0",
    }.items():
        assert str(space.parse(given)) == written
        assert space.parse(written) == space.parse(given)
    with pytest.raises(jaxga.InputError, match="cannot hold"):
        space.parse("Ne(x0, 0) + 1")


def test_first_sizes_are_ramped():
    assert_distribution(sample(Trees(["+", "sin"], 2), 20_000).size - 1, [1 / 20] * 20)


def test_what_is_not_one_whole_tree_is_illegal():
    space, nan = Trees(["+"], 1, 4), 0x7FC00000
    rows = [[1, 2, 2, 0], [1, 2, 0, 0], [2, 2, 0, 0], [0] * 4, [1, 2, 3, 0], [1, 2, nan, 0]]
    assert space.is_legal(np.uint32(rows)).tolist() == [True] + [False] * 5


def test_columns_go_by_name_and_a_tree_can_go_to_another_process():
    tree = Trees(inputs=["mass (kg)", "lambda"]).parse("mass_kg / lambda_")
    table = pd.DataFrame({"lambda": [2.0], "other": ["text"], "mass (kg)": [6.0]})
    assert tree(table).tolist() == pickle.loads(pickle.dumps(tree))(table).tolist() == [3]


def test_the_picture_shows_each_node():
    ax = analysis.plot_tree(SMOOTH.parse("2.5 * sin(x1) + half()"))
    assert sorted(own.get_text() for own in ax.texts) == ["*", "+", "2.5", "half", "sin", "x1"]
    assert len(ax.lines) == 5


SPACE = Trees(["+", "-", "*"], 2, 15)
GOAL = X[:, 0] * X[:, 1] + X[:, 0]


def error(tree):
    value = ((tree(X[:, :2]) - GOAL) ** 2).mean()
    return jaxga.Outcome(value, extras={"size": tree.size})


@pytest.mark.thorough
@pytest.mark.slow(but_first=True)
@pytest.mark.parametrize(
    ("algorithm", "make"),
    [
        (jaxga.GA(100), problems.from_function),
        (jaxga.GA(100), problems.from_host),
        (jaxga.MuPlusLambda(100, parents=50), problems.from_function),
        (jaxga.Islands(jaxga.GA(50), 2), problems.from_function),
        (jaxga.MAPElites(100, {"size": (1, 16, 15)}), problems.from_function),
    ],
)
def test_the_defaults_find_a_formula_that_is_saved_as_text(algorithm, make, tmp_path):
    problem = make(error, SPACE, minimise=True)
    results = jaxga.run(algorithm, problem, trials=4, generations=60)
    jaxga.save(results, tmp_path / "a.nc")
    assert (loaded := jaxga.load(tmp_path / "a.nc")).identical(results)
    assert all(isinstance(own, str) for own in loaded.best_genome.values)
    assert error(analysis.best_genome(loaded, problem))[0] < 1e-10


@pytest.mark.thorough
def test_a_tree_in_a_dict_steers_a_simulation():
    def cost(genome):
        def step(state, _):
            push = genome["gain"] * jnp.tanh(genome["rule"](state))
            return state + 0.1 * jnp.stack([state[1], push]), state[0] ** 2

        return jax.lax.scan(step, jnp.float32([1, 0]), length=40)[1].sum()

    space = {"rule": Trees(["+", "-", "*"], ["place", "speed"], 15), "gain": Reals(0, 3, ())}
    problem = problems.from_function(cost, space, minimise=True)
    results = jaxga.run(jaxga.GA(60), problem, generations=30)
    best = analysis.best_genome(results, problem)
    assert cost(best) == pytest.approx(results.best_genome_fitness.item(), rel=1e-4)
    assert cost(best) < 8  # With no push it is 40.


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Trees("+-"), "must be a list"),
        (lambda: Trees(["sine"]), "Did you mean 'sin'"),
        (lambda: Trees(["+", "+"]), "each function once"),
        (lambda: Trees([lambda a: a]), "a name"),
        (lambda: Trees({"f": lambda *a: a[0]}), "name its arguments"),
        (lambda: Trees({"f": lambda a: jnp.stack([a, a])}), "one number"),
        (lambda: Trees(inputs=["a b", "a-b"]), "names that differ"),
        (lambda: Trees(max_nodes=0), "max_nodes must be"),
        (lambda: Trees(constants=3), "a range"),
        (lambda: Trees().parse("x0 +"), "no formula"),
        (lambda: Trees().parse("__import__('os')"), "cannot hold"),
        (lambda: Trees(max_nodes=2).parse("x0 + 1"), "3 nodes"),
        (lambda: Trees().parse("x0")(np.ones(5)), r"x\[:, None\]"),
        (lambda: jaxga.DE().init(0, Trees()), "DE searches Reals"),
        (lambda: analysis.plot_tree("x0"), "space.parse"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(jaxga.InputError, match=message):
        call()
