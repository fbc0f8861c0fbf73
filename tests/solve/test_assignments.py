import itertools

import jax
import numpy as np

from jaxga._solve import (
    assignments,
    greedy,
)
from jaxga._solve.scalar import on_cpu
from jaxga.problems._orders import Matrices


def test_the_changes_of_all_swaps_match_a_slow_count():
    flows, distances = np.random.default_rng(0).integers(-9, 9, (2, 6, 6))
    found, content = greedy.swap_changes(flows, distances), Matrices(distances, flows)
    for i, j in itertools.permutations(range(6), 2):
        order = np.arange(6)
        order[[i, j]] = j, i
        assert found[i, j] == content.value(order) - content.value(np.arange(6))


def test_tabu_search_makes_the_best_allowed_swap():
    flows, distances = np.random.default_rng(0).integers(-9, 99, (2, 8, 8)).astype(float)
    content = Matrices(distances, flows)
    with on_cpu():
        first = assignments.started(flows, distances, np.arange(8), 1)
        steps = (
            assignments.swaps(flows, distances, first, n, np.int32(8))
            for n in np.arange(40, dtype="i4")
        )
        walks = jax.device_get(list(steps))
    for before, after in itertools.pairwise(walks):
        allowed = []
        for i, j in itertools.combinations(range(8), 2):
            order = before.order.copy()
            order[[i, j]] = order[[j, i]]
            is_free = before.free_at[[i, j], order[[i, j]]].min() <= before.turn
            if is_free or content.value(order) < before.least:
                allowed.append(content.value(order))
        assert content.value(after.order) == after.value == min(allowed)
        assert content.value(after.best) == after.least == min(before.least, after.value)
