"""Solving under noise, where the best value that a run has seen is only the luckiest."""

import math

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
from jaxga._tracing.compiling import isolated_config, jit
from jaxga.algorithms._protocol import Algorithm
from jaxga.analysis._statistics import genome_of
from jaxga.spaces import Space

_SEARCHING, _CHOOSING = 0.8, 0.75
"""The share of the budget that finds the finalists, and the share of the rest that picks one."""

_FINALISTS = 16
_MIN_STEPS = 100


def is_noisy(scorer: Scorer, budget: Budget) -> bool:
    """A JAX function says so. A Python function is called three times on one genome."""
    problem, left = scorer.problem, budget.steps_left()
    if not problem.on_host or (left is not None and left < _MIN_STEPS):
        return bool(problem.noisy)
    words = np.repeat(_any_genome(problem.space), 3, 0)
    values, budget.done = np.array([value for value, _ in scorer(words)], float), budget.done + 3
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(values) > 1e-9 * abs(values).max())  # Threads may reorder a sum.


def _any_genome(space: Space) -> np.ndarray:
    with (
        isolated_config(),
        jax.enable_x64(space.has_doubles()),
        jax.default_device(serial_device()),
    ):
        return np.asarray(_drawn(space, random.key_data(0)))


@jit
def _drawn(space: Space, key: Array) -> Array:
    return space.sample(key, 1).words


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
    error = float(values.std(ddof=1)) / math.sqrt(len(values))
    found = scorer.genome(words[0]), type(algorithm).__name__, float(values.mean())
    judge.offer(*found, violation, scorer.minimise, error)


def _winner(scorer: Scorer, words: np.ndarray, budget: Budget) -> np.ndarray:
    """uint32[1, words]. Each round has an equal share of the budget, and drops the worse half."""
    costs = np.zeros(len(words))
    while len(words) > 1:
        with budget.part(1 / math.ceil(math.log2(len(words)))) as part:
            values, violations = _sampled(scorer, words, part, 0)
        costs += np.nan_to_num(values if scorer.minimise else -values, nan=np.inf).sum(0)
        better = np.lexsort((costs, violations))[: ceil_div(len(words), 2)]
        words, costs = words[better], costs[better]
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
