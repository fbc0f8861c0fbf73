"""The travelling salesman and quadratic assignment problems. Both are minimised."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxga._checks import InputError
from jaxga._tracing.node import assign
from jaxga.problems._building import recipe
from jaxga.problems._problem import Problem
from jaxga.problems._weights import number_array
from jaxga.spaces import Permutations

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


@dataclass(frozen=True)
class Matrices:
    """A tour, or an assignment if there are `flows`, with its exact numbers on the host."""

    distances: np.ndarray
    flows: np.ndarray | None = None

    def problem(self) -> Problem:
        """The problem, in int32 if its numbers are whole, and in float32 if not."""
        space, sizes = Permutations(len(self.distances)), np.abs(self.distances)
        matrices = [m for m in (self.flows, self.distances) if m is not None]
        if self.flows is None:
            most = sizes.max(1).sum(dtype=float)
        else:  # No assignment costs more than pairing the flows and distances by size.
            most = np.sort(np.abs(self.flows), None).astype(float) @ np.sort(sizes, None)
        is_whole = all(matrix.dtype.kind == "i" for matrix in matrices)
        kind = "float32" if not is_whole else "int32" if most < 2**31 else "int64"
        if jax.dtypes.canonicalize_dtype(kind) != kind or most >= (2**63 if is_whole else 3e38):
            raise InputError(
                f"A total may reach {most:.3g}, which is too large to add exactly. "
                "Scale the numbers down, or set jax_enable_x64 for totals up to 9e18."
            )
        arrays = [jnp.asarray(matrix.astype(kind)) for matrix in matrices]
        problem = (
            Tour(space, *arrays) if self.flows is None else Assignment(space, arrays[0], arrays[1])
        )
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
        points: in place of that, a row of coordinates for each city. Distances are Euclidean.

    >>> from jaxga import problems
    >>> problems.tsp(points=[[0, 0], [3, 0], [3, 4]]).evaluate([[0, 1, 2]]).tolist()
    [12.0]
    """
    if (distances is None) == (points is None):
        raise InputError("Pass either a matrix of distances or points=.")
    if distances is not None:
        return Matrices(_square("distances", distances)).problem()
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
