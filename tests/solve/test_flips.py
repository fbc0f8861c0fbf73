import itertools

import jax
import numpy as np
import pytest
from cases.solvable import quadratics, untidy_formula

import jaxga
from jaxga import problems
from jaxga._solve import (
    annealing,
    flips,
    formulas,
    ising,
    tabu,
)
from jaxga._solve.scalar import on_cpu


@pytest.mark.parametrize("method", range(3))
def test_gains_and_lists_stay_as_a_recount_gives_them(method):
    content, rng = untidy_formula(1).content, np.random.default_rng(0)
    f = formulas.indexed(content)
    f = f._replace(rises=rng.integers(1, 9, len(f.costs)))
    walk = formulas.started(f, rng.integers(0, 2, 10), f.rises, 1)
    for _ in range(20):
        with on_cpu():
            walk = jax.device_get(
                flips.steps(
                    f,
                    rng.exponential(size=64),
                    walk,
                    np.int32(method),
                    np.int64(7),
                    np.float64(3 if method else 0.1),
                )
            )
        fresh = formulas.started(f, walk.value, walk.weight, 0)
        for name in ("gain", "true", "sole", "cost", "false_hard", "false_soft"):
            np.testing.assert_array_equal(getattr(walk, name), getattr(fresh, name), name)
        assert set(np.flatnonzero(walk.gain > 0)) <= set(walk.good[: walk.goods])
        assert set(walk.false[f.hard :][: walk.false_soft]) == set(
            fresh.false[f.hard :][: fresh.false_soft]
        )
    assert content.cost(formulas.best_of(walk)) == walk.best_cost + content.unavoidable_cost()


def test_crossing_two_replicas_gives_their_best_child():
    rng = np.random.default_rng(0)
    content = problems.maxcut(
        [(i, (i + 1) % 12) for i in range(12)], weights=rng.integers(-9, 9, 12)
    ).content
    for replicas in rng.choice([-1.0, 1], (20, 12, 2)):
        child = content.value(annealing.crossed(ising.couplings(content), replicas) > 0)
        assert child >= max(content.value(parent > 0) for parent in replicas.T)
    apart = problems.maxcut([(0, 1), (2, 3)]).content
    assert (
        apart.value(
            annealing.crossed(
                ising.couplings(apart), np.array([[1.0, 1], [-1, 1], [1, 1], [1, -1]])
            )
            > 0
        )
        == 2
    )


@pytest.mark.parametrize("problem", quadratics()[:2])
def test_tabu_search_makes_the_best_allowed_flip(problem):
    matrix = ising.couplings(problem.content).toarray()
    spins = np.random.default_rng(0).choice([-1.0, 1], len(matrix))

    def energy(spins):
        return spins @ matrix @ spins / 2

    with on_cpu():
        barred = np.arange(len(spins), dtype=np.int32) % 2 * 20
        first = tabu.started(matrix, spins, 1)._replace(free_at=barred)
        walks = [jax.device_get(tabu.flips(matrix, first, n, np.int32(5))) for n in range(40)]
    for turn, (before, after) in enumerate(itertools.pairwise(walks)):
        least = min(energy(walk.spins) for walk in walks[: turn + 1])
        options = [energy(row) for row in before.spins * (1 - 2 * np.eye(len(spins)))]
        allowed = [
            e for e, t in zip(options, before.free_at, strict=True) if t <= turn or e < least
        ]
        (flipped,) = np.flatnonzero(before.spins != after.spins)
        assert energy(after.spins) == min(allowed)
        assert turn + 2 <= after.free_at[flipped] <= turn + 6
        assert energy(after.best) == min(least, min(allowed))


@pytest.mark.parametrize("penalty", [100, 10**10])
def test_a_qubo_whose_constraint_is_a_penalty(penalty):
    costs = np.triu(np.random.default_rng(0).integers(-9, 10, (30, 30)))
    four_ones = np.ones((30, 30), int) - 8 * np.eye(30, dtype=int)  # (sum - 4)^2, less 16.
    fours = np.array(list(itertools.combinations(range(30), 4)))
    least = costs[fours[:, :, None], fours[:, None]].sum((1, 2)).min()
    found = jaxga.solve(problems.qubo(costs + penalty * four_ones), steps=5000)
    assert found.value == least - 16 * penalty


@pytest.mark.parametrize("terms", [[[1]], [[-1]], [[0]], [[0, -1], [0, 0]], [[-1e-15]]])
def test_the_smallest_qubos(terms):
    assert jaxga.solve(problems.qubo(terms), steps=200).value == min(np.min(terms), 0)
