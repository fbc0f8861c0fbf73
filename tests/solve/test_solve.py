import itertools

import numpy as np
import pytest
from cases.solvable import quadratics, untidy_formula
from helpers import all_genomes

import jaxga
from jaxga import problems, spaces
from jaxga._solve.budget import Budget


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("problem", [untidy_formula(0), untidy_formula(1), *quadratics()])
def test_solve_finds_the_optimum_reports_it_exactly_and_repeats(problem):
    genomes = all_genomes(10)
    values = np.asarray(problem.evaluate(genomes))[np.asarray(problem.violation(genomes)) == 0]
    first, second = (jaxga.solve(problem, steps=5000, key=3) for _ in range(2))
    assert (
        first.value
        == (values.min() if problem.minimise else values.max())
        == problem.evaluate(first.genome[None])[0]
    )
    assert first.feasible and (first.genome == second.genome).all()


def test_a_budget_of_steps_is_spent_exactly():
    budget = Budget(None, 12_345)
    assert sum(count for share in (0.1, 0.3, 1) for count, *_ in budget.calls(share)) == 12_345


@pytest.mark.thorough
def test_other_problems_fall_back_to_a_black_box():
    found = jaxga.solve(
        problems.from_host(lambda g: abs(g["n"] - 7), {"n": spaces.Integers(0, 99)}, minimise=True),
        steps=500,
    )
    assert (found.genome, found.value, found.method) == ({"n": 7}, 0, "CMAES")
    with pytest.raises(jaxga.InputError, match="NSGA2"):
        jaxga.solve(problems.lotz(3))


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("kind", ["symmetric", "one-way", "assignment"])
def test_solve_finds_the_best_order_and_repeats(kind):
    distances, flows = np.random.default_rng(0).integers(-9, 99, (2, 8, 8))
    problem = problems.tsp(distances + distances.T * (kind == "symmetric"))
    problem = problems.qap(flows, distances) if kind == "assignment" else problem
    least = problem.evaluate(np.array(list(itertools.permutations(range(8))))).min()
    first, second = (jaxga.solve(problem, steps=2000, key=3) for _ in range(2))
    assert first.value == least == problem.evaluate([first.genome])[0]
    assert (first.genome == second.genome).all()


@pytest.mark.slow
@pytest.mark.parametrize("space", [spaces.Integers(0, 1200, 8), spaces.Reals(0, 1200, 8, step=1)])
def test_a_narrow_valley_on_a_grid(space):
    def valley(x):
        off = np.asarray(x, float) - [311, 702, 55, 1000, 640, 18, 905, 477]
        return 1000 * (np.diff(off) ** 2).sum() + (off**2).sum()

    assert jaxga.solve(problems.from_host(valley, space, minimise=True), steps=20_000).value == 0


@pytest.mark.thorough
def test_an_integer_beside_an_equality():
    def hock_and_schittkowski_71(genome):
        x = np.r_[genome["n"], genome["x"]]
        broken = [25 - x.prod(), abs((x**2).sum() - 40) - 1e-4]
        return jaxga.Outcome(x[0] * x[3] * x[:3].sum() + x[2], broken)

    space = {"n": spaces.Integers(1, 5), "x": spaces.Reals(1, 5, 3)}
    found = jaxga.solve(
        problems.from_host(hock_and_schittkowski_71, space, minimise=True), steps=5000
    )
    assert found.feasible and found.value == pytest.approx(17.014, abs=1e-3)


@pytest.mark.thorough
@pytest.mark.parametrize("steps", [20, 1])
def test_a_few_steps_are_not_exceeded(steps):
    calls, space = [], {"a": spaces.Reals(0, 1), "b": spaces.Choices(["x", "y"])}
    jaxga.solve(problems.from_host(lambda g: calls.append(g) or g["a"], space), steps=steps)
    assert steps / 2 < len(calls) <= steps


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*gave NaN")
def test_calls_that_fail_are_left_out_of_a_noisy_mean():
    def noisy(x, rng):
        return np.nan if rng.random() < 0.02 else x @ x + rng.normal(0, 0.1)

    problem = problems.from_host(noisy, spaces.Reals(-1, 1, 2), noisy=True, minimise=True)
    assert abs(jaxga.solve(problem, steps=5000).value) < 0.05


@pytest.mark.thorough
def test_closed_roads_may_cost_anything():
    rng = np.random.default_rng(0)
    distances, are_closed = rng.random((40, 40)), rng.random((40, 40)) < 0.3
    tours = (problems.tsp(np.where(are_closed, own, distances)) for own in (1e3, 1e15, np.inf))
    values = [jaxga.solve(own, steps=2000).value for own in tours]
    assert values == pytest.approx([values[0]] * 3, rel=0.02)
