"""Symbolic regression: a tree's error on some data, and tuning its constants."""

from collections.abc import Sequence
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.integers import ceil_div
from jaxga._common.outcome import Outcome
from jaxga._tracing.node import assign, static
from jaxga.problems._building import recipe
from jaxga.problems._problem import Problem
from jaxga.spaces import Tree, Trees
from jaxga.spaces._nodes import CONSTANT, as_words
from jaxga.typing import PyTree

USUAL_FUNCTIONS = ("+", "-", "*", "/", "square", "sqrt", "exp", "log", "sin", "cos")
BLOCK_ROWS = 1024
_CASES, _TUNED_ROWS, _TUNED_CONSTANTS, _TUNING_STEPS = 32, 64, 6, 4


class Data(NamedTuple):
    """float64[rows, inputs] and float64[rows], in a fixed random order."""

    x: np.ndarray
    y: np.ndarray

    @property
    def spread(self) -> float:
        """The deviation of y, or its size if it is constant. It is never 0."""
        return float(self.y.std() if np.ptp(self.y) else abs(self.y[0]) or 1)


class Regression(Problem, trusted=True):
    """See `regression`. The rows lie in blocks, which the first rows fill out with the weight 0.

    Attributes:
        x: float32[blocks, inputs, rows], and `y` and `weights` float32[blocks, rows].
        cases: the number of groups of rows in the extra "errors".
        is_faithful: whether float32 can tell the errors in y apart.
    """

    x: Array
    y: Array
    weights: Array
    linear_scaling: bool
    objectives: tuple[str, ...] | int = static()
    cases: int = static()
    is_faithful: bool = static()

    minimise = True

    @classmethod
    def of(
        cls, space: Trees, data: Data, scales: bool, objectives: int, cases: int
    ) -> "Regression":
        """From data that has been checked."""
        n, blocks = len(data.y), ceil_div(len(data.y), BLOCK_ROWS)
        width = ceil_div(n, blocks * (cases or 1)) * (cases or 1)
        rows = np.arange(blocks * width).reshape(blocks, width)
        arrays = data.x[rows % n].swapaxes(1, 2), data.y[rows % n], (rows < n) / n
        x, y, weights = (jnp.asarray(own.astype(np.float32)) for own in arrays)
        is_faithful = bool(max(1e-12, 1e-5 * abs(data.y).max()) < data.spread < 1e15)
        names = ("error", "size") if objectives == 2 else 1
        return cls(space, x, y, weights, scales, names, cases, is_faithful)

    def fitness(self, key: Array, genome: Tree) -> Outcome:
        if not self.is_faithful:
            raise InputError(
                "float32 cannot hold the errors of this y. Subtract its mean and divide by its "
                "deviation, or use jaxga.solve, which does so."
            )
        values, line, extras = genome(self.x[0].T), None, {}
        if self.linear_scaling:
            line = extras["slope"], extras["intercept"] = _line(values, self.y[0], self.weights[0])

        def squares(values: Array, y: Array, weights: Array) -> Array:
            fitted = values if line is None else line[0] * values + line[1]
            return (weights * (fitted - y) ** 2).reshape(-1, self.cases or 1).sum(0)

        def add(total: Array, block: PyTree) -> tuple[Array, None]:
            return total + squares(genome(block[0].T), *block[1:]), None

        errors = squares(values, self.y[0], self.weights[0])
        if len(self.y) > 1:
            errors, _ = lax.scan(add, errors, (self.x[1:], self.y[1:], self.weights[1:]))
        error, size = jnp.where(jnp.isnan(errors.sum()), jnp.inf, errors.sum()), genome.size
        extras |= {"errors": errors} if self.cases else {}
        if self.objectives == 1:
            return Outcome(error, None, extras)
        return Outcome(
            (error, jnp.where(error < jnp.inf, size.astype(jnp.float32), jnp.inf)), None, extras
        )

    def tune(self, tree: Tree) -> Tree:
        """The tree with its first constants fitted to some of the rows. Pass this as a `repair`.

        It takes a few steps of Levenberg and Marquardt's method, and keeps only those that gain.
        """
        x, y, words = self.x[0, :, :_TUNED_ROWS], self.y[0, :_TUNED_ROWS], jnp.asarray(tree.words)
        turns = jnp.where(words >= CONSTANT, (words >= CONSTANT).cumsum(dtype=jnp.int32), 0)
        is_at = turns[None] == np.arange(1, 1 + _TUNED_CONSTANTS, dtype=np.int32)[:, None]
        places, exists = is_at.argmax(1).astype(jnp.int32), is_at.any(1)

        def with_constants(constants: Array) -> Array:
            new = jnp.where(is_at, as_words(constants)[:, None], 0).sum(0, dtype=jnp.uint32)
            return jnp.where(is_at.any(0), new, words)

        def step(carry: PyTree, _: None) -> tuple[PyTree, None]:
            tried, best, least, change = carry
            found = cast(Trees, self.space).machine.values_and_slopes(
                with_constants(tried), x, places
            )
            error, proposed = _gauss_newton(
                found[0], jnp.where(exists[:, None], found[1:], 0), y, self.linear_scaling
            )
            gains = error < least
            best, change = jnp.where(gains, tried, best), jnp.where(gains, proposed, change / 4)
            return (best + change, best, jnp.where(gains, error, least), change), None

        first = jnp.where(exists, lax.bitcast_convert_type(words[places], jnp.float32), 0)
        start = first, first, jnp.float32(jnp.inf), 0 * first
        best = lax.scan(step, start, length=_TUNING_STEPS)[0][1]
        return Tree(with_constants(jnp.where(jnp.isfinite(best), best, first)), tree.space)


def _line(values: Array, y: Array, weights: Array) -> tuple[Array, Array]:
    """The slope and the intercept that take the values nearest to y."""
    shares = weights / weights.sum()
    mean, goal = (shares * values).sum(), (shares * y).sum()
    variance = (shares * (values - mean) ** 2).sum()
    # A spread that is only rounding would fit the noise of float32.
    is_spread = variance > 1e-8 * mean**2
    slope = jnp.where(is_spread, (shares * (values - mean) * (y - goal)).sum() / variance, 0)
    return slope, goal - slope * mean


def _gauss_newton(values: Array, slopes: Array, y: Array, scales: bool) -> tuple[Array, Array]:
    """The squared error, and a damped step for constants with these [constants, rows] slopes."""
    count = len(slopes)
    if scales:  # The line may move too.
        slope, intercept = _line(values, y, jnp.ones_like(y))
        slopes = jnp.vstack([slope * slopes, values[None]])
        slopes, values = slopes - slopes.mean(1, keepdims=True), slope * values + intercept
    columns = jnp.vstack([slopes, (y - values)[None]])
    products = jnp.matmul(columns, columns.T, precision="highest")
    unit = np.eye(len(slopes), len(columns), dtype=np.float32)
    system = products[:-1] + unit * (1e-4 * products[:-1] + 1e-30)

    def eliminated(place: Array, system: Array) -> Array:  # It needs no pivots, as it is positive.
        row = system[place] / system[place, place]
        return (system - system[:, place, None] * row[None]).at[place].set(row)

    step = lax.fori_loop(0, len(system), eliminated, system)[:count, -1]
    return products[-1, -1], jnp.where(jnp.isfinite(step), step, 0)


@recipe()
def regression(
    x: Unchecked,
    y: Unchecked,
    functions: Unchecked = USUAL_FUNCTIONS,
    *,
    max_nodes: int = 31,
    names: Sequence[str] | None = None,
    objectives: int = 1,
    linear_scaling: bool = False,
) -> Problem:
    """Find a formula for y in the columns of x. The fitness is a tree's mean squared error.

    `jaxga.solve` gives the simplest formula that fits. A tree that is undefined in any row has an
    infinite error. The extra "errors" splits the error among 32 groups of rows, for
    `LexicaseSelection`. The problem's method `tune` fits a tree's constants, as a `repair`.

    Args:
        x: [rows, inputs], or [rows] for one input, or a DataFrame, whose names the formula uses.
        y: [rows], or the name of a column of x.
        functions: as in `spaces.Trees`, and likewise `max_nodes`.
        names: those of the inputs. None is the DataFrame's, or x0, x1 and so on.
        objectives: with 2, they are "error" and "size", for `NSGA2`.
        linear_scaling: whether to score `slope * tree + intercept`, with the best two numbers for
            up to 1,024 of the rows. They are extras. `solve` always does so, and adds them itself.

    Raises:
        InputError: if a value is missing or is no number, or the shapes do not fit.

    >>> import jaxga, numpy as np
    >>> x = np.random.default_rng(0).uniform(1, 3, (50, 2))
    >>> jaxga.problems.regression(x, x[:, 0] / x[:, 1]).evaluate(["x0 / x1"]).round(6).tolist()
    [0.0]
    """
    if isinstance(y, str):
        if y not in getattr(x, "columns", ()):
            raise checks.unknown("column", y, map(str, getattr(x, "columns", ())))
        x, y = x.drop(columns=y), x[y]
    if (
        hasattr(x, "iloc")
        and hasattr(y, "iloc")
        and len(x) == len(y)
        and not x.index.equals(y.index)
    ):
        raise InputError("x and y have different indexes. Align them, or pass y.to_numpy().")
    x = x.to_frame() if hasattr(x, "to_frame") else x
    labels = list(names if names is not None else getattr(x, "columns", ()))
    inputs, goal = _table("x", x, labels), _table("y", y, [])
    if goal.shape != (len(inputs), 1) or len(labels) not in (0, inputs.shape[1]) or len(goal) < 2:
        raise InputError(
            f"x must be [rows, {len(labels) or 'inputs'}] and y [rows], with two rows or more. "
            f"They are {list(np.shape(x))} and {list(np.shape(y))}."
        )
    space = Trees(functions, labels or inputs.shape[1], max_nodes)
    order = np.random.default_rng(0).permutation(len(goal))  # Any first rows are a fair sample.
    data, scales = (
        Data(inputs[order], goal[order, 0]),
        checks.flag("linear_scaling", linear_scaling),
    )
    count = checks.whole("objectives", objectives, 1, 2)
    problem = Regression.of(space, data, scales, count, min(_CASES, len(goal)))
    assign(problem, "content", data)
    return problem


def _table(name: str, given: Unchecked, labels: Sequence[object]) -> np.ndarray:
    """float64[rows, columns], all of which float32 can hold."""
    try:
        if np.iscomplexobj(given) or np.asarray(given).dtype.kind in "mM":
            raise TypeError("it has dates or complex numbers")
        given = given.to_numpy(float, na_value=np.nan) if hasattr(given, "iloc") else given
        table: np.ndarray = np.ma.filled(np.ma.array(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{name} must be a table of numbers ({error}). Drop or encode the rest."
        ) from None
    if table.ndim not in (1, 2) or not table.size:
        raise InputError(f"{name} must have a row for each case, not the shape {table.shape}.")
    table = table.reshape(len(table), -1)
    if (is_wrong := ~(abs(table) < 3e38)).any():
        row, column = np.argwhere(is_wrong)[0]
        where = f"column {labels[column] if column < len(labels) else column}"
        raise InputError(
            f"{name} has {is_wrong.sum():,} missing or infinite values, first in row {row}, "
            f"{where}. Drop those rows, or fill them in."
        )
    return table
