"""Solving under noise, where the best value that a run has seen is only the luckiest."""

import math
import warnings
from collections.abc import Sequence

import jax
import numpy as np
import xarray as xr
from jax import Array

from jaxga._common.integers import ceil_div
from jaxga._kernels import random
from jaxga._kernels.platforms import serial_device
from jaxga._solve.budget import Budget
from jaxga._solve.judge import Judge
from jaxga._solve.restarts import MAX_RECORDS, Attempt, run_attempt
from jaxga._solve.scoring import Scorer, total_broken
from jaxga._tracing.compiling import jit, own_config
from jaxga.algorithms._protocol import Algorithm
from jaxga.analysis._genomes import genome_of
from jaxga.problems import Problem
from jaxga.problems._host import HostProblem
from jaxga.spaces import Space

_SEARCHING, _CHOOSING = 0.8, 0.75
"""The share of the budget that finds the finalists, and the share of the rest that picks one."""

CHECKING = 0.02
"""The share of a time limit that looks for noise, before the search and again after it."""

_MAX_PROBES, _MAX_REPEATS = 16, 100
_FINALISTS = 16
_MIN_STEPS = 100


def is_noisy(scorer: Scorer, budget: Budget) -> bool:
    """A problem may say so. Any other Python function is called twice on each of a few genomes."""
    problem, left = scorer.problem, budget.steps_left()
    if not may_hide_noise(problem) or (left is not None and left < _MIN_STEPS):
        return bool(problem.noisy)
    count = _MAX_PROBES if left is None else min(max(left // 200, 2), _MAX_PROBES)
    with budget.part(CHECKING) as part:
        for turn, words in enumerate(_any_genomes(problem.space)[:count]):
            if turn and part.seconds_left() == 0:
                break
            values, part.done = [value for value, _ in scorer(np.stack([words] * 2))], part.done + 2
            if differ := _differ(values):
                break
    return differ


def may_hide_noise(problem: Problem) -> bool:
    """Whether it is a Python function that is declared neither noisy nor fit for a cache."""
    return isinstance(problem, HostProblem) and not problem.noisy and problem.cache is False


def share_to_confirm(budget: Budget) -> float:
    """The share of a budget to keep for `confirm`."""
    if not (steps := budget.steps_left()):
        return CHECKING
    return min(max(steps // 30, 2), _MAX_REPEATS, steps / 2) / steps


def confirm(scorer: Scorer, budget: Budget, judge: Judge) -> None:
    """Score the answer again. Noise may hide from a probe, as where every game is lost."""
    assert judge.best is not None
    words = np.asarray(scorer.problem.space.pack([judge.best.genome]).words)
    found: list[tuple[float, np.ndarray]] = []
    while not found or (len(found) < _MAX_REPEATS and not budget.is_over()):
        found += scorer(words)
        budget.done += 1
    if not _differ([judge.best.value, *(value for value, _ in found)]):
        return
    found += scorer(words) if len(found) == 1 else []  # An error needs two.
    values = np.array([value for value, _ in found], float)
    is_feasible = not any(total_broken(amounts) for _, amounts in found)
    judge.correct(_mean(values), _standard_error(values), is_feasible)
    warnings.warn(
        "The function gave its best genome another value when it was called again. The value "
        "returned is the mean of fresh calls. For a search that suits noise, pass noisy=True.",
        stacklevel=5,
    )


def _differ(values: Sequence[float]) -> bool:
    """Whether values differ by more than the rounding of a sum that threads may reorder."""
    return not np.allclose(np.array(values, float), values[0], 1e-9, 0, equal_nan=True)


def _mean(values: np.ndarray) -> float:
    """Of the calls that did not fail, if there are any."""
    return float(
        np.ma.masked_invalid(values).mean() if np.isfinite(values).any() else values.mean()
    )


def _standard_error(values: np.ndarray) -> float:
    values = values[np.isfinite(values)]
    return float(values.std(ddof=1)) / math.sqrt(len(values)) if len(values) > 1 else math.nan


def _any_genomes(space: Space) -> np.ndarray:
    with (
        own_config(),
        jax.enable_x64(space.has_doubles()),
        jax.default_device(serial_device()),
    ):
        return np.asarray(_drawn(space, random.key_data(0)))


@jit
def _drawn(space: Space, key: Array) -> Array:
    return space.sample(key, _MAX_PROBES).words


def search(algorithm: Algorithm, scorer: Scorer, seed: int, budget: Budget, judge: Judge) -> None:
    """Search, race the last genomes, and then measure the winner on evaluations of its own."""
    attempt = Attempt(algorithm, 1, MAX_RECORDS, share=_SEARCHING)
    results = run_attempt(attempt, scorer.problem, seed, budget, record=["final_population"])
    words = _finalists(results.isel(trial=0), scorer)
    try:
        if (results.stop_reason == "interrupted").any():
            raise KeyboardInterrupt
        with budget.part(_CHOOSING) as part:
            words = _winner(scorer, words, part)
        values, (violation,) = _sampled(scorer, words, budget, 2)
    except KeyboardInterrupt:  # The answer still needs an honest value.
        values, (violation,) = _sampled(scorer, words[:1], Budget(None, 0), 2)
    found = scorer.genome(words[0]), type(algorithm).__name__, _mean(values)
    judge.offer(*found, violation, scorer.minimise, _standard_error(values))


def _winner(scorer: Scorer, words: np.ndarray, budget: Budget) -> np.ndarray:
    """uint32[1, words]. Each round has an equal share of the budget, and drops the worse half."""
    costs = np.zeros((0, len(words)))
    while len(words) > 1:
        with budget.part(1 / math.ceil(math.log2(len(words)))) as part:
            values, violations = _sampled(scorer, words, part, 0)
        costs = np.vstack([costs, values if scorer.minimise else -values])
        means = np.ma.masked_invalid(costs).mean(0).filled(np.inf) if len(costs) else 0 * violations
        better = np.lexsort((means, violations))[: ceil_div(len(words), 2)]
        words, costs = words[better], costs[:, better]
    return words


def _finalists(trial: xr.Dataset, scorer: Scorer) -> np.ndarray:
    """Any centre, the best of the last population, and the luckiest of all, as distinct words."""
    problem, values = scorer.problem, trial.final_fitness.values
    order = np.argsort(values if trial.goal == "minimise" else -values, kind="stable")
    named = [name for name in ("centre", "best_genome") if _has(trial, name)]
    genomes = [genome_of(trial, name, problem) for name in named]
    for place in order[: _FINALISTS - len(genomes)]:
        genomes.append(genome_of(trial.isel(genome=place), "final_population", problem))
    words = np.asarray(problem.space.pack(genomes).words)
    return words[np.sort(np.unique(words, axis=0, return_index=True)[1])]


def _has(trial: xr.Dataset, variable: str) -> bool:
    return any(str(name).partition(".")[0] == variable for name in trial.data_vars)


def _sampled(
    scorer: Scorer, words: np.ndarray, budget: Budget, fewest: int
) -> tuple[np.ndarray, np.ndarray]:
    """float[samples, genomes] from a whole budget, and each genome's mean violation."""
    n, found = len(words), list[tuple[float, np.ndarray]]()
    # One size of batch needs one program. Shared noise is fresh only in each call.
    copies = 1 if scorer.problem.on_host or scorer.problem.noisy == "shared" else _FINALISTS // n
    while True:
        left = budget.steps_left()
        rounds = copies if left is None else min(copies, left // n)
        if len(found) >= fewest * n and (not rounds or budget.is_over()):
            break
        size = n * max(rounds, 1)
        rows = np.arange(size if scorer.problem.on_host else _FINALISTS) % n
        found += scorer(words[rows])[:size]
        budget.done += size
    values = np.array([value for value, _ in found], float).reshape(-1, n)
    violations = np.reshape([total_broken(amounts) for _, amounts in found], (-1, n))
    return values, violations.sum(0) / max(len(values), 1)
