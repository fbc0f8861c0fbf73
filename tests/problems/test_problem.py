import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces
from jaxga._engine.run import plan_of

PLUS = jaxga.MuPlusLambda(4, parents=2)


@pytest.mark.thorough
def test_a_problems_settings_hold_with_its_own_score():
    class Fewest(problems.Problem):
        minimise = True

        def score(self, key, population):
            return jaxga.Fitness.of(population.genomes.sum(1))

    class AtLeastThree(Fewest):
        def constraint(self, genome):
            return 3 - genome.sum()

    for kind, least in ((Fewest, 0), (AtLeastThree, 3)):
        results = jaxga.run(PLUS, kind(12), generations=200)
        assert (results.goal, results.best_genome_fitness.item()) == ("minimise", least)


def test_a_problem_that_was_put_on_a_device_is_the_same_problem():
    problem = problems.random_ksat(0, 20, 60)
    assert jaxga.solve(jax.device_put(problem), steps=99).method == "clause search"
    first, second = (plan_of(PLUS, p, generations=1) for p in (problem, jax.device_put(problem)))
    assert first.settings == second.settings


@pytest.mark.thorough
@pytest.mark.parametrize(
    "function",
    [
        lambda x: spaces.Reals(0, 1, 2).pack(x[None]).genomes.sum(),
        lambda x: jaxga.Fitness.of(x).values.sum(),
        lambda x: jaxga.Fitness.of(jnp.zeros(2), violation=x).violation.sum(),
        lambda x: jaxga.Fitness.of(jnp.zeros(2), extras={"x": x}).extras["x"].sum(),
    ],
)
def test_a_gradient_is_refused_and_never_zero(function):
    with pytest.raises(jaxga.InputError, match="no gradient passes"):
        jax.grad(function)(jnp.full(2, 0.5))
    assert not jax.grad(lambda x: function(jax.lax.stop_gradient(x)))(jnp.full(2, 0.5)).any()


@pytest.mark.thorough
def test_a_subclass_reads_its_data_anew():
    weights, ones = [1] * 300, np.ones((4, 300), bool)

    class Weighted(problems.Problem):
        def fitness(self, key, genome):
            return jnp.where(genome, jnp.array(weights), 0).sum()

    def values():
        results = jaxga.run(PLUS, Weighted(300), genomes=ones, generations=1)
        stepped = PLUS.step(0, PLUS.init(0, 300, ones), Weighted(300))[1].best_fitness
        return {results.best_fitness.item(), int(Weighted(300).evaluate(ones)[0]), int(stepped)}

    assert values() == {300}
    weights[250] = 1000
    assert values() == {1299}
