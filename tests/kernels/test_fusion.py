import jax
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces


@pytest.mark.thorough
def test_loops_that_are_compiled_whole_still_work():
    assert jaxga.solve(problems.maxcut([(0, 1), (1, 2)]), steps=9).value == 2
    assert jaxga.solve(problems.maxsat([[1], [2], [-1, -2]]), steps=99).cost == 1
    ga = jaxga.GOMEA()
    problem = problems.from_function(lambda genome: genome, spaces.Integers(0, 9))
    _, info = jax.lax.scan(
        lambda state, key: ga.step(key, state, problem), ga.init(0, problem), np.arange(50)
    )
    assert info.best_fitness.max() == 9
