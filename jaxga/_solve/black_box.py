"""What `solve` does with a problem of which it sees only the values."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import Any

from jaxga._solve import noise, polish
from jaxga._solve.budget import Budget
from jaxga._solve.judge import Judge
from jaxga._solve.restarts import MAX_RECORDS, Attempt, run_attempts
from jaxga._solve.scoring import Scorer
from jaxga._tracing.node import replace
from jaxga.algorithms.annealing import SimulatedAnnealing
from jaxga.algorithms.cmaes import CMAES
from jaxga.algorithms.de import DE
from jaxga.algorithms.es import SNES
from jaxga.algorithms.ga import GA
from jaxga.algorithms.gomea import GOMEA
from jaxga.algorithms.sga import SGA
from jaxga.problems import Problem
from jaxga.spaces import Around, Bits, Choices, Dict, Integers, List, Permutations, Reals, Space

_MAX_FOR_CMAES, _MAX_FOR_GOMEA = 200, 1000
_FEW_VALUES = 50
"""GOMEA treats values as unordered, and so can afford only few."""
_POLISH_SHARE, _POLISH_STEPS = 0.1, 100
"""The polish gets at most that share of the budget, and so many evaluations for each real."""


def search(problem: Problem, seed: int, budget: Budget, judge: Judge, polishes: bool) -> None:
    """Search by the methods that `make quality` favours for this kind of space."""
    reals = sum(part.length for part, _ in polish.reals_in(problem.space))
    can_polish = 0 < reals <= polish.MAX_REALS
    if problem.on_host and can_polish:
        problem = replace(problem, space=_in_doubles(problem.space))
    scorer, is_numeric = Scorer(problem, seed), _is_numeric(problem)
    if noise.is_noisy(scorer, budget):
        size = min(100, max((budget.steps_left() or 10**6) // 100, 8))
        algorithm = SNES(size) if is_numeric else SGA(size, crossover="auto", mutation="auto")
        noise.search(algorithm, scorer, seed, budget, judge)
        return

    must_confirm = noise.may_hide_noise(problem) and budget.steps != 1
    with budget.part(1 - must_confirm * noise.share_to_confirm(budget)) as part:
        _search_exactly(scorer, seed, part, judge, reals if polishes and can_polish else 0)
    if must_confirm:
        noise.confirm(scorer, budget, judge)


def _search_exactly(scorer: Scorer, seed: int, budget: Budget, judge: Judge, reals: int) -> None:
    """Search a function that has no noise, and then polish so many reals."""
    problem, kept = scorer.problem, _POLISH_SHARE if reals else 0
    is_mixed = any(isinstance(part, Integers) for _, part, _ in problem.space.parts())
    if kept and is_mixed and problem.on_host:  # It polishes again after each step of an integer.
        kept *= 3
    elif kept and budget.steps is not None:
        kept = min(kept, _POLISH_STEPS * reals / budget.steps)
    with budget.part(1 - kept) as part:
        attempts = (_for_numbers if _is_numeric(problem) else _for_others)(problem, part)
        run_attempts(attempts, problem, seed, part, judge)
    if kept and not judge.is_done:
        polish.polish(scorer, budget, judge)


def _is_numeric(problem: Problem) -> bool:
    """Whether it has only numbers, and some of those are reals or have many values."""
    if not _has_only(problem, Reals, Integers):
        return False
    parts: list[Any] = [part for _, part, _ in problem.space.parts()]
    steps = [1 if isinstance(own, Integers) else own.grid and own.grid.step for own in parts]
    pairs = zip(parts, steps, strict=True)
    return any(
        not step or (own.high / step - own.low / step).max() > _FEW_VALUES for own, step in pairs
    )


def _has_only(problem: Problem, *kinds: type) -> bool:
    return all(isinstance(part, kinds) for _, part, _ in problem.space.parts())


def _in_doubles(space: Space) -> Space:
    """A Python function gets float64 anyway, so nothing is gained by searching fewer digits."""
    if isinstance(space, List):
        return List([_in_doubles(space[place]) for place in range(len(space.spaces))])
    if isinstance(space, Dict):
        return Dict({name: _in_doubles(part) for name, part in space.spaces.items()})
    if type(space) not in (Reals, Around) or space.is_pytree:
        return space
    settings: dict[str, Any] = space.settings() | {"dtype": "float64"}
    return type(space)(**settings)


def _for_numbers(problem: Problem, budget: Budget) -> Iterator[Attempt]:
    """CMA-ES learns how the reals interact. DE, changing few at a time, finds where they do not."""
    length, steps = problem.length, budget.steps_left()
    size, is_ample = 4 + int(3 * math.log(length)), steps is None or steps > 1000 * length
    cmaes = CMAES(2 * size if is_ample else size, doublings=3)
    if length > _MAX_FOR_CMAES:
        cmaes = CMAES(size, diagonal=True)
    if is_ample:
        yield Attempt(cmaes, 1, MAX_RECORDS, share=0.72)
        yield from itertools.repeat(Attempt(DE(20, crossover_rate=0.1), 1, MAX_RECORDS))
    yield from itertools.repeat(Attempt(cmaes, 1, MAX_RECORDS))


def _for_others(problem: Problem, budget: Budget) -> Iterator[Attempt]:
    if _has_only(problem, Bits, Integers, Choices) and problem.length <= _MAX_FOR_GOMEA:
        return itertools.repeat(Attempt(GOMEA(), 1, MAX_RECORDS))
    if isinstance(problem.space, Bits | Permutations):
        return _anneals(problem, budget)
    return _restarts(problem, budget)


def _anneals(problem: Problem, budget: Budget) -> Iterator[Attempt]:
    """Anneals that fill the budget. If that is a time, each measures the pace for the next."""
    count = 100
    for turn in itertools.count():
        count = min(budget.steps_left() or count, 2000 * problem.length**2, MAX_RECORDS)
        began = time.monotonic()
        yield Attempt(SimulatedAnnealing(cooling=count), 1, count)
        fitting = 0.9 * (budget.seconds_left() or 0) * count / (time.monotonic() - began)
        count = 2000 if turn == 0 else max(int(fitting), 100)  # The first time is compilation.


def _restarts(problem: Problem, budget: Budget) -> Iterator[Attempt]:
    """Runs of the GA. Each ends when it stalls, and is more patient than the last."""
    for restart in itertools.count():
        trials, fitting = 1, (budget.steps_left() or 2**30) // (1000 * GA().population_size) + 1
        if not problem.on_host:
            trials = min(4 << restart // 2, 16, fitting)
        patience = 50 + 2 * problem.length * (1 + restart)
        yield Attempt(GA(), trials, MAX_RECORDS // trials, patience)
