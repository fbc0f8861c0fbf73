"""`jaxga.solve`."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._fitness.outcomes import count_of
from jaxga._kernels import random
from jaxga._solve import formulas, ising
from jaxga._solve.budget import Budget
from jaxga._solve.scalar import on_cpu
from jaxga.problems._maxsat import Formula
from jaxga.problems._orders import Matrices
from jaxga.problems._problem import Problem
from jaxga.problems._quadratic import Pairs
from jaxga.typing import Genomes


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
    """

    genome: Genomes
    value: int | float
    feasible: bool
    cost: int | float | None
    optimal: bool
    method: str


def solve(
    problem: Problem,
    time_limit: float | None = None,
    *,
    steps: int | None = None,
    key: random.Key = 0,
    callback: Callable[[Solution], object] | None = None,
) -> Solution:
    """Search for the best genome, by the method that suits the problem.

    Max-Cut and QUBO get annealing and tabu search, and MaxSAT gets local search on its clauses.
    Those run on one CPU core. Any other problem gets restarts of the best black-box algorithm for
    its space. Ctrl-C returns the best so far.

    Args:
        problem: a problem with one objective.
        time_limit: seconds, compilation included. None is 10, or no limit if `steps` is given.
        steps: an amount of work, which makes the result reproducible: sweeps for a graph or a
            QUBO, flips for a formula, and evaluations otherwise.
        key: the seed: an int or a JAX key.
        callback: called with each new best `Solution`. If it returns true, the search ends.

    >>> import jaxga
    >>> square = jaxga.problems.maxcut([(0, 1), (1, 2), (2, 3), (3, 0)])
    >>> jaxga.solve(square, steps=100).value
    4
    """
    if not isinstance(problem, Problem):
        raise InputError(
            f"solve takes a problem from jaxga.problems, not {problem!r}. For a file, use "
            "problems.read."
        )
    if count_of(problem.objectives) > 1:
        raise InputError("solve is for one objective. For several, use jaxga.run with jaxga.NSGA2.")
    seconds = 10 if time_limit is None and steps is None else time_limit
    deadline = (
        None if seconds is None else time.monotonic() + _checks.real("time_limit", seconds, 0)
    )
    budget = Budget(deadline, None if steps is None else _checks.whole("steps", steps, 1, 2**62))
    high, low = np.asarray(random.raw(key)).tolist()
    content, best = problem.content, list[Solution]()

    def offer(found: Solution) -> bool:
        best[:] = [found]
        return bool(callback and callback(found)) or found.optimal

    try:
        if isinstance(content, Formula | Pairs):
            any(map(offer, _local_search(content, high << 32 | low, budget)))
        else:
            from jaxga._solve import restarts  # Its imports would cost a local search a second.

            algorithm = restarts.black_box(problem)

            def found(genome: Genomes, value: float, feasible: bool) -> bool:
                exact = content.value(genome) if isinstance(content, Matrices) else value
                return offer(
                    Solution(genome, exact, feasible, None, False, type(algorithm).__name__)
                )

            restarts.until_spent(algorithm, problem, high << 32 | low, budget, found)
    except KeyboardInterrupt:
        if not best:
            raise
    return best[0]


def _local_search(content: Formula | Pairs, seed: int, budget: Budget) -> Iterator[Solution]:
    """The genome of zeros, and then each better one."""
    if isinstance(content, Formula):
        genomes, length = formulas.search(content, seed, budget), content.variables
    else:
        genomes, length = ising.search(content, seed, budget), content.length
    genome, best = np.zeros(length, bool), None
    while True:
        merit, solution = _judged(content, genome)
        if best is None or merit > best:
            best = merit
            yield solution
        with on_cpu():  # The caller's own code runs outside these settings.
            following = next(genomes, None)
        if following is None:
            return
        genome = following


def _judged(content: Formula | Pairs, genome: np.ndarray) -> tuple[tuple[bool, float], Solution]:
    if isinstance(content, Formula):
        cost = content.cost(genome)
        value = sum(content.weights[~content.falsified(genome)].tolist())
        is_optimal = cost == content.unavoidable_cost()
        return (cost is not None, value), Solution(
            genome, value, cost is not None, cost, is_optimal, "clause search"
        )
    exact = content.value(genome)
    is_whole = exact == exact.to_integral_value()
    solution = Solution(
        genome, int(exact) if is_whole else float(exact), True, None, False, "local search"
    )
    return (True, exact.copy_negate() if content.minimise else exact), solution  # type: ignore[return-value]
