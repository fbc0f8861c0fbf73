"""The 0/1 knapsack, with any number of objectives and of capacities."""

import math
import numbers

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import Unchecked
from jaxga._fitness.fitness import Fitness, fitness_from_objectives
from jaxga._kernels import random
from jaxga._tracing.node import static
from jaxga.problems._building import bits, recipe
from jaxga.problems._problem import Problem
from jaxga.problems._weights import Weights, number_array, weights_of
from jaxga.spaces import Packed


class Knapsack(Problem, trusted=True):
    """The values of the chosen items, and their weights less the capacities."""

    values: tuple[Weights, ...]
    excess: tuple[Weights, ...]
    objectives: int = static()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        items = _kernels.columns_at(_kernels.transpose(population.words), jnp.arange(self.length))
        n = len(population)
        excess = [jnp.maximum(own.rough(own.total(items, n)), 0) for own in self.excess]
        values = [own.objective(own.total(items, n)) for own in self.values]
        return fitness_from_objectives(
            values, sum(map(_kernels.prevent_fma, excess[1:]), _kernels.prevent_fma(excess[0]))
        )


@recipe()
def knapsack(values: ArrayLike, weights: ArrayLike, capacity: ArrayLike) -> Problem:
    """Choose items for the most value. Weight beyond the capacity is the violation.

    Args:
        values: a value for each item, or a row of them for each objective.
        weights: a weight for each item, or a row of them for each capacity.
        capacity: a number, or one for each row of weights.
    """
    profits, sizes = number_array("values", values), number_array("weights", weights)
    if {profits.ndim, sizes.ndim} - {1, 2} or profits.shape[-1] != sizes.shape[-1]:
        raise checks.InputError(
            f"values and weights must be of one length, not {profits.shape} and {sizes.shape}."
        )
    profits, sizes = np.atleast_2d(profits, sizes)
    limits = np.array(capacity, object).reshape(-1)
    if len(limits) != len(sizes):
        raise checks.InputError(
            f"capacity must be {len(sizes)} numbers, one for each row of weights."
        )
    space = bits(profits.shape[1], "the number of items")
    objectives = checks.whole("The number of objectives", len(profits), 1, 64)
    excess = tuple(map(_excess, sizes, limits))
    return Knapsack(space, tuple(map(weights_of, profits)), excess, objectives)


def _excess(sizes: np.ndarray, capacity: Unchecked) -> Weights:
    limit = checks.real("capacity", capacity, 0)
    if sizes.dtype.kind == "i":
        limit = int(capacity) if isinstance(capacity, numbers.Integral) else math.floor(limit)
    return weights_of(sizes, -limit)
