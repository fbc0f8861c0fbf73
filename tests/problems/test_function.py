import copy
import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems
from jaxga._engine.sweep import vary_problem


@pytest.mark.usefixtures("lenient")
def test_a_problem_sees_an_edit_in_place():
    weights, made = np.zeros(3), []
    for value in (1.0, 2.0):
        weights[0] = value
        made.append(problems.from_function(lambda g: g @ weights, 3))
        jaxga.run(jaxga.SGA(2), made[-1], generations=1)
    assert [problem.evaluate(np.ones((1, 3))).item() for problem in made] == [2, 2]


@pytest.mark.usefixtures("lenient")
def test_products_are_at_full_precision_unless_the_user_asks_for_less():
    def text(function):
        return str(problems.from_function(function, 4).function.program.jaxpr)

    assert "HIGHEST" in text(lambda g: g @ np.float32([1, 2, 3, 4]))
    assert "HIGHEST" not in text(
        lambda g: jnp.dot(g, np.float32([1, 2, 3, 4]), precision="default")
    )


@dataclasses.dataclass
class Scaled:
    factor: float

    def __call__(self, genomes, fitness=None):
        return (self.factor * genomes.sum()).astype("bfloat16")


@pytest.mark.usefixtures("lenient")
@pytest.mark.thorough
def test_callable_objects_copies_and_narrow_floats_work(tmp_path):
    def fitness(genome):
        return genome.sum() if genome.ndim else later

    problem = problems.from_function(fitness, 4)
    later = 0
    results = jaxga.run(
        jaxga.SGA(2), copy.deepcopy(problem), generations=2, measure={"scaled": Scaled(2.0)}
    )
    assert (results.scaled.values == 4 * results.mean_fitness.values).all()
    jaxga.save(results, tmp_path / "a.nc")
    assert jaxga.load(tmp_path / "a.nc").scaled.dtype == np.float32
    again = pickle.loads(pickle.dumps(problems.from_function(Scaled(3.0), 4)))
    assert again.evaluate([[1, 1, 0, 0]]) == 6


def test_integers_that_jax_would_wrap_are_refused():
    weights = np.array([2**40, 1])
    with pytest.raises(jaxga.InputError, match="weights holds integers beyond 32 bits"):
        problems.from_function(lambda genome: jnp.where(genome, weights, 0).sum(), 2)


def test_a_problem_keeps_what_it_was_made_from():
    edges = np.array([[0, 1]])
    made = [problems.maxcut(edges), problems.maxsat(iter([[1], [-2]]))]
    edges[:] = 0
    for problem, changes, value in zip(
        made, ({"length": 2}, {"variables": 2}), (1, 2), strict=True
    ):
        assert vary_problem(problem, changes).evaluate([[1, 0]]).tolist() == [value]


def test_a_functions_arrays_are_arguments_and_are_read_afresh():
    weights = np.arange(4, dtype=np.int32)

    def fitness(genome):
        return genome.astype("int32") @ weights

    first = problems.from_function(fitness, 4)
    weights = 2 * weights
    assert np.asarray(jax.tree.leaves(first)[0]).tolist() == [0, 1, 2, 3]
    assert problems.from_function(fitness, 4).evaluate(np.ones((1, 4))).tolist() == [12]


@pytest.mark.usefixtures("lenient")
def test_a_batched_function_gets_the_whole_population_and_one_key():
    def tournament(genomes, key):
        wins = (genomes.sum(1)[:, None] > genomes.sum(1)).sum(1)
        return jaxga.Outcome(wins, extras={"luck": jax.random.uniform(key, wins.shape)})

    problem = problems.from_function(
        tournament, 3, batched=True, noisy=True, minimise=True, violation=lambda g: g[:, 0] * 1
    )
    fitness = jaxga.operators.evaluate(0, problem, [[1, 1, 1], [0, 0, 0], [0, 1, 0], [0, 0, 1]])
    assert fitness.values.tolist() == [3, 0, 1, 1] and fitness.order().tolist() == [1, 2, 3, 0]
    assert len(set(fitness.extras["luck"].tolist())) == 4
    with pytest.raises(jaxga.InputError, match="each of the 2 genomes"):
        problems.from_function(jnp.sum, 3, batched=True).evaluate(np.ones((2, 3)))


def test_a_batched_function_may_return_an_array_for_each_objective_and_constraint():
    both = jax.vmap(lambda x: (x[0], x[1] * 10))
    problem = problems.from_function(both, [(0, 9)] * 2, objectives=2, violation=both, batched=True)
    fitness = jaxga.operators.evaluate(0, problem, [[1.0, 2.0], [3.0, 4.0]])
    assert fitness.values.tolist() == [[1, 20], [3, 40]] and fitness.violation.tolist() == [21, 43]
