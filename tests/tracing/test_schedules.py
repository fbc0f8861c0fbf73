import numpy as np
import optax
import pytest
from cases.runs import run

import jaxga
from jaxga import problems


@pytest.mark.thorough
def test_a_schedule_follows_the_generation(lenient):
    ga = jaxga.SGA(4, optax.piecewise_constant_schedule(1.0, {3: 0.0}), crossover=None)
    results = run(problems.onemax(5), ga, generations=6, genomes=np.zeros((4, 5)))
    assert results.mean_fitness[0].values.tolist() == [0, 5, 0, 5, 5, 5]


def test_a_schedule_out_of_range_is_refused(lenient):
    with pytest.raises(
        jaxga.InputError, match=r"schedule for mutation_rate gives 1\.0.* generation 26"
    ):
        run(ga=jaxga.SGA(4, optax.linear_schedule(0.0, 2.0, 50)))
