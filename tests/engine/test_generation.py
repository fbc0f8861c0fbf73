import numpy as np
import pytest

import jaxga
from jaxga import problems

SPHERE = problems.sphere(3)


@pytest.mark.thorough
def test_a_measure_takes_what_it_names_and_may_return_a_dict():
    measure = {
        "size": lambda centre: abs(centre).max(),
        "now": lambda generation: generation,
        "both": lambda genomes, fitness, generation: {"low": fitness.min(), "all": genomes[0]},
        "mean": lambda fitness: fitness.mean(),
    }
    results = jaxga.run(jaxga.SNES(4), SPHERE, generations=3, measure=measure).isel(trial=0)
    assert results.now.values.tolist() == [0, 1, 2]
    assert results["size"][-1] == abs(results.centre).max()
    assert results["both.low"].values.tolist() == results.best_fitness.values.tolist()
    assert results["both.all"].shape == (3, 3)
    np.testing.assert_allclose(results["mean"], results.mean_fitness, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda genomes, fitness, centre: 0, "SNES and CMAES have a centre"),
        (
            lambda genomes, fitness, sigma: 0,
            "It may take: active, extras, fitness, generation, genomes",
        ),
        (lambda genomes, fitness: None, "must return an array"),
    ],
)
def test_a_measure_that_cannot_work_says_what_to_write(function, message):
    with pytest.raises(jaxga.InputError, match=message):
        jaxga.run(jaxga.DE(), SPHERE, generations=1, measure={"it": function})
