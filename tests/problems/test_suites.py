import ioh
import numpy as np
import pytest
from helpers import random_bits

import jaxga
from jaxga import analysis, problems
from jaxga._engine.group import groups_of
from jaxga._engine.run import plan_of


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("function", range(1, 25))
def test_bbob_has_iohs_values_far_from_the_optimum_and_near_it(function):
    rng = np.random.default_rng(function)
    for dimension, instance in ((2, 1), (7, 1), (7, 15), (7, 93), (70, 4)):
        theirs = ioh.get_problem(function, instance, dimension)
        best, least = theirs.optimum.x, theirs.optimum.y
        near = best + np.logspace(-9, -1, 9)[:, None] * rng.normal(size=(9, dimension))
        genomes = np.vstack([best, near, rng.uniform(-5, 5, (20, dimension))]).clip(-5, 5)
        ours = problems.bbob(function, dimension, instance).evaluate(genomes)
        np.testing.assert_allclose(ours, np.array(theirs(genomes)) - least, 1e-8, 1e-9)


@pytest.mark.thorough
def test_instances_share_a_program_and_reach_the_last_target():
    each = [problems.bbob(13, 3, instance) for instance in (1, 2, 3)]
    assert len(groups_of(plan_of(jaxga.CMAES(), each, trials=3, generations=1))) == 1
    results = jaxga.run(jaxga.CMAES(), each, trials=3, target=1e-8, max_evaluations=50_000)
    assert analysis.success_rate(results) == 1
    for instance, genome in enumerate(results.best_genome.values, 1):
        theirs = ioh.get_problem(13, instance, 3)
        assert theirs(genome) - theirs.optimum.y < 1.001e-8


@pytest.mark.slow
@pytest.mark.thorough
def test_solve_takes_bbob():
    assert jaxga.solve(problems.bbob(8, 3), steps=5000).value < 1e-8


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(
    ("number", "problem"),
    [
        (3, problems.linear(36)),
        (18, problems.labs(36)),
        (19, problems.ising(36)),
        (20, problems.ising(36, "torus")),
        (21, problems.ising(36, "triangular")),
        (23, problems.queens(36)),
    ],
)
def test_the_pseudo_boolean_functions_are_iohs(number, problem):
    theirs = ioh.get_problem(number, 1, 36, ioh.ProblemClass.PBO)
    genomes = np.vstack([random_bits(30, 36), random_bits(4, 30, 36, seed=1).all(0)])
    np.testing.assert_allclose(problem.evaluate(genomes), theirs(genomes.astype(int)), 1e-6)
    assert (problem.optimum or np.inf) == theirs.optimum.y
