"""Evaluating a few genomes at a time, outside any run."""

from typing import cast

import numpy as np
from jax import Array

from jaxga._common.calls import each
from jaxga._common.checks import Unchecked
from jaxga._fitness import outcomes, scoring
from jaxga._fitness.encoding import violation_of
from jaxga._fitness.fitness import directions
from jaxga._kernels import random
from jaxga.problems._host import Caller, HostProblem
from jaxga.problems._problem import Problem, evaluate, precision_for
from jaxga.spaces import Packed
from jaxga.spaces._python import for_python
from jaxga.typing import PyTree


class Scorer:
    """Gives a problem's values and constraints as plain numbers.

    Attributes:
        minimise: whether lower is better. It is known after the first evaluation.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.minimise = problem, directions(problem.minimise, 1)[0]
        self._caller = Caller(problem) if isinstance(problem, HostProblem) else None
        self._key, self._calls = random.fold_in(random.key_data(seed), 2**31), 0

    def __call__(self, words: np.ndarray) -> list[tuple[int | float, np.ndarray]]:
        """For each of uint32[n, words], its value and each constraint's. Any noise is fresh.

        A JAX function's constraints come as one, which is their total.
        """
        self._calls += 1
        key = random.fold_in(self._key, self._calls)
        if self._caller:
            seeds = self._caller.problem.seeds(key, len(words))
            results = self._caller.results(words, len(words), seeds=seeds)
            found = map(outcomes.as_outcome, results)
            return [(scoring.number(own.value), _amounts(own.violation)) for own in found]
        genomes = Packed(cast(Array, words), self.problem.space)
        with precision_for(self.problem):
            fitness = evaluate(key, self.problem, genomes)
        rows, encoding = np.asarray(fitness.rows), fitness.encodings[0]
        amounts = violation_of(rows[:, : int(fitness.layout.constrained)])
        self.minimise = encoding.minimise
        return list(zip(encoding.decode(list(rows.T[1:])).tolist(), amounts, strict=True))

    def genome(self, words: np.ndarray) -> PyTree:
        """One row of words in the user's types."""
        genome = each(for_python(space := self.problem.space, words[None], None))[0]
        return genome if self.problem.on_host else space.with_jax_types(genome)


def total_broken(amounts: np.ndarray) -> float:
    """The total of the constraints that are broken. NaN is the worst."""
    return float(np.nan_to_num(np.maximum(amounts, 0).sum(), nan=np.inf))


def _amounts(violation: Unchecked) -> np.ndarray:
    if isinstance(violation, list | tuple):
        return np.concatenate([np.zeros(0), *map(_amounts, violation)])
    return np.zeros(0) if violation is None else np.ravel(np.asarray(violation, float))
