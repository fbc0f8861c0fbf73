"""Tours: what `three_opt` needs to know of a problem, and how its kicks spend the budget."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxga._solve import three_opt
from jaxga._solve.budget import Budget
from jaxga._solve.greedy import without_huge
from jaxga._solve.three_opt import Map, Walk
from jaxga.problems._orders import Matrices

_NEAREST, _SPREAD, _LOOKED_AT = 5, 3, 100
_SHARES = (0.05, 0.15, 1)
_ALLOWANCE = 2.0
"""As a share of the budget begins, a kick may lose so many mean edges. That falls to 0."""


def symmetric(distances: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric problem with the same tours, and this order in it (Jonker and Volgenant, 1983).

    Each city gets a twin to leave from. Twins are so near that no good tour parts them.
    """
    n, far = len(order), 8 * np.ptp(distances) + 1
    leaving, apart = distances - distances.min(), np.full((n, n), 2.0 * far)
    np.fill_diagonal(leaving, -far)
    return np.block([[apart, leaving.T], [leaving, apart]]), np.c_[order, order + n].ravel()


def candidates(distances: np.ndarray) -> np.ndarray:
    """int32[n, k]: each city's nearest others, and the next few that no nearer one leads towards.

    The nearest alone would never leave a cluster.
    """
    n, found = len(distances), []
    for first in range(0, n, 256):
        rows = distances[first : first + 256].astype(float)
        places = np.arange(len(rows))[:, None]
        rows[places, first + places] = np.inf
        near = np.argpartition(rows, min(_LOOKED_AT, n - 1))[:, : min(_LOOKED_AT, n - 1)]
        near = near[places, np.lexsort((near, rows[places, near]))]
        is_nearer = distances[near[:, :, None], near[:, None]] < rows[places, near][:, :, None]
        is_screened = np.tril(is_nearer, -1).any(-1) & (np.arange(near.shape[1]) >= _NEAREST)
        chosen = np.argsort(is_screened, kind="stable")[:, : _NEAREST + _SPREAD]
        found.append(near[places, np.sort(chosen)])
    return np.concatenate(found).astype(np.int32)


def started(distances: np.ndarray, order: np.ndarray, twins: int, seed: int) -> tuple[Map, Walk]:
    """A walk from this order, in which every city waits to be looked at."""
    n, narrow = len(order), distances.astype(np.float32)
    edges = distances[order, np.roll(order, -1)].astype(float)
    table = narrow if np.array_equal(narrow, distances) else distances.astype(float, copy=False)
    facts: tuple[Any, ...] = table, candidates(distances), np.int32(twins), 1e-12 * abs(edges).max()
    lists = order, np.argsort(order), np.append(order, 0), np.ones(n), n
    numbers: list[Any] = [
        np.asarray(own, np.int32) for own in (*lists, np.zeros(2 * three_opt.LOG), 0)
    ]
    numbers += [edges.sum(), np.uint64(seed)]
    return jax.device_put((Map(*facts), Walk(*numbers)))


def search(content: Matrices, first: np.ndarray, seed: int, budget: Budget) -> Iterator[np.ndarray]:
    """Yield better and better tours. A step is a kick, and the descent that follows it."""
    distances, order, n = without_huge(content.distances), first, len(first)
    edges = distances[first, np.roll(first, -1)]
    twins = 0 if np.array_equal(distances, distances.T) else n
    if twins:
        distances, order = symmetric(distances.astype(float), first)
    facts, walk = started(distances, order, twins, seed)
    edge = float(np.mean(edges - min(edges.min(), 0)))
    best = shown = walk

    def genome(walk: Walk) -> np.ndarray:
        tour = np.asarray(walk.tour)
        if twins and tour[tour.argmin() - 1] == n:  # City 0 must come before its twin.
            tour = tour[::-1]
        return tour[tour < n]

    for share in _SHARES:
        for count, progress, _ in budget.calls(share):
            allowance = np.float64(_ALLOWANCE * edge * max(0.9 - progress, 0))
            walk = three_opt.kicks(facts, walk, np.int32(count), allowance)
            if float(walk.length) < float(best.length):
                best = walk
            if best is not shown and budget.may_report():
                with budget.reporting():
                    yield genome(shown := best)
    yield genome(best)
