"""From the trees of a search to formulas for people: fitted in float64, pruned and rounded."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize

from jaxga._solve.algebra import collected
from jaxga._solve.budget import Budget
from jaxga.problems._regression import Data
from jaxga.spaces import Tree, Trees
from jaxga.spaces._formulas import Nested, from_nodes, nodes_of, value_of
from jaxga.spaces._symbols import READY

_EXACT = 1e-20
"""A formula is exact if its error is at most this share of the variance."""
_ROUNDING = 1e-14
"""The share that comes of a tree's float32 constants. To go below it gains nothing."""

_MAX_ROWS = 4096
_PLUS, _TIMES = READY["+"], READY["*"]


class Fit(NamedTuple):
    """A formula, its error as a share of the variance, and its `cost`: see `Tidier.judged`."""

    cost: float
    size: int
    error: float
    formula: Nested


class Tidier:
    """Keeps the best formula of each size. Use it with NumPy's warnings off.

    Attributes:
        scales: whether the space can write `slope * tree + intercept`.
        scaled: the data to search. If so, each input is near 1 in size, and y has the variance 1.
    """

    def __init__(self, space: Trees, data: Data) -> None:
        self._space, self._data, self._fits = space, data, dict[int, Fit]()
        self._x, self._y = self.scaled = Data(data.x[:_MAX_ROWS], data.y[:_MAX_ROWS])
        self._spread = self.scaled.spread
        self.scales = _PLUS in space.functions and _TIMES in space.functions
        if self.scales:
            powers = np.round(np.log10(np.abs(self._x).mean(0)))
            self._units = 10.0 ** np.where((abs(powers) > 1) & (powers > -38), powers, 0)
            self.scaled = Data(self._x / self._units, (self._y - np.median(self._y)) / self._spread)
        for leaf in (float(self._y.mean()), *range(len(space.names))):
            self._keep(self.judged(leaf))

    @property
    def best(self) -> Fit:
        """The formula of the least cost."""
        return min(self._fits.values(), key=lambda own: own.cost)

    @property
    def is_exact(self) -> bool:
        """Whether the search can end."""
        return self.best.error <= _EXACT

    def judged(self, formula: Nested) -> Fit:
        """Its cost is the Bayesian information criterion, with each node as one parameter."""
        error = float(np.mean(((value_of(formula, self._x, np) - self._y) / self._spread) ** 2))
        size, rows = len(list(nodes_of(formula))), len(self._y)
        error = error if math.isfinite(error) else math.inf
        return Fit(
            rows * math.log(max(error, _ROUNDING)) + size * math.log(rows), size, error, formula
        )

    def fitted(self, formula: Nested, steps: int, fixed: Sequence[int] = ()) -> Fit:
        """With its constants fitted by least squares, but for those at the `fixed` places."""
        nodes = list(nodes_of(formula))
        places = [k for k, own in enumerate(nodes) if isinstance(own, float) and k not in fixed]
        first = np.array([nodes[place] for place in places])
        sizes = np.maximum(abs(first), 1e-3 * min(self._spread, 1) * (abs(first) < 1e-30))

        def with_constants(shares: np.ndarray) -> Nested:
            new = dict(zip(places, (sizes * shares).tolist(), strict=True))
            return from_nodes(new.get(place, own) for place, own in enumerate(nodes))

        def residuals(shares: np.ndarray) -> np.ndarray:
            found = (value_of(with_constants(shares), self._x, np) - self._y) / self._spread
            return np.where(abs(found) < 1e10, found, 1e10)

        if not 0 < len(places) <= len(self._y):
            return self.judged(formula)
        most = steps * (len(places) + 1)
        found = optimize.leastsq(
            residuals, first / sizes, maxfev=most, xtol=1e-12, full_output=True
        )
        return self.judged(with_constants(found[0]))

    def _keep(self, fit: Fit) -> None:
        fit = self._plainer(fit)
        constants = [own for own in nodes_of(fit.formula) if isinstance(own, float)]
        most = 3e38 if self._space.alphabet.constants else -1
        fits = fit.size <= self._space.length and all(abs(own) < most for own in constants)
        if fits and (fit.size not in self._fits or fit.error < self._fits[fit.size].error):
            self._fits[fit.size] = fit

    def _plain(self, tree: Nested) -> Nested:
        return collected(tree, self._space.functions) if self.scales else tree

    def _plainer(self, fit: Fit) -> Fit:
        plain = self.judged(self._plain(fit.formula))
        return plain if plain.size <= fit.size else fit

    def add(self, found: Sequence[Nested], budget: Budget) -> None:
        """Take in trees that were scored on the `scaled` data. Prune the best, if it is new."""
        before = self.best
        for tree in found:
            for formula in self._with_lines(self._in_own_units(tree)) if self.scales else [tree]:
                self._keep(self.fitted(self._plain(formula), 5))
        if self.best is not before:
            self.prune(self.best, budget)

    def _with_lines(self, tree: Nested) -> list[Nested]:
        """The tree alone, with its best factor, and with its best line."""
        values = value_of(tree, self._x, np)
        factor = float(values @ self._y / (values @ values))
        slope = float(np.cov(values, self._y, bias=True)[0, 1] / values.var())
        intercept = float(self._y.mean() - slope * values.mean())
        return [tree, (_TIMES, factor, tree), (_PLUS, (_TIMES, slope, tree), intercept)]

    def _in_own_units(self, tree: Nested) -> Nested:
        if isinstance(tree, tuple):
            return tree[0], *map(self._in_own_units, tree[1:])
        return (_TIMES, float(1 / self._units[tree]), tree) if isinstance(tree, int) else tree

    def _smaller(self, tree: Nested) -> Iterator[Nested]:
        """Each tree in which one subtree gives way to a child, a grandchild or its mean."""
        if not isinstance(tree, tuple) or not tree[1:]:
            return
        yield float(value_of(tree, self._x, np).mean())
        for place, child in enumerate(tree[1:], 1):
            yield child
            yield from child[1:] if isinstance(child, tuple) else ()
            for own in self._smaller(child):
                yield *tree[:place], own, *tree[place + 1 :]

    def prune(self, fit: Fit, budget: Budget) -> None:
        """Cut a formula down, for as long as that lowers its cost and there is time."""
        options = [self.judged(self._plain(own)) for own in self._smaller(fit.formula)]
        for option in sorted(options, key=lambda own: own.cost):
            if budget.seconds_left() == 0 and option.cost >= fit.cost:
                return
            self._keep(option := self.fitted(option.formula, 6))
            if option.cost < fit.cost and option.size < fit.size:
                self._keep(option := self.fitted(option.formula, 15))
                return self.prune(option, budget)

    def _rounded(self, fit: Fit) -> Fit:
        """Each constant with the fewest digits that the data cannot tell from its best value."""
        limit, fixed = max(fit.error * (1 + 1 / len(self._y)), _ROUNDING), list[int]()
        for place, node in enumerate(nodes_of(fit.formula)):
            fixed.append(place)
            for digits in range(1, 7 if isinstance(node, float) else 0):
                nodes = list(nodes_of(fit.formula))
                nodes[place] = float(f"{nodes[place]:.{digits}g}")
                if (option := self.fitted(from_nodes(iter(nodes)), 4, fixed)).error <= limit:
                    fit = option
                    break
        return self._plainer(fit)

    def front(self) -> tuple[pd.DataFrame, Tree, float]:
        """The trees that beat all smaller ones on all rows. Then the chosen one, and its error."""
        best = self._rounded(self.best)
        others = [own for own in self._fits.values() if own.size != self.best.size]
        # Once a formula is exact, a larger one could only beat its rounding.
        others = [own for own in others if own.size < best.size or not self.is_exact]
        rows: list[tuple[int, float, Tree]] = []
        for fit in sorted([best, *others], key=lambda own: (own.size, own.error)):
            tree = self._space.tree_of(fit.formula)
            error = float(np.mean((tree(self._data.x) - self._data.y) ** 2))
            if error < (rows[-1][1] if rows else math.inf):
                rows.append((fit.size, error, tree))
        _, error, chosen = [row for row in rows if row[0] <= best.size][-1]
        return pd.DataFrame(rows, columns=["size", "error", "formula"]), chosen, error
