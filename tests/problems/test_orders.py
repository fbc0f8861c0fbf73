import numpy as np
import pytest

from jaxga import problems


@pytest.mark.parametrize("is_tour", [False, True])
def test_totals_beyond_32_bits_are_exact(is_tour):
    rng = np.random.default_rng(0)
    distances, flows = rng.integers(-(2**40), 2**40, (7, 7)), rng.integers(-9999, 9999, (7, 7))
    problem = problems.tsp(distances) if is_tour else problems.qap(flows, distances)
    orders = rng.permuted(np.tile(np.arange(7), (20, 1)), axis=1)
    assert problem.evaluate(orders).tolist() == list(map(problem.content.value, orders))
