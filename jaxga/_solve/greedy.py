"""A first answer for a tour or an assignment. It is in NumPy, so it waits for no compiler."""

import itertools

import numpy as np

from jaxga.problems._orders import Matrices
from jaxga.typing import PyTree

MAX_TRIED = 7
"""With so few items, every order is tried."""

_CLOSED = 1e5
"""A road is closed if it is so many times a tour of the longest road that any city needs."""

_WORK = 10**7  # The most pairs that a descent looks at. That takes a fraction of a second.


def first_order(content: Matrices) -> np.ndarray:
    """A greedy order, improved by the best simple move until none helps or the work is done."""
    if len(content.distances) <= MAX_TRIED:
        orders = map(np.array, itertools.permutations(range(len(content.distances))))
        return min(orders, key=content.value)
    distances = content.distances.astype(float, copy=False)
    if content.flows is not None:
        return _swapped(content.flows.astype(float), distances)
    order = _nearest_neighbours(distances := without_huge(distances))
    return _uncrossed(distances, order) if np.array_equal(distances, distances.T) else order


def without_huge(distances: np.ndarray) -> np.ndarray:
    """The distances, with closed roads just so long that sums keep the digits of the others."""
    is_road = np.isfinite(distances) & ~np.eye(len(distances), dtype=bool)
    least, most = distances[is_road].min(initial=0), distances[is_road].max(initial=0)
    roads = np.where(is_road & (distances > least), distances, most)
    needed = max(roads.min(0).max(), roads.min(1).max())
    limit = least + _CLOSED * len(roads) * float(needed - least or 1)
    return np.minimum(distances, limit) if distances.max() > limit else distances


def _nearest_neighbours(distances: np.ndarray) -> np.ndarray:
    order, barred = [0], np.zeros(len(distances))
    for _ in range(len(distances) - 1):
        barred[order[-1]] = np.inf
        order.append(int((distances[order[-1]] + barred).argmin()))
    return np.array(order)


def _uncrossed(distances: np.ndarray, order: np.ndarray) -> np.ndarray:
    """2-opt: for each edge in turn, reverse the stretch after it that saves the most."""
    n, tour = len(order), np.append(order, order[0])
    for _ in range(min(_WORK // n**2, 20)):
        before = tour.copy()
        for i in range(n - 2):
            (a, b), c, d = tour[i : i + 2], tour[i + 2 : -1], tour[i + 3 :]
            gains = distances[a, b] + distances[c, d] - distances[a, c] - distances[b, d]
            if gains.max() > 0:
                end = i + 3 + gains.argmax()
                tour[i + 1 : end] = tour[i + 1 : end][::-1]
        if np.array_equal(tour, before):
            break
    return tour[:-1]


def _swapped(flows: np.ndarray, distances: np.ndarray) -> np.ndarray:
    order = np.arange(n := len(flows))
    for _ in range(min(_WORK // (10 * n**2), 10 * n)):
        changes = swap_changes(flows, distances[order][:, order])
        if changes.min() >= 0:
            break
        pair = list(np.unravel_index(changes.argmin(), changes.shape))
        order[pair] = order[pair[::-1]]
    return order


def swap_changes(flows: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """[n, n]: how the cost rises if two facilities trade places. `distances` are between them."""
    among = flows @ distances.T + flows.T @ distances
    return contrast(flows) * contrast(distances) - contrast(among)


def contrast(matrix: PyTree) -> PyTree:
    """[i, j]: the two entries ii and jj, less the two entries ij and ji. In NumPy or JAX."""
    return matrix.diagonal()[:, None] + matrix.diagonal() - matrix - matrix.T
