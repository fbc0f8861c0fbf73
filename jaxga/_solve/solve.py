"""`jaxga.solve`."""

import time
from collections.abc import Callable, Iterator

import jax
import numpy as np

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._fitness.outcomes import count_of
from jaxga._kernels import random
from jaxga._solve import assignments, formulas, ising, tours
from jaxga._solve.budget import Budget
from jaxga._solve.greedy import MAX_TRIED, first_order
from jaxga._solve.judge import Judge, Solution
from jaxga._solve.scalar import on_cpu
from jaxga.problems._maxsat import Formula
from jaxga.problems._orders import Matrices
from jaxga.problems._problem import Problem, context_of, original
from jaxga.problems._quadratic import Pairs
from jaxga.problems._regression import Regression


def solve(
    problem: Problem,
    time_limit: float | None = None,
    *,
    steps: int | None = None,
    key: random.Key = 0,
    callback: Callable[[Solution], object] | None = None,
    polish: bool = True,
) -> Solution:
    """Search for the best genome, by the method that suits the problem.

    Max-Cut and QUBO get annealing and tabu search, MaxSAT local search on its clauses, a tour
    iterated 3-opt, and an assignment tabu search. Those run on one CPU core. A regression gets
    genetic programming, and the simplest formula that fits. Any other problem gets the best
    black-box algorithms for its space. Ctrl-C returns the best so far.

    Args:
        problem: a problem with one objective.
        time_limit: seconds, compilation included. None is 10, or 30 for a regression, whose search
            takes longer to compile. With `steps`, None is no limit.
        steps: an amount of work, which makes the result reproducible: sweeps for a graph or a
            QUBO, flips for a formula, kicks for a tour, swaps for an assignment, and evaluations
            otherwise.
        key: the seed: an int or a JAX key.
        callback: called with each new best `Solution`. If it returns true, the search ends.
            Under noise it is called once, at the end.
        polish: whether SciPy's local optimisers refine the reals of the best genome at the end.
            Their evaluations count in the budget.

    Returns:
        The best `Solution`: its `genome`, its `value`, and whether it is `feasible`.

    Raises:
        InputError: if the problem has several objectives, or a context that changes.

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
    if context_of(problem) is not None and problem.changes:
        raise InputError(
            "A problem that changes has no one best genome to solve for. Use jaxga.run."
        )
    usual = 30 if isinstance(problem, Regression) else 10
    seconds = usual if time_limit is None and steps is None else time_limit
    deadline = None if seconds is None else time.monotonic() + checks.real("time_limit", seconds, 0)
    budget = Budget(deadline, None if steps is None else checks.whole("steps", steps, 1, 2**62))
    problem = original(problem)
    judge = Judge(problem.content, callback)
    try:
        with jax.transfer_guard("allow"):
            high, low = np.asarray(random.key_data(key)).tolist()
            _search(problem, high << 32 | low, budget, judge, checks.flag("polish", polish))
    except KeyboardInterrupt:
        if judge.best is None:
            raise
    assert judge.best is not None
    return judge.best


def _search(problem: Problem, seed: int, budget: Budget, judge: Judge, polish: bool) -> None:
    content, zeros = problem.content, np.zeros(problem.length, bool)
    if isinstance(content, Formula):
        _follow(zeros, formulas.search(content, seed, budget), "clause search", judge)
    elif isinstance(content, Pairs):
        _follow(zeros, ising.search(content, seed, budget), "local search", judge)
    elif isinstance(content, Matrices):
        first, search = (
            first_order(content),
            (tours if content.flows is None else assignments).search,
        )
        found = search(content, first, seed, budget) if len(first) > MAX_TRIED else iter(())
        _follow(first, found, "local search", judge)
    elif isinstance(problem, Regression):
        from jaxga._solve import symbolic

        symbolic.search(problem, seed, budget, judge)
    else:
        from jaxga._solve import black_box  # Its imports would cost a local search a second.

        black_box.search(problem, seed, budget, judge, polish)


def _follow(first: np.ndarray, genomes: Iterator[np.ndarray], method: str, judge: Judge) -> None:
    """Offer a first guess, and then each genome that a local search finds."""
    genome: np.ndarray | None = first
    while genome is not None and not judge.offer(genome, method):
        with on_cpu():  # The caller's own code runs outside these settings.
            genome = next(genomes, None)
