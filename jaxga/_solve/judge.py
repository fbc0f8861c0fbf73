"""What `solve` returns, and the one judge of which genome is best."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from jaxga.problems._maxsat import Formula
from jaxga.problems._orders import Matrices
from jaxga.problems._quadratic import Pairs
from jaxga.typing import PyTree


@dataclass(frozen=True)
class Solution:
    """The best genome that `solve` found.

    Attributes:
        genome: in your own types.
        value: its fitness. For a formula, a graph, a QUBO or a tour it is recomputed exactly.
        feasible: whether it meets the constraints, such as a formula's hard clauses.
        cost: for a formula, the weight of its false soft clauses. None if it is not feasible.
        optimal: whether it is proven best. Only a formula with no avoidable cost is.
        method: what searched.
        error: under noise, `value` is the mean of fresh evaluations, with this standard error.
        front: for a regression, a DataFrame with the `size`, `error` and `formula` of the best tree
            of each size that beats all smaller ones.
    """

    genome: PyTree
    value: int | float
    feasible: bool
    cost: int | float | None
    optimal: bool
    method: str
    error: float = 0.0
    front: PyTree = field(default=None, repr=False, compare=False)


class Judge:
    """Keeps the best of the genomes that the searches offer.

    Attributes:
        content: a problem's exact clauses, pairs or matrices, if it has any. They decide the value.
        callback: called with each new best. If it returns true, the search ends.
        is_done: whether that has happened, or the best is proven so.
    """

    def __init__(self, content: object, callback: Callable[[Solution], object] | None) -> None:
        self.content, self.callback = content, callback
        self.best: Solution | None = None
        self.is_done = False
        self._merit: tuple[float, float | Decimal] = (-math.inf, -math.inf)

    def correct(self, value: float, error: float, feasible: bool) -> None:
        """Give the best genome the value that fresh evaluations have found, even if it is worse."""
        assert self.best is not None
        self.best = replace(self.best, value=value, error=error, feasible=feasible)
        if self.callback and not self.is_done:
            self.callback(self.best)

    def offer(
        self,
        genome: PyTree,
        method: str,
        value: float = math.nan,
        violation: float = 0,
        minimise: bool = False,
        error: float = 0.0,
    ) -> bool:
        """Keep a genome if it is better, and say whether the search should end.

        The last four arguments count only if there is no content.
        """
        content, cost, is_optimal = self.content, None, False
        merit: float | Decimal
        if isinstance(content, Formula):
            cost = content.cost(bits := np.asarray(genome))
            merit = value = sum(content.weights[~content.falsified(bits)].tolist())
            violation, is_optimal = cost is None, cost == content.unavoidable_cost()
        elif isinstance(content, Pairs):
            exact = content.value(np.asarray(genome))
            value = int(exact) if exact == exact.to_integral_value() else float(exact)
            merit = exact.copy_negate() if content.minimise else exact  # `-` would round.
        elif isinstance(content, Matrices):
            value = content.value(np.asarray(genome))
            merit = -value
        else:
            merit = -math.inf if math.isnan(value) else -value if minimise else value
        if self.best is not None and (-violation, merit) <= self._merit:
            return False
        self._merit = -violation, merit
        return self.accept(Solution(genome, value, not violation, cost, is_optimal, method, error))

    def accept(self, best: Solution) -> bool:
        """Take a new best, and say whether the search should end."""
        self.best = best
        self.is_done = bool(self.callback and self.callback(best)) or best.optimal
        return self.is_done
