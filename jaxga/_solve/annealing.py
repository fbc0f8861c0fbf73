"""Replicas of an Ising model anneal side by side, and are then crossed."""

from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from jaxga._common.integers import ceil_div
from jaxga._solve.scalar import below, get, kernel, loop, next_random, put

REPLICAS = 16
_GROUP = 4  # Neighbours are read this many at a time.
_POOL = 2**13


def _sweeps(
    graph: tuple[Array, Array, Array],
    pool: Array,
    spins: Array,
    seed: Array,
    count: Array,
    hot: Array,
    cold: Array,
) -> tuple[Array, Array]:
    """Offer each spin of each replica a flip, `count` times, while the temperature falls."""
    starts, neighbours, weights = graph

    def sweep(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        temperature = (hot + (cold - hot) * turn / count).astype(jnp.float32)

        def visit(node: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            spins, (seed, bits) = state[0], next_random(state[1])

            def add(group: Array, field: Array) -> Array:
                for k in range(_GROUP):
                    field += get(weights, _GROUP * group + k) * get(
                        spins, get(neighbours, _GROUP * group + k)
                    )
                return field

            field = loop(
                get(starts, node), get(starts, node + 1), add, jnp.zeros(REPLICAS, jnp.float32)
            )
            own = get(spins, node)
            flips = -own * field < temperature * get(pool, below(bits, _POOL))
            return put(spins, node, jnp.where(flips, -own, own)), seed

        return loop(0, len(starts) - 1, visit, state)

    return loop(0, count, sweep, (spins, seed))


_SWEEPS = kernel(_sweeps, fused=True)


def _grouped(matrix: sparse.csr_array) -> tuple[Array, ...]:
    """Each row's neighbours and weights, filled out with zeros to whole groups."""
    degrees = np.diff(matrix.indptr)
    starts = np.r_[0, np.cumsum(ceil_div(degrees, _GROUP))]
    places = np.arange(matrix.nnz) + np.repeat(_GROUP * starts[:-1] - matrix.indptr[:-1], degrees)
    neighbours, weights = (
        np.zeros(_GROUP * starts[-1] + 1, kind) for kind in (np.int32, np.float32)
    )
    neighbours[places], weights[places] = matrix.indices, matrix.data
    return jnp.asarray(starts.astype(np.int32)), jnp.asarray(neighbours), jnp.asarray(weights)


def temperature(matrix: sparse.csr_array, length: int) -> tuple[list[float], np.ndarray]:
    """Points of the schedule: how far through the anneal, and the log of the temperature.

    Most of the time goes where a typical spin freezes, which the root of its squared weights sets.
    A little goes to the heaviest spins before that, and to the lightest weights after.
    """
    fields = np.sqrt((matrix * matrix).sum(1))[:length]
    low, typical, high = np.quantile(fields[fields > 0], [0.1, 0.5, 0.99])
    middle = 1 / np.linspace(1.8 / typical, 10 / max(low, typical / 2), 9)
    lightest = min(np.quantile(np.abs(matrix.data), 0.02) / 4, middle[-1] / 2)
    head, tail = (
        min(0.03 * np.log(ratio), 0.3) for ratio in (1.2 * high / typical, middle[-1] / lightest)
    )
    return [0, *np.linspace(head, 1 - tail, 9), 1], np.log([high / 1.5, *middle, lightest])


def crossed(matrix: sparse.csr_array, replicas: np.ndarray) -> np.ndarray:
    """The best of the replicas, with every part of the others that improves it.

    The spins on which two replicas differ fall into connected parts, and flipping one part does
    not change what flipping another gains. So the best child is found exactly. The same holds for
    the spins on which they agree, since a replica's mirror image is as good as itself.
    """
    edges = sparse.triu(matrix).tocoo()
    (first, second), weights = edges.coords, edges.data
    order = np.argsort((replicas * (matrix @ replicas)).sum(0), kind="stable")
    best = replicas[:, order[0]].copy()
    for other in replicas.T[order[1:]]:
        for side in (1, -1):
            differs = best != side * other
            inside, border = differs[first] & differs[second], differs[first] != differs[second]
            graph = sparse.coo_array(
                (np.ones(inside.sum(), bool), (first[inside], second[inside])), matrix.shape
            )
            count, part = connected_components(graph, directed=False)
            owner = part[np.where(differs[first], first, second)[border]]
            gains = np.bincount(owner, (weights * best[first] * best[second])[border], count)
            best[differs & (gains[part] > 1e-12)] *= -1
    return best


def annealer(
    matrix: sparse.csr_array, length: int, rng: np.random.Generator
) -> Callable[[Iterable[tuple[int, float, float]]], np.ndarray]:
    """A function that anneals once, over the calls of a `Budget`, and returns the replicas."""
    graph, schedule = _grouped(matrix), temperature(matrix, length)
    pool = jnp.asarray(rng.exponential(size=(_POOL, REPLICAS)).astype(np.float32))
    spins = jnp.asarray(rng.choice(np.array([-1, 1], np.float32), (matrix.shape[0], REPLICAS)))
    state = spins, jnp.asarray(np.uint64(rng.integers(2**63)))

    def anneal(calls: Iterable[tuple[int, float, float]]) -> np.ndarray:
        nonlocal state
        for count, *span in calls:
            state = _SWEEPS(
                graph, pool, *state, np.int32(count), *np.exp(np.interp(span, *schedule))
            )
            state[1].block_until_ready()
        state = _SWEEPS(graph, pool, *state, np.int32(3), np.float64(0), np.float64(0))
        return np.asarray(state[0])

    return anneal
