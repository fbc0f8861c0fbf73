"""Where a number is narrowed to 32 bits, nothing that matters is lost, or the user is told."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import analysis, pareto, problems, spaces


def test_reals_that_float32_cannot_tell_apart():
    with pytest.raises(jaxga.InputError, match="float64"):
        spaces.Reals(2460000.30, 2460000.45)
    with pytest.warns(UserWarning, match="float64"):
        spaces.Reals(9192626770, 9192636770)
    with jax.enable_x64(True):
        genomes = np.asarray(
            spaces.Reals(2460000.30, 2460000.45, dtype="float64").sample(0, 99).genomes
        )
    assert len(set(genomes)) == 99 and (abs(genomes - 2460000.375) <= 0.075 + 1e-9).all()


@pytest.mark.parametrize(("low", "high"), [(0.1, 0.7), (-0.7, -0.1), (0.1, 0.1), (1e-50, 1)])
def test_a_python_function_gets_reals_within_the_bounds_as_given(low, high):
    seen, space = [], spaces.Reals(low, high, 2)
    problems.from_host(lambda x: seen.extend(x) or 0, space).evaluate([[low, high]])
    assert low <= min(seen) <= max(seen) <= high


@pytest.mark.thorough
@pytest.mark.parametrize(("low", "goal"), [(-(10**9), 5), (0, 2 * 10**9 - 77)])
def test_the_ga_hits_one_integer_in_a_wide_range(low, goal):
    space = spaces.Integers(low, low + 2 * 10**9)
    problem = problems.from_function(lambda x: abs(x - goal), space, minimise=True)
    results = jaxga.run(jaxga.GA(), problem, trials=8, generations=1000, target=0)
    assert results.best_genome.values.tolist() == [goal] * 8


def test_a_python_function_gets_options_as_listed():
    seen, space = set(), {"count": spaces.Choices([2, 10, 0.5])}
    problem = problems.from_host(lambda g: seen.add(repr(g["count"])) or g["count"], space)
    results = jaxga.run(jaxga.MuPlusLambda(30), problem, generations=1)
    assert seen == {"2", "10", "0.5"}
    assert repr(analysis.best_genome(results, problem)) == "{'count': 10}"


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("offset", "unit"), [(1e9, 1), (0, 1e-60), (0, 1e200), (-1e12, 1e3), (0, -1e200)]
)
def test_crowding_and_scaling_do_not_depend_on_an_offset_or_a_unit(offset, unit):
    first = np.sort(np.random.default_rng(0).random(30))
    values = np.stack([first, 1 - first**2], 1)
    moved, values = offset + unit * values, np.sign(unit) * values
    np.testing.assert_allclose(pareto.crowding(moved), pareto.crowding(values), atol=1e-5)
    merits = [jaxga.Fitness.of(own[:, 0])[:].merit() for own in (moved, values)]
    np.testing.assert_allclose(*((m - m.min()) / np.ptp(m) for m in merits), atol=1e-5)


def test_fields_and_sweeps_that_lose_digits_are_warned_of():
    class Dates(problems.Problem):
        dates: np.ndarray

    with pytest.warns(UserWarning, match="Dates.dates holds"):
        Dates(3, 2460000 + np.arange(3) / 100)
    with pytest.warns(UserWarning, match="equal in float32"):
        sweep = {"mutation_rate": [0.1, 0.1 + 1e-12]}
        jaxga.run(jaxga.MuPlusLambda(4, parents=2), problems.onemax(9), generations=1, sweep=sweep)


@pytest.mark.parametrize("is_tour", [False, True])
def test_totals_beyond_32_bits_are_exact(is_tour):
    rng = np.random.default_rng(0)
    distances, flows = rng.integers(-(2**40), 2**40, (7, 7)), rng.integers(-9999, 9999, (7, 7))
    problem = problems.tsp(distances) if is_tour else problems.qap(flows, distances)
    orders = rng.permuted(np.tile(np.arange(7), (20, 1)), axis=1)
    assert problem.evaluate(orders).tolist() == list(map(problem.content.value, orders))


@pytest.mark.thorough
def test_cmaes_on_active_bounds():
    weights, centre = np.logspace(0, 4, 30, dtype="f4"), np.tile(np.float32([-1, 0.5]), 15)

    def above(x):  # The optimum is at 0 wherever the centre is at -1.
        return (weights * jnp.where(centre < 0, x * (x + 2), (x - centre) ** 2)).sum()

    problem = problems.from_function(above, spaces.Reals(0, 1, 30), minimise=True)
    results = jaxga.run(jaxga.CMAES(), problem, trials=4, max_evaluations=48_000, target=1e-3)
    assert (results.stop_reason == "target").all()
    assert results.evaluations.median() < 1.5 * 13_000  # What pycma needs, and half as much again.


@pytest.mark.thorough
def test_cmaes_starts_at_the_users_genome():
    def narrow_valley(x):
        distance = ((x - 3) ** 2).sum()
        return jnp.where(distance < 0.25, 200 * distance - 20, (x**2).sum())

    problem = problems.from_function(narrow_valley, spaces.Reals(-5, 5, 4), minimise=True)
    options = {"genomes": [[3.2] * 4], "trials": 10, "generations": 100}
    assert (
        jaxga.run(jaxga.CMAES(sigma=0.01), problem, **options).best_genome_fitness < -19.9
    ).all()


def test_cmaes_is_as_precise_in_a_huge_range():
    space = spaces.Reals(-1e15, 1e15, 3)
    problem = problems.from_function(lambda x: abs(x - 1.5).sum(), space, minimise=True)
    results = jaxga.run(jaxga.CMAES(), problem, trials=2, generations=2000)
    assert (results.best_genome_fitness < 1e-5).all()


def test_cmaes_names_its_covariance_matrix():
    with pytest.raises(MemoryError, match=r"covariance matrix.*jaxga\.DE"):
        jaxga.run(jaxga.CMAES(), problems.sphere(100_000), generations=1)
