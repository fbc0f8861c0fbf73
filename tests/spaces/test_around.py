import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces
from jaxga.spaces import Around


def test_a_search_from_a_start_keeps_to_its_bounds():
    seen, space = [], Around([1, 1000, 5], [0.5, 100, 1], low=[0, None, -np.inf], high=1200)
    problem = problems.from_host(
        lambda x: seen.append(x) or (((x - [-1, 1500, -20]) / [1, 300, 1]) ** 2).sum(),
        space,
        minimise=True,
    )
    results = jaxga.run(jaxga.CMAES(), problem, generations=150, genomes=[2, 900, 4])
    np.testing.assert_allclose(results.best_genome[0], [0, 1200, -20], atol=0.02)
    assert seen[0].tolist() == [2, 900, 4]
    assert (np.min(seen, 0)[0], np.max(seen, 0)[1]) == (0, 1200)


@pytest.mark.parametrize("make", [spaces.Around, lambda high: spaces.Reals(0, high)])
def test_a_space_made_inside_jit_says_what_to_write(make):
    with pytest.raises(jaxga.InputError, match=r"init\(key, space, genomes=start\)"):
        jax.jit(lambda x: make(x).length)(np.ones(3, "f4"))
