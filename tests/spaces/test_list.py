import numpy as np
import pytest
from scipy import optimize

import jaxga
from jaxga import analysis, problems
from jaxga.spaces import Choices, Integers, Reals

GENES = [
    Choices([1, 5, 9]),
    Integers(1, 1000, log=True),
    Reals(0, 1, step=0.1),
    Choices(["a", None]),
    Reals(0, 2),
]


@pytest.mark.thorough
def test_a_list_of_spaces_gives_lists_of_plain_values():
    seen = []

    def cost(genome):
        seen.append(genome)
        a, b, c, d, e = genome
        return abs(a - 5) + abs(b - 37) + abs(c - 0.3) + (d == "a") + round(e, 1)

    problem = problems.from_host(cost, GENES, minimise=True)
    results = jaxga.run(jaxga.GA(30), problem, generations=60, genomes=[9, 1000, 0.7, "a", 2])
    assert seen[0] == [9, 1000, 0.7, "a", 2]
    assert {tuple(map(type, genome[:3])) for genome in seen} == {(int, int, float)}
    assert {genome[2] for genome in seen} == {tenths / 10 for tenths in range(11)}
    assert analysis.best_genome(results, problem)[:4] == [5, 37, 0.3, None]
    in_jax = problems.from_function(lambda g: g[1] + 10 * g[2].round().astype(int), GENES)
    assert in_jax.evaluate(seen[:1]).tolist() == [1010]


def test_scipys_bounds_are_reals():
    for bounds in (
        [(0, 1), (-5, 5)],
        np.array([[0, 1], [-5, 5]]),
        optimize.Bounds([0, -5], [1, 5]),
    ):
        assert problems.from_host(sum, bounds).space == Reals([0, -5], [1, 5])
