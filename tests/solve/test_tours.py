import itertools

import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga._solve import (
    three_opt,
    tours,
)
from jaxga._solve.scalar import on_cpu
from jaxga.problems._orders import Matrices


def test_a_tour_has_a_real_answer_before_anything_is_compiled(compilations):
    angles = np.random.default_rng(0).permutation(60) * (2 * np.pi / 60)
    circle = problems.tsp(points=np.c_[np.cos(angles), np.sin(angles)])
    compilations.clear()
    assert jaxga.solve(circle, callback=lambda found: True).value == pytest.approx(6.2803, abs=1e-4)
    assert not compilations


def test_three_opt_keeps_its_tour_and_length_true_and_ends_where_no_reversal_gains():
    rng = np.random.default_rng(0)
    for _ in range(9):
        half = rng.integers(1, 99, (8, 8))
        content = Matrices(half + half.T)
        with on_cpu():
            facts, walk = tours.started(content.distances, rng.permutation(8), 0, 1)
            for _ in range(9):
                walk = three_opt.kicks(facts, walk, np.int32(1), np.float64(99))
                tour = np.asarray(walk.tour)
                assert tour[np.asarray(walk.place)].tolist() == list(range(8))
                assert walk.length == content.value(tour)
            _, fresh = tours.started(content.distances, tour, 0, 1)
            while (walk := three_opt.kicks(facts, fresh, np.int32(1), np.float64(0))).logged:
                _, fresh = tours.started(content.distances, tour := np.asarray(walk.tour), 0, 1)
        for i, j in itertools.combinations(range(9), 2):
            assert content.value(np.r_[tour[:i], tour[i:j][::-1], tour[j:]]) >= content.value(tour)
