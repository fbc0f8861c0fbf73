"""Quadratic assignment: tabu search on swaps, with a table from which each swap's change follows.

After a swap, neither facility may go back to its place for a while (Taillard, 1991).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._solve.budget import Budget
from jaxga._solve.greedy import contrast
from jaxga._solve.scalar import below, get, kernel, loop, next_random, put
from jaxga.problems._orders import Matrices

_SWAPS_EACH = 30
"""A walk makes so many swaps for each facility. The next starts from a kick."""


class Walk(NamedTuple):
    """Where a search stands.

    Attributes:
        costs: [facility, place], what the facility would cost there while all others stay.
        free_at: [facility, place], the turn from which it may go there again.
    """

    order: Array
    costs: Array
    free_at: Array
    turn: Array
    value: Array
    best: Array
    least: Array
    seed: Array


def _swaps(flows: Array, distances: Array, walk: Walk, count: Array, tenure: Array) -> Walk:
    """Make the best swap that is allowed, `count` times. One that gives a new best always is."""
    of_flows, of_distances = contrast(flows), contrast(distances)
    flows_to, distances_to, places = flows.T, distances.T, jnp.arange(len(flows))

    def swap(_: Array, w: Walk) -> Walk:
        def columns(table: Array) -> Array:
            return table.at[:, w.order].get(mode="promise_in_bounds", wrap_negative_indices=False)

        changes = of_flows * columns(of_distances[w.order]) - contrast(columns(w.costs))
        is_free = columns(w.free_at) <= w.turn
        allowed = (is_free | is_free.T | (w.value + changes < w.least)) & (places[:, None] < places)
        options = jnp.where(allowed, changes, jnp.inf)
        r = jnp.argmin(options.min(1)).astype(jnp.int32)
        s = jnp.argmin(get(options, r)).astype(jnp.int32)
        change = jnp.where(r == s, 0, get(get(options, r), s))  # If all are barred, it waits.
        here, there = get(w.order, r), get(w.order, s)

        costs = w.costs
        for f, d in ((flows, distances), (flows_to, distances_to)):
            costs += jnp.outer(get(f, r) - get(f, s), get(d, there) - get(d, here))
        seed, bits = next_random(w.seed)
        has_left = ((places == r)[:, None] & (places == here)) | (
            (places == s)[:, None] & (places == there)
        )
        free_at = jnp.where(has_left, w.turn + 2 + below(bits, tenure), w.free_at)
        order, value = put(put(w.order, r, there), s, here), w.value + change
        best = jnp.where(value < w.least, order, w.best)
        return Walk(
            order, costs, free_at, w.turn + 1, value, best, jnp.minimum(value, w.least), seed
        )

    return loop(0, count, swap, walk)


swaps = kernel(_swaps, fused=True)


def started(flows: np.ndarray, distances: np.ndarray, order: np.ndarray, seed: int) -> Walk:
    """A walk that stands at this order, with nothing barred."""
    costs = flows @ distances[:, order].T + flows.T @ distances[order]
    value, order = (flows * distances[order][:, order]).sum(), order.astype(np.int32)
    free_at, turn = np.zeros(costs.shape, np.int32), np.int32(0)
    parts: tuple[Any, ...] = order, costs, free_at, turn, value, order, value, np.uint64(seed)
    return Walk(*parts)


def search(content: Matrices, first: np.ndarray, seed: int, budget: Budget) -> Iterator[np.ndarray]:
    """Yield better and better assignments. A step is one swap.

    No one tenure or kick suits all problems, so each walk draws its own.
    """
    assert content.flows is not None
    matrices = content.flows.astype(float), content.distances.astype(float)
    on_device, rng, n = jax.device_put(matrices), np.random.default_rng(seed), len(first)
    walk = best = origin = shown = started(*matrices, first, seed)
    tenure, failures = n, 0
    for count, *_ in budget.calls(1):
        while count:
            some = min(count, _SWAPS_EACH * n - int(walk.turn))
            walk, count = swaps(*on_device, walk, np.int32(some), np.int32(tenure)), count - some
            best = walk if float(walk.least) < float(best.least) else best
            if int(walk.turn) < _SWAPS_EACH * n:
                continue
            # Kicks start from the best walk of late. After many failures, any walk takes its place.
            failures = 0 if float(walk.least) < float(origin.least) else (failures + 1) % n
            origin = origin if failures else walk
            order, moved = np.array(origin.best), rng.random(n) < rng.uniform(0.1, 0.7)
            order[moved] = rng.permutation(order[moved])
            tenure = int(n * np.exp(rng.uniform(np.log(0.2), np.log(2)))) + 1
            walk = started(*matrices, order, int(rng.integers(2**63)))
        if best is not shown and budget.may_report():
            with budget.reporting():
                yield np.asarray((shown := best).best)
    yield np.asarray(best.best)
