import jax
import numpy as np
import pandas as pd
import pytest

import jaxga
from jaxga import problems
from jaxga._kernels import for_platform

rng = np.random.default_rng(0)
X = rng.uniform(1, 3, (2500, 2))
Y = 2.5 * X[:, 0] * np.sin(1.3 * X[:, 1]) + 4
FEW = ["+", "*", "/", "sin", "log"]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("rows", [2500, 2, 33, 1024])
def test_the_fitness_is_the_mean_squared_error(rows):
    problem = problems.regression(X[:rows], Y[:rows], FEW)
    formulas = ["x0 * sin(x1) + 4", "3", "x0 / x1"]
    expected = [((problem.space.parse(own)(X[:rows]) - Y[:rows]) ** 2).mean() for own in formulas]
    found = problem.evaluate([*formulas, "log(x0 + -9)"])
    np.testing.assert_allclose(found, [*expected, np.inf], rtol=1e-5)


@pytest.mark.thorough
def test_scaling_and_tuning_find_the_constants(platform):
    problem = problems.regression(X[:200], Y[:200], FEW, linear_scaling=True)
    tree = jax.jit(problem.tune)(problem.space.parse("x0 * sin(1.2 * x1)"))
    error, _, extras = jax.jit(problem.fitness)(0, tree)
    assert error < 1e-8
    assert [extras["slope"], extras["intercept"]] == pytest.approx([2.5, 4], rel=1e-4)
    assert extras["errors"].sum() == pytest.approx(error)


@pytest.mark.thorough
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_memory_does_not_grow_as_trees_times_rows(platform):
    def spare(rows):
        problem = problems.regression(np.resize(X, (rows, 2)), np.resize(Y, rows), FEW)
        trees = jax.eval_shape(lambda: problem.space.sample(0, 500))
        with for_platform(platform):
            program = jax.jit(jaxga.operators.evaluate).lower(0, problem, trees).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert spare(200 * 1024) - spare(4 * 1024) < 196 * 1024 * 500 * 4 / 50


@pytest.mark.parametrize("y", [1e25 * Y, 1e-25 * Y, Y + 1e9], ids=["huge", "tiny", "offset"])
def test_errors_that_float32_would_spoil_are_refused(y):
    with pytest.raises(jaxga.InputError, match="Subtract its mean"):
        jaxga.run(jaxga.GA(), problems.regression(X, y), generations=1)


TABLE = pd.DataFrame({"a": [1.0, 2, 3], "b": [1, None, 2], "c": list("xyz")})


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        (TABLE[["a", "b"]], [1, 2, 3], "1 missing or infinite values, first in row 1, column b"),
        (TABLE[["a", "b"]].astype("Float64"), "b", "y has 1 missing"),
        (TABLE, "a", "x must be a table of numbers"),
        (TABLE, "d", "column"),
        (TABLE.a, TABLE.a[::-1], "different indexes"),
        (X, Y[:9], r"They are \[2500, 2\] and \[9\]"),
        (X.T, Y, r"They are \[2, 2500\]"),
        (X, X, "y \\[rows\\]"),
        ([], [], "a row for each case"),
        ([[1, 2], [3]], [1, 2], "table of numbers"),
        (np.ma.array([1, 2], mask=[0, 1]), [1, 2], "1 missing"),
    ],
)
def test_bad_data(x, y, message):
    with pytest.raises(jaxga.InputError, match=message):
        problems.regression(x, y)
