import itertools

import jax
import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import problems
from jaxga._solve.algebra import collected
from jaxga._solve.budget import Budget
from jaxga._solve.tidying import Tidier
from jaxga.problems._regression import Data
from jaxga.spaces import Trees
from jaxga.spaces._formulas import value_of

SPACE = Trees(["+", "-", "*", "/", "square", "neg", "sin"], 2, 63)
X = np.random.default_rng(0).uniform(1, 3, (100, 2))


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("x0 * 2 * (x1 / x0) * 3", "6.0 * x1"),
        ("x0 - -2 + -1 * x1", "x0 + 2.0 - x1"),
        ("-1 * x0 * (x1 - x0)", "x0 * (x0 - x1)"),
        ("x0 * x0 / (x1 / -1) + sin(0)", "-1.0 * x0 ** 2 / x1"),
        ("2.5 * (0.4 * x1 + x0 * sin(x1))", "x1 + 2.5 * x0 * sin(x1)"),
        ("3 * (x0 + x1) - 3 * x0", "3.0 * x1"),
        ("3 * (x0 + x1)", "3.0 * (x0 + x1)"),
        ("sin(x0 + x1) + sin(x0 + 1) - x1 + x1", "sin(x0 + x1) + sin(x0 + 1.0)"),
    ],
)
def test_like_terms_and_factors_are_collected(before, after):
    assert SPACE.notation.write(collected(SPACE.parse(before).nested, SPACE.functions)) == after


@np.errstate(all="ignore")
@pytest.mark.parametrize("space", [SPACE, Trees(["+", "*"], 2)])
def test_collecting_keeps_the_function_and_the_space(space):
    for tree in jax.device_get(jax.jit(lambda: space.sample(0, 300).genomes)()):
        if np.isfinite(values := tree(X)).all():
            plain = collected(tree.nested, space.functions)
            np.testing.assert_allclose(value_of(plain, X, np), values, rtol=1e-7, atol=1e-9)
            space.tree_of(plain)


@np.errstate(all="ignore")
@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_a_rough_formula_is_fitted_pruned_and_rounded_in_any_units(unit):
    tidier = Tidier(SPACE, Data(X, unit * 2.5 * X[:, 0] * np.sin(X[:, 1])))
    tidier.add([SPACE.parse("x0 * sin(1.01 * x1 + 0.02) + 0.001 * x1").nested], Budget(None, 1))
    assert tidier.is_exact
    assert str(tidier.front()[1]) == f"{2.5 * unit} * x0 * sin(x1)"


@pytest.mark.thorough
def test_solve_finds_a_law_in_the_users_own_names_and_units():
    table = pd.DataFrame({"mass": X[:, 0] * 1e24, "far away": X[:, 1] * 1e7})
    table["pull"] = 6.674e-11 * table.mass / table["far away"] ** 2
    seen, problem = [], problems.regression(table, "pull", ["+", "*", "/", "square"])
    found = jaxga.solve(problem, steps=100_000, callback=seen.append)
    assert str(found.genome) == "6.674e-11 * mass / far_away ** 2"
    assert seen[-1] is found
    assert found.front["size"].is_monotonic_increasing
    assert found.front.error.is_monotonic_decreasing
    for error, tree in zip(found.front.error, found.front.formula, strict=True):
        assert error == pytest.approx(((tree(table) - table.pull) ** 2).mean())


@pytest.mark.slow
def test_solve_leaves_noise_unfitted():
    noise = np.random.default_rng(1).normal(0, 0.2, len(X))
    for y, most in ((X[:, 0] * X[:, 1] + noise, 5), (noise, 1), (0 * noise + 7, 1)):
        found = jaxga.solve(problems.regression(X, y), steps=50_000)
        assert found.genome.size <= most
        assert found.value < 1.1 * noise.var()


@pytest.mark.slow
def test_solve_keeps_to_functions_that_cannot_write_a_line():
    x = np.array(list(itertools.product([0, 1], repeat=3)))
    found = jaxga.solve(problems.regression(x, x.sum(1) > 1, ["and", "or", "not"]), steps=50_000)
    assert found.value == 0
