"""Max-Cut and QUBO: weighted sums over pairs of loci."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxga import _kernels
from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness.fitness import Fitness, fitness_from_objectives
from jaxga._kernels import random
from jaxga._tracing.node import assign, static
from jaxga.problems._building import checked_length, integer_array, recipe
from jaxga.problems._dense import DigitMatrices, dense_form
from jaxga.problems._problem import Problem
from jaxga.problems._weights import (
    Total,
    Weights,
    fixed_point,
    number_array,
    weights_of,
)
from jaxga.spaces import Bits, Packed


class Quadratic(Problem, trusted=True):
    """The weight of the uint32[2, terms] pairs whose loci differ (a cut) or are both 1.

    Attributes:
        dense: the same weights as matrices, if there are so many pairs that those are faster.
    """

    pairs: Array
    weights: Weights
    is_cut: bool = static()
    minimise: bool = static()
    dense: DigitMatrices | None = None

    def score(self, key: random.Key, population: Packed) -> Fitness:
        return fitness_from_objectives(
            [self.weights.objective(_total(self, population.words), self.minimise)]
        )


@_kernels.vmap_by_concatenation
def _total(problem: Quadratic, population: Array) -> Total:
    if problem.dense is not None:
        total = problem.dense.total(population, problem.is_cut)
        return total[1:] if problem.weights.kind == "int32" else total
    ends = _kernels.columns_at(_kernels.transpose(population), problem.pairs)
    if problem.is_cut:
        terms = lax.reduce(ends, np.uint32(0), lax.bitwise_xor, (0,))
    else:
        terms = lax.reduce(ends, np.uint32(0xFFFFFFFF), lax.bitwise_and, (0,))
    return problem.weights.total(terms, len(population))


@dataclass(frozen=True)
class Pairs:
    """Weighted pairs of 0-based loci. The exact weights are the ints in `weights` / 10**places."""

    length: int
    pairs: np.ndarray
    weights: list[int]
    places: int
    is_cut: bool
    minimise: bool

    def problem(self) -> Problem:
        """The Max-Cut or QUBO problem."""
        weights = [w / 10**self.places for w in self.weights] if self.places else self.weights
        problem = quadratic(
            self.pairs, weights, self.length, is_cut=self.is_cut, minimise=self.minimise
        )
        assign(problem, "content", self)
        return problem

    def scaled(self) -> "Pairs":
        """The same problem with whole weights, which rank exactly, if their sum fits 64 bits."""
        return replace(self, places=0) if sum(map(abs, self.weights)) < 2**63 else self

    def value(self, genome: np.ndarray) -> Decimal:
        """The exact value of a genome. Weights that were given as floats are added by `fsum`."""
        first, second = genome[self.pairs.T]
        true = np.flatnonzero(first ^ second if self.is_cut else first & second)
        terms = [self.weights[term] for term in true.tolist()]
        total = math.fsum(terms) if terms and isinstance(terms[0], float) else sum(terms)
        return Decimal(f"{total}e-{self.places}") if self.places else Decimal(str(total))


def quadratic(
    pairs: Unchecked, weights: Unchecked, length: object, *, is_cut: bool, minimise: bool
) -> Problem:
    """Check [terms, 2] pairs of 0-based loci and their weights, and make the problem."""
    name = "edges" if is_cut else "terms"
    pairs = integer_array(name, pairs)
    if pairs.size and pairs.shape[1:] != (2,):
        raise InputError(f"{name} must be pairs of loci, such as [(0, 1), (1, 2)].")
    pairs = pairs.reshape(-1, 2)
    length = checked_length(pairs.max(initial=0) + 1 if length is None else length)
    outside = ((pairs < 0) | (pairs >= length)).any(1)
    if outside.any():
        raise InputError(
            f"The pair {pairs[outside][0].tolist()} is out of range. "
            f"Loci run from 0 to {length - 1}."
        )
    values = np.ones(len(pairs), np.int64) if weights is None else number_array("weights", weights)
    if values.shape != (len(pairs),):
        raise InputError(f"weights must be {len(pairs)} numbers, one for each pair.")
    indices = jnp.asarray(pairs.T.astype(np.uint32))
    prepared, minimise, dense = weights_of(values), checks.flag("minimise", minimise), None
    if prepared.kind != "uint64":
        dense = dense_form(pairs, fixed_point(values)[0], length, is_cut)
    problem = Quadratic(Bits(length), indices, prepared, is_cut, minimise, dense)
    assign(problem, "content", Pairs(problem.length, pairs, values.tolist(), 0, is_cut, minimise))
    return problem


@recipe()
def maxcut(
    edges: ArrayLike, length: int | None = None, *, weights: ArrayLike | None = None
) -> Problem:
    """Max-Cut. A genome puts each vertex on a side, and fitness is the weight of the cut edges.

    Args:
        edges: pairs of 0-based vertices.
        length: the number of vertices. None is one more than the largest.
        weights: a weight for each edge, of either sign. None is all 1.
    """
    return quadratic(edges, weights, length, is_cut=True, minimise=False)


@recipe()
def qubo(
    terms: ArrayLike | Mapping[tuple[int, int], float],
    length: int | None = None,
    *,
    minimise: bool = True,
) -> Problem:
    """The quadratic form x'Qx, minimised unless you say otherwise.

    Args:
        terms: the square matrix Q, or a dict `{(i, j): weight}`. Every entry counts once.
        length: the number of variables. None takes it from `terms`.
        minimise: whether lower is better.
    """
    if isinstance(terms, Mapping):
        return quadratic(list(terms), list(terms.values()), length, is_cut=False, minimise=minimise)
    matrix = number_array("terms", terms)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise InputError(f"terms must be a square matrix or a dict, not of shape {matrix.shape}.")
    length = len(matrix) if length is None else length
    pairs, weights = np.argwhere(matrix), matrix[matrix != 0]
    return quadratic(pairs, weights, length, is_cut=False, minimise=minimise)
