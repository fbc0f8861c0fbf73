import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga.spaces import Integers


@pytest.mark.thorough
def test_repair_distinct_genomes_and_the_best_ever_seen():
    ga = jaxga.GA(12, repair=lambda genome: jnp.sort(genome))
    problem = problems.from_function(
        lambda g: (g * jnp.arange(1, 7)).sum() % 97, Integers(0, 30, 6)
    )
    measure = {"genomes": lambda genomes, _: genomes, "values": lambda _, values: values}
    results = jaxga.run(
        ga, problem, generations=25, genomes=[[5, 4, 3, 2, 1, 0]], keep_best=30, measure=measure
    ).isel(trial=0)
    genomes, values = results.genomes.values.reshape(-1, 6), results["values"].values.ravel()
    assert genomes[0].tolist() == list(range(6))
    assert (np.diff(genomes) >= 0).all()
    distinct = np.unique(genomes, axis=0, return_index=True)[1]
    assert results.top_fitness.values.tolist() == sorted(values[distinct], reverse=True)[:30]
    assert len(np.unique(results.top_genome, axis=0)) == 30
    np.testing.assert_array_equal(problem.evaluate(results.top_genome.values), results.top_fitness)


@pytest.mark.thorough
@pytest.mark.parametrize("distinct", [True, False])
def test_duplicates_fill_the_population_only_if_allowed(distinct):
    ga, problem = jaxga.GA(10, distinct=distinct), problems.onemax(8)
    state = jax.lax.fori_loop(
        0, 50, lambda key, state: ga.step(key, state, problem)[0], ga.init(0, 8)
    )
    assert len(np.unique(state.memory["parents"].words)) == (10 if distinct else 1)


@pytest.mark.thorough
def test_an_illegal_genome_from_an_operator_ends_the_run():
    ga = jaxga.GA(4, mutation=lambda key, genome, rate: genome.at[0].set(0))
    with pytest.raises(jaxga.InputError, match="not legal: a genome must hold each number"):
        jaxga.run(ga, problems.tsp(np.eye(9)), trials=2, generations=5)
