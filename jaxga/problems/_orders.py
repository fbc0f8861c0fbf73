"""The travelling salesman and quadratic assignment problems. Both are minimised."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxga._common.checks import InputError
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.fitness import Fitness, fitness_from_objectives
from jaxga._fitness.scoring import from_integers
from jaxga._kernels import random
from jaxga._tracing.node import assign
from jaxga.problems._building import recipe
from jaxga.problems._problem import Problem
from jaxga.problems._weights import number_array
from jaxga.spaces import Packed, Permutations

MAX_CITIES = 20_000
"""The distances are kept as a matrix, which takes 1.6 GB at this size."""


class Tour(Problem, trusted=True):
    """The length of a round trip."""

    distances: Array
    minimise = True

    def fitness(self, key: Array, genome: Array) -> Array:
        return self.distances[genome, jnp.roll(genome, -1)].sum(dtype=self.distances.dtype)


class Assignment(Problem, trusted=True):
    """The sum of flows[i, j] * distances[genome[i], genome[j]]."""

    flows: Array
    distances: Array
    minimise = True

    def fitness(self, key: Array, genome: Array) -> Array:
        return (self.flows * self.distances[genome][:, genome]).sum(dtype=self.flows.dtype)


class WideOrder(Problem, trusted=True):
    """A tour or an assignment whose total needs 64 bits, on a device that has them turned off.

    Each matrix is uint32[2, n, n]: the high and the low words of its numbers, in two's complement.
    """

    distances: Array
    flows: Array | None
    minimise = True

    def score(self, key: random.Key, population: Packed) -> Fitness:
        totals = jax.vmap(self._total)(self.space.decode(population.words))
        return fitness_from_objectives([from_integers(totals, Encoding("int64", minimise=True))])

    def _total(self, genome: Array) -> Sequence[Array]:
        if self.flows is None:
            high, low = self.distances[:, genome, jnp.roll(genome, -1)]
        else:
            (a_high, a_low), (b_high, b_low) = self.flows, self.distances[:, genome][:, :, genome]
            high = a_high * b_low + a_low * b_high + random.high_word(a_low, b_low)
            low = a_low * b_low

        def add(a: Sequence[Array], b: Sequence[Array]) -> tuple[Array, Array]:
            return a[0] + b[0] + (a[1] + b[1] < a[1]).astype(jnp.uint32), a[1] + b[1]

        return lax.reduce((high.ravel(), low.ravel()), (np.uint32(0), np.uint32(0)), add, (0,))


def _words(matrix: np.ndarray) -> Array:
    return jnp.asarray(np.stack([matrix >> 32, matrix]).astype(np.uint32))


@dataclass(frozen=True)
class Matrices:
    """A tour, or an assignment if there are `flows`, with its exact numbers on the host."""

    distances: np.ndarray
    flows: np.ndarray | None = None

    def problem(self) -> Problem:
        """The problem: exact if its numbers are whole, and in float32 if not."""
        space, sizes = Permutations(len(self.distances)), np.abs(self.distances)
        sizes = np.where(np.isinf(sizes), 0, sizes)
        matrices = [m for m in (self.flows, self.distances) if m is not None]
        if self.flows is None:
            most = sizes.max(1).sum(dtype=float)
        else:  # No assignment costs more than pairing the flows and distances by size.
            most = np.sort(np.abs(self.flows), None).astype(float) @ np.sort(sizes, None)
        is_whole = all(matrix.dtype.kind == "i" for matrix in matrices)
        kind = "float32" if not is_whole else "int32" if most < 2**31 else "int64"
        if most >= (2**63 if is_whole else 3e38):
            raise InputError(
                f"A total may reach {most:.3g}, which is too large to add exactly. "
                "Scale the numbers down."
            )
        problem: Problem
        if jax.dtypes.canonicalize_dtype(kind) != kind:
            flows = None if self.flows is None else _words(self.flows)
            problem = WideOrder(space, _words(self.distances), flows)
        elif self.flows is None:
            problem = Tour(space, jnp.asarray(self.distances.astype(kind)))
        else:
            flows, distances = (jnp.asarray(matrix.astype(kind)) for matrix in matrices)
            problem = Assignment(space, flows, distances)
        assign(problem, "content", self)
        return problem

    def value(self, genome: np.ndarray) -> int | float:
        """The exact value of a genome."""
        if self.flows is None:
            return sum(self.distances[genome, np.roll(genome, -1)].tolist())
        return (self.flows.astype(object) * self.distances[genome][:, genome]).sum()


@recipe()
def tsp(distances: ArrayLike | None = None, *, points: ArrayLike | None = None) -> Problem:
    """The shortest round trip. A genome is the order in which the cities are visited.

    Args:
        distances: a square matrix, which need not be symmetric. Whole numbers add up exactly.
            A closed road is `inf`, or any huge number.
        points: in place of that, a row of coordinates for each city. Distances are Euclidean.

    >>> from jaxga import problems
    >>> problems.tsp(points=[[0, 0], [3, 0], [3, 4]]).evaluate([[0, 1, 2]]).tolist()
    [12.0]
    """
    if (distances is None) == (points is None):
        raise InputError("Pass either a matrix of distances or points=.")
    if distances is not None:
        matrix = distances if isinstance(distances, np.ndarray) else np.asarray(distances, object)
        is_closed = matrix == np.inf
        if not np.any(is_closed):
            return Matrices(_square("distances", distances)).problem()
        matrix = _square("distances", np.where(is_closed, 0, matrix).tolist())
        return Matrices(np.where(is_closed, np.inf, matrix)).problem()
    cities = number_array("points", points).astype(float)
    if cities.ndim != 2 or not 1 <= len(cities) <= MAX_CITIES:
        raise InputError(f"points must have a row for each of 1 to {MAX_CITIES:,} cities.")
    squares = sum((axis[:, None] - axis) ** 2 for axis in cities.T)
    return Matrices(np.sqrt(squares)).problem()


@recipe()
def qap(flows: ArrayLike, distances: ArrayLike) -> Problem:
    """Quadratic assignment: put facility i at genome[i], for the least flow times distance."""
    between, apart = _square("flows", flows), _square("distances", distances)
    if between.shape != apart.shape:
        raise InputError(f"flows and distances differ in shape: {between.shape}, {apart.shape}.")
    return Matrices(apart, between).problem()


def _square(name: str, values: ArrayLike) -> np.ndarray:
    matrix = number_array(name, values)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or not matrix.size:
        hint = " For coordinates, pass points=." if name == "distances" else ""
        raise InputError(f"{name} must be a square matrix, not of shape {matrix.shape}.{hint}")
    return matrix
