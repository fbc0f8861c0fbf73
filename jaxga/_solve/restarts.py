"""Restarts of an algorithm that sees only fitness values, each longer than the last."""

import itertools
import time
import warnings
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxga._engine.run import run
from jaxga._kernels import random
from jaxga._names import RUN_STOPS
from jaxga._solve.budget import Budget
from jaxga._tracing.node import Node
from jaxga.algorithms._protocol import Algorithm
from jaxga.algorithms.cmaes import CMAES
from jaxga.algorithms.de import DE
from jaxga.algorithms.eda import PBIL, NaturalGradientEDA
from jaxga.algorithms.ga import GA
from jaxga.algorithms.gomea import GOMEA
from jaxga.algorithms.plus import MuPlusLambda
from jaxga.algorithms.sga import SGA
from jaxga.analysis import best_genome, best_trial
from jaxga.operators import SingleFlipMutation
from jaxga.problems import Problem
from jaxga.spaces import Bits, Choices, Integers, Reals
from jaxga.typing import Genomes

DEFAULTS = ("sga", "mga")
POPULATIONS = {"sga": 256, "mga": 32, "ea": 1, "local-search": 1, "pbil": 256, "gradient": 256}

_FIRST_GENERATIONS = 500
_MOST_GENERATIONS = 100_000  # This bounds the memory of a restart's history.
_MOST_RECORDS = 5_000_000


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


def with_named(
    problem: Problem,
    algorithm: str | None,
    seed: int,
    *,
    generations: int | None,
    deadline: float | None,
    target: int | None,
    offer: Callable[[np.ndarray], bool],
) -> None:
    """Search bits with the algorithm that `--algorithm` names, until a limit or `offer` says so."""
    names = (algorithm,) if algorithm else DEFAULTS
    seconds_each: dict[str, float] = {}
    restarts = enumerate(names if generations else itertools.cycle(names))
    for restart, name in restarts:
        began = time.monotonic()
        left = None if deadline is None else max(deadline - began, 0)
        length = generations or min(
            _FIRST_GENERATIONS * 4 ** (restart // len(names)), _MOST_GENERATIONS
        )
        if left is not None and name in seconds_each:  # Leave time to cool, and for the others.
            share = 0.9 * left / (len(names) - restart % len(names))
            length = min(length, max(int(share / seconds_each[name]), _FIRST_GENERATIONS))
        results = run(
            configured(name, problem.length, length),
            problem,
            key=random.fold(random.raw(seed), restart),
            trials=min(512 // POPULATIONS[name], 64),
            generations=length,
            target=target,
            time_limit=left,
            callback=lambda so_far: offer(best_trial(so_far).best_genome.values),
            progress=False,
        )
        if results.stop_reason.isin(["callback", "time_limit", "target"]).any():
            return
        if restart >= len(names):  # The first turn's time is mostly compilation.
            seconds_each[name] = (time.monotonic() - began) / length


def black_box(problem: Problem) -> Algorithm:
    """The algorithm that `make quality` favours for this kind of space."""
    kinds = {type(part) for _, part, _ in problem.space.parts()}
    if problem.noisy:
        return SGA(crossover="auto", mutation="auto")
    if kinds == {Reals}:
        return CMAES() if problem.length <= 200 else DE()
    return GOMEA() if kinds <= {Bits, Integers, Choices} and problem.length <= 1000 else GA()


def until_spent(
    algorithm: Algorithm,
    problem: Problem,
    seed: int,
    budget: Budget,
    offer: Callable[[Genomes, float, bool], bool],
) -> None:
    """Offer each new best genome, its value and its feasibility, until `offer` returns true."""
    best: list[tuple[float, float]] = []

    def look(results: xr.Dataset) -> bool:
        trial = best_trial(results)
        value = trial.best_genome_fitness.item()
        violation = float(trial.get("best_genome_violation", 0))
        merit = (
            -violation,
            -np.inf if value != value else -value if results.goal == "minimise" else value,
        )
        if best and merit <= best[0]:
            return False
        best[:] = [merit]
        return offer(best_genome(trial, problem), value, not violation)

    n, does_restart = algorithm.population_size, isinstance(algorithm, GA | DE)
    for restart in itertools.count():
        left = None if budget.steps is None else budget.steps - budget.done
        if restart and (budget.is_over() or (left is not None and left < n)):
            return
        trials = (
            min(4 << restart // 2, 16, (left or 2**30) // (1000 * n) + 1)
            if does_restart and not problem.on_host
            else 1
        )
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* found no feasible genome|The run was interrupted")
            results = run(
                algorithm,
                problem,
                key=random.fold(random.raw(seed), restart),
                trials=trials,
                generations=_MOST_RECORDS // trials,
                stagnation=50 + 2 * problem.length * (1 + restart) if does_restart else None,
                max_evaluations=None if left is None else max(left // trials, n),
                time_limit=None
                if budget.deadline is None
                else max(budget.deadline - time.monotonic(), 0),
                callback=look,
                progress=False,
            )
        budget.done += int(results.evaluations.sum())
        if results.stop_reason.isin(RUN_STOPS).any():
            return
