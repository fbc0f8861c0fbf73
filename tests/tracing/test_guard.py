import numpy as np
import pytest
from cases.runs import run

import jaxga


@pytest.mark.parametrize(
    "options",
    [
        {"ga": jaxga.SGA(4, lambda generation: 0.1 if generation < 5 else 0.01)},
        {"ga": jaxga.SGA(4, crossover=lambda key, a, b: (a, b) if a[0] else (b, a))},
        {"measure": {"median": lambda genomes, fitness: np.median(fitness)}},
    ],
)
def test_plain_python_in_a_traced_function_is_explained(options):
    with pytest.raises(jaxga.InputError, match=r"cannot trace .* Write it with jax\.numpy"):
        run(**options)
