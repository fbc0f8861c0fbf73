import numpy as np
import pytest

import jaxga
from jaxga import problems


def noisy_near_the_optimum(x, rng):
    return float(x @ x + rng.normal() if x @ x < 0.01 else x @ x)


def win_or_lose(x, rng):
    return -float(rng.random() < 0.7 * (abs(x) < 0.3).all())


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The function gave its best genome another value")
@pytest.mark.parametrize("declared", [False, True])
@pytest.mark.parametrize("function", [noisy_near_the_optimum, win_or_lose])
def test_hidden_noise_gives_a_fresh_mean_and_its_error(function, declared):
    rng, calls = np.random.default_rng(0), []

    def counted(x, rng=rng):
        calls.append(x)
        return function(x, rng)

    problem = problems.from_host(counted, [(-1, 1)] * 2, minimise=True, noisy=declared)
    found = jaxga.solve(problem, steps=2000)
    truth = np.mean([function(found.genome, rng) for _ in range(10_000)])
    assert len(calls) <= 2000 and found.error > 0
    assert abs(found.value - truth) < 4 * found.error


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_a_function_without_noise_keeps_an_error_of_zero():
    problem = problems.from_host(lambda x: x @ x, [(-1, 1)] * 2, minimise=True)
    found = jaxga.solve(problem, steps=2000)
    assert (found.error, found.value) == (0, found.genome @ found.genome)
