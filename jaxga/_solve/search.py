"""How `jaxga solve` searches: restarts of a few algorithms, each longer than the last."""

import itertools
import time
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxga._algorithms.base import Algorithm
from jaxga._algorithms.eda import PBIL, NaturalGradientEDA
from jaxga._algorithms.plus import MuPlusLambda
from jaxga._algorithms.sga import SGA
from jaxga._bits import random
from jaxga._core.node import Node
from jaxga._core.problem import Problem
from jaxga._runner.run import run
from jaxga.analysis import best_trial
from jaxga.operators import SingleFlipMutation

DEFAULTS = ("sga", "mga")
POPULATIONS = {"sga": 256, "mga": 32, "ea": 1, "local-search": 1, "pbil": 256, "gradient": 256}

_FIRST_GENERATIONS = 500
_MOST_GENERATIONS = 100_000  # This bounds the memory of a restart's history.


class Cooling(Node):
    """A geometric schedule. Unlike optax's, its numbers are traced, so restarts compile nothing."""

    first: float
    last: float
    generations: float

    def __call__(self, generation: Any) -> Any:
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


def search(
    problem: Problem,
    algorithm: str | None,
    seed: int,
    *,
    generations: int | None,
    deadline: float | None,
    target: int | None,
    offer: Callable[[np.ndarray], bool],
) -> None:
    """Offer the best genome now and then, until a limit is met or `offer` returns true."""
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
