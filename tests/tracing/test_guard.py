import numpy as np
import pytest
from cases.runs import run

import jaxga
from jaxga import problems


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


@pytest.mark.parametrize(
    "use", [lambda g, n: g[:n], lambda g, n: g[n - 1 :], lambda g, n: g[list(range(n))]]
)
def test_a_traced_field_that_is_used_as_a_size_names_the_mend(use):
    class First(problems.Problem):
        count: int = 2

        def fitness(self, key, genome):
            return use(genome, self.count).sum()

    with pytest.raises(jaxga.InputError, match=r"jaxga\.static"):
        jaxga.run(jaxga.SGA(4), First(5), generations=1)
