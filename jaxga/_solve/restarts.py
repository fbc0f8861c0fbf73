"""Restarts of an algorithm that sees only fitness values, each longer than the last."""

import itertools
import json
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import xarray as xr
from jax import Array

from jaxga._common.checks import Unchecked
from jaxga._engine.run import run
from jaxga._kernels import random
from jaxga._kernels.platforms import serial_device
from jaxga._solve.budget import Budget
from jaxga._solve.judge import Judge
from jaxga._tracing.node import Node
from jaxga.algorithms._protocol import Algorithm
from jaxga.algorithms.eda import PBIL, NaturalGradientEDA
from jaxga.algorithms.ga import GA
from jaxga.algorithms.plus import MuPlusLambda
from jaxga.algorithms.sga import SGA
from jaxga.analysis import best_genome, best_trial
from jaxga.operators import SingleFlipMutation
from jaxga.problems import Problem

DEFAULTS = ("sga", "mga")
POPULATIONS = {"sga": 256, "mga": 32, "ea": 1, "local-search": 1, "pbil": 256, "gradient": 256}

_FIRST_GENERATIONS = 500
_MAX_GENERATIONS = 100_000  # This bounds the memory of a restart's history.


class Cooling(Node, trusted=True):
    """A geometric schedule. Unlike optax's, its numbers are traced, so restarts compile nothing."""

    first: float
    last: float
    generations: float

    def __call__(self, generation: Array) -> Array:
        progress = jnp.asarray(generation, jnp.float32) / self.generations
        return self.first * (self.last / self.first) ** progress


def configured(name: str, length: int, generations: int) -> Algorithm:
    """An algorithm with settings that depend only on the genome's length and the run's.

    A falling mutation rate acts as the temperature does in simulated annealing.
    """

    def flips(first: float, last: float) -> Cooling:
        return Cooling(min(first / length, 0.25), min(last / length, 0.25), float(generations))

    size = POPULATIONS[name]
    match name:
        case "sga":
            return SGA(size, flips(20, 1))
        case "mga":
            return SGA(size, flips(2, 0.3), crossover=None)
        case "ea":
            return MuPlusLambda(size)
        case "local-search":
            return MuPlusLambda(size, mutation=SingleFlipMutation())
        case "pbil":
            return PBIL(size)
        case _:
            return NaturalGradientEDA(size)


MAX_RECORDS = 5_000_000
"""This bounds the memory of an attempt's history."""


class Attempt(NamedTuple):
    """One run: the arguments of `run`, and its share of the budget that is left."""

    algorithm: Algorithm
    trials: int
    generations: int
    stagnation: int | None = None
    target: int | None = None
    share: float = 1.0


def named_attempts(
    name: str | None, length: int, generations: int | None, target: int | None, budget: Budget
) -> Iterator[Attempt]:
    """Runs on bits of the algorithm that `--algorithm` names, or of the `DEFAULTS` in turn."""
    names = (name,) if name else DEFAULTS
    seconds_each: dict[str, float] = {}
    for restart, own in enumerate(names if generations else itertools.cycle(names)):
        turn, place = divmod(restart, len(names))
        count = generations or min(_FIRST_GENERATIONS * 4**turn, _MAX_GENERATIONS)
        began, left = time.monotonic(), budget.seconds_left()
        if left is not None and own in seconds_each:  # Leave time to cool, and for the others.
            share = 0.9 * left / (len(names) - place)
            count = min(count, max(int(share / seconds_each[own]), _FIRST_GENERATIONS))
        trials = min(512 // POPULATIONS[own], 64)
        yield Attempt(configured(own, length, count), trials, count, target=target)
        if turn:  # The first turn's time is mostly compilation.
            seconds_each[own] = (time.monotonic() - began) / count


def run_attempt(
    attempt: Attempt, problem: Problem, key: random.Key, budget: Budget, **more: Unchecked
) -> xr.Dataset:
    """Make one attempt, and count it in the budget. `more` are further arguments of `run`."""
    arguments = attempt._asdict()
    share = arguments.pop("share")
    steps, seconds, n = (
        budget.steps_left(),
        budget.seconds_left(),
        attempt.algorithm.population_size,
    )
    if steps is not None and steps < attempt.trials * n:  # Even one generation would be too much.
        n, attempt = max(steps, 1), attempt._replace(trials=1)
        arguments |= {"algorithm": GA(n), "trials": 1}
    is_serial = problem.on_host or attempt.trials * n == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* found no feasible genome|The run was interrupted")
        results = run(
            problem=problem,
            **arguments,
            key=key,
            max_evaluations=None if steps is None else max(int(share * steps) // attempt.trials, n),
            time_limit=seconds if seconds is None or steps is not None else share * seconds,
            progress=False,
            device=serial_device() if is_serial else None,
            **more,
        )
    budget.done += int(results.evaluations.sum())
    return results


def run_attempts(
    attempts: Iterable[Attempt], problem: Problem, seed: int, budget: Budget, judge: Judge
) -> None:
    """Make one attempt after another, until the budget is spent or the judge says so."""

    def look(results: xr.Dataset) -> bool:
        trial = best_trial(results)
        return judge.offer(
            best_genome(trial, problem),
            json.loads(results.settings)["algorithm"]["kind"],
            trial.best_genome_fitness.item(),
            float(trial.get("best_genome_violation", 0)),
            minimise=results.goal == "minimise",
        )

    for restart, attempt in enumerate(attempts):
        left, n = budget.steps_left(), attempt.algorithm.population_size
        if restart and (budget.is_over() or (left is not None and left < n)):
            return
        key = random.fold_in(random.key_data(seed), restart)
        reasons = run_attempt(attempt, problem, key, budget, callback=look).stop_reason
        if (reasons == "interrupted").any():
            raise KeyboardInterrupt
        if judge.is_done or (reasons == "target").any():
            return
