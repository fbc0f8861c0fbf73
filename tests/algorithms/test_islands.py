import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces


class Still(jaxga.Algorithm):
    def breed(self, key, state, fitness):
        return state.genomes, state.memory


def test_the_best_genomes_go_round_the_ring():
    start = np.arange(9)[:, None]
    problem = problems.from_function(jnp.sum, spaces.Integers(0, 9, 1))
    islands = jaxga.Islands(Still(3), islands=3, every=2)
    results = jaxga.run(
        islands, problem, generations=5, genomes=start, measure={"all": lambda _, values: values}
    )
    expected = (
        [list(range(9))] * 2 + [[8, 1, 2, 2, 4, 5, 5, 7, 8]] * 2 + [[8, 8, 2, 8, 4, 5, 5, 7, 8]]
    )
    assert results["all"].values[0].tolist() == expected


@pytest.mark.thorough
def test_islands_take_an_algorithm_with_loops_of_its_own():
    islands = jaxga.Islands(jaxga.GOMEA(), 2)
    assert jaxga.run(islands, problems.trap(10, 5), generations=2000).best_genome_fitness == 10


@pytest.mark.thorough
def test_kept_parents_migrate():
    islands = jaxga.Islands(jaxga.MuPlusLambda(2, 2, 0.0), 2, every=1, migrants=1)
    state = islands.init(0, 8, np.arange(4)[:, None] > np.zeros(8))
    for key in range(3):
        state, _ = islands.tell(key, state, -np.asarray(islands.ask(state)).sum(1))
    assert not np.asarray(islands.ask(state))[2:].all()
