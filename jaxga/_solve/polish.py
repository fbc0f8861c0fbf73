"""Refining the reals of the best genome with SciPy's local optimisers."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxga._solve.budget import Budget
from jaxga._solve.judge import Judge
from jaxga._solve.scoring import Scorer, total_broken
from jaxga.spaces import Around, Integers, Reals, Space

MAX_REALS = 1000
_MARGIN = 1e-10  # SLSQP meets a constraint from either side, and only one of them is feasible.


class _StopPolishing(Exception):
    """The budget is spent, or the judge is content."""


def reals_in(space: Space) -> list[tuple[Reals, slice]]:
    """The parts that vary smoothly, and their words."""
    parts = space.merged().parts()
    return [(part, words) for _, part, words in parts if isinstance(part, Reals) and not part.grid]


class _Coordinates:
    """The reals of one genome as a point. Each starts at 1, and a step of 1 is its whole range."""

    def __init__(self, space: Space, words: np.ndarray) -> None:
        self._parts, self._words, columns = reals_in(space), words, []
        for part, own in self._parts:
            values = part.numbers(words[None, own]).astype(float)
            low, high = (end.astype(float) for end in part.ends)
            width = part.span if isinstance(part, Around) else np.where(high > low, high - low, 1)
            start = np.log(values) if part.log else values
            columns.append(np.vstack(np.broadcast_arrays(start, width, low, high)))
        self._start, self._width, *ends = np.hstack(columns)
        self.first = np.ones(len(self._start))
        low, high = (1 + (end - self._start) / self._width for end in ends)
        self.bounds = np.c_[np.minimum(low, 1), np.maximum(high, 1)]
        self.resolution = max(float(np.finfo(part.dtype).eps) for part, _ in self._parts)

    def words(self, point: np.ndarray) -> np.ndarray:
        """The genome at a point."""
        words, coordinates = self._words.copy(), self._start + (point - 1) * self._width
        for part, own in self._parts:
            values, coordinates = np.split(coordinates, [part.length])
            values = np.clip(np.exp(values) if part.log else values, part.low, part.high)
            words[own] = part.encode(values.astype(part.dtype))[0]
        return words


def _integer_steps(space: Space, words: np.ndarray) -> Iterator[np.ndarray]:
    """The genomes in which one integer is greater or less by 1."""
    for _, part, own in space.merged().parts():
        if isinstance(part, Integers):
            for step in np.vstack([np.eye(part.length, dtype="i4") * sign for sign in (1, -1)]):
                moved = words.copy()
                moved[own] = part.encode(part.numbers(words[None, own]) + step)[0]
                if part.is_legal(moved[None, own])[0]:
                    yield moved


def polish(scorer: Scorer, budget: Budget, judge: Judge) -> None:
    """Follow the slope, and then search without one. The judge is offered each point on the way."""
    from scipy.optimize import minimize

    space, settings = scorer.problem.space, np.geterr()

    def chart_of_best() -> _Coordinates:
        assert judge.best is not None
        return _Coordinates(space, np.asarray(space.pack([judge.best.genome]).words)[0])

    @functools.lru_cache(maxsize=2 * MAX_REALS + 2)  # SciPy asks for the constraints separately.
    def scored(genome: bytes) -> tuple[float, np.ndarray]:
        if budget.is_over() or budget.steps_left() == 0:
            raise _StopPolishing
        words, budget.done = np.frombuffer(genome, np.uint32), budget.done + 1
        with np.errstate(**settings):
            ((value, amounts),) = scorer(words[None])
        found = scorer.genome(words), "polish", value, total_broken(amounts), scorer.minimise
        if judge.offer(*found):
            raise _StopPolishing
        cost = value if scorer.minimise else -value
        return math.inf if math.isnan(cost) else float(cost), amounts

    def at(point: np.ndarray) -> tuple[float, np.ndarray]:
        if not np.isfinite(point).all():  # An infinite value has spoilt a slope.
            raise StopIteration
        return scored(chart.words(point).tobytes())

    def descend(method: str, cost: Callable[[np.ndarray], object], **arguments: object) -> None:
        with contextlib.suppress(StopIteration), np.errstate(all="ignore"):
            minimize(cost, chart.first, method=method, bounds=chart.bounds, **arguments)

    def follow_slope() -> None:
        first, amounts = at(chart.first)
        size = abs(first) if 0 < abs(first) < math.inf else 1
        options = {"ftol": 1e-16, "finite_diff_rel_step": chart.resolution**0.4, "maxiter": 10**4}
        arguments: dict[str, object] = {"jac": "3-point", "options": options}
        if not len(amounts):
            descend("L-BFGS-B", lambda x: at(x)[0] / size, **arguments | {"tol": 0})
        elif scorer.problem.on_host:
            limits = {"type": "ineq", "fun": lambda x: -at(x)[1] - _MARGIN}
            descend("SLSQP", lambda x: at(x)[0] / size, constraints=limits, **arguments)

    with contextlib.suppress(_StopPolishing):
        chart = chart_of_best()
        follow_slope()
        # A step of an integer may pay only once the reals have followed it, as along a constraint.
        before = None
        while judge.best is not before and scorer.problem.on_host:
            before = judge.best
            for words in _integer_steps(space, chart_of_best().words(chart.first)):
                chart = _Coordinates(space, words)
                follow_slope()

        chart = chart_of_best()
        inwards = np.where(chart.bounds[:, 1] > 1.001, 0.001, -0.001)
        simplex = np.vstack([chart.first, 1 + np.diag(inwards)])
        options = {"adaptive": True, "initial_simplex": simplex, "xatol": chart.resolution}
        descend(
            "Nelder-Mead",
            lambda x: math.inf if total_broken(at(x)[1]) else at(x)[0],
            options=options | {"fatol": math.inf, "maxfev": 1000 * len(simplex)},
        )
