import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces
from jaxga._solve import (
    black_box,
)


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("kind", ["bits", "reals", "python"])
def test_under_noise_the_genome_is_good_and_its_value_honest(kind):
    def clean(x):
        return x.sum().astype("float32") if kind == "bits" else (x**2).sum()

    rng, space = np.random.default_rng(0), 30 if kind == "bits" else spaces.Reals(-5, 5, 4)
    problem = problems.from_function(
        lambda x, key: clean(x) + 3 * jax.random.normal(key), space, noisy=True, minimise=True
    )
    if kind == "python":
        problem = problems.from_host(lambda x: clean(x) + 3 * rng.normal(), space, minimise=True)
    found = jaxga.solve(problem, steps=20_000)
    assert found.error == pytest.approx(3 / 1000**0.5, rel=0.1)  # A twentieth of the budget.
    assert abs(found.value - clean(found.genome)) < 4 * found.error  # The luckiest is 100 off.
    assert clean(found.genome) <= 1


def test_a_start_on_a_bound_that_float32_lacks_is_searched_in_doubles():
    space = {"x": spaces.Around([0.7], low=0.7), "y": [spaces.Reals(0, 1, step=0.1)]}
    wide = black_box._in_doubles(problems.from_host(len, space).space)
    assert (wide["x"].start.tolist(), wide["y"][0].dtype) == ([0.7], "float64")
