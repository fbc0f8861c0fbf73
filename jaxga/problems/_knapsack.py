"""The 0/1 knapsack."""

import math
import numbers
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga import _bits
from jaxga._base import checks
from jaxga._bits import random
from jaxga._core.problem import Problem
from jaxga._core.scores import Scores
from jaxga.problems._building import checked_length, recipe
from jaxga.problems._weights import Weights, number_array, term_workspace, weights_of


class Knapsack(Problem):
    """The value of the chosen items, and their weight less the capacity."""

    values: Weights
    excess: Weights

    def _scores(self, noise: random.Stream, population: Array) -> Scores:
        items = _bits.columns_at(_bits.transpose(population), jnp.arange(self.length))
        n = len(population)
        scores = self.values.scores(self.values.total(items, n))
        return scores.constrained(self.excess.rough(self.excess.total(items, n)))

    def _workspace(self, population_size: int) -> int:
        return term_workspace(self.length, self.length, population_size)


@recipe
def knapsack(values: Any, weights: Any, capacity: float) -> Problem:
    """Choose items for the most value. Weight beyond the capacity is the violation."""
    values, weights = number_array("values", values), number_array("weights", weights)
    if values.ndim != 1 or values.shape != weights.shape:
        raise checks.InputError(
            f"values and weights must be of one length, not {values.shape} and {weights.shape}."
        )
    limit = checks.real("capacity", capacity, 0)
    if weights.dtype.kind == "i":
        limit = int(capacity) if isinstance(capacity, numbers.Integral) else math.floor(limit)
    length = checked_length(len(values), "the number of items")
    return Knapsack(length, weights_of(values), weights_of(weights, -limit))
