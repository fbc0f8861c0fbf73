import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxga
from jaxga import problems, spaces
from jaxga._tracing.node import replace
from jaxga.spaces import Integers, Reals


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


@pytest.mark.thorough
def test_gathered_batches_are_learnt_as_one_population():
    """After two restarts, four generations of 5 are one of 20."""
    space, rng = spaces.Reals(-9, 9, 3), np.random.default_rng(0)
    start, points = np.zeros((1, 3)), rng.normal(size=(20, 3))
    found = []
    for cmaes in (jaxga.CMAES(5, doublings=2), jaxga.CMAES(20)):
        n, state = cmaes.population_size, cmaes.init(0, space, start)
        state, _ = cmaes.tell(0, state, np.zeros(n))
        for batch in points.reshape(-1, n, 3):
            memory = state.memory | {"restarts": jnp.int32(2)}
            state = replace(state, population=space.pack(batch).words, memory=memory)
            state, _ = cmaes.tell(0, state, batch @ [1, 2, 3])
        found.append(state.memory["search"])
    assert found[0].age == 2
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-6), *found)


@pytest.mark.slow
@pytest.mark.thorough
def test_a_growing_population_finds_more_on_a_rugged_function():
    options = {"trials": 9, "max_evaluations": 60_000, "batch_size": 1}
    plain, growing = (
        jaxga.run(jaxga.CMAES(10, doublings=own), problems.rastrigin(8), **options)
        for own in (0, 5)
    )
    assert growing.best_genome_fitness.median() < plain.best_genome_fitness.median() / 2


@pytest.mark.slow(but_first=True)
@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", [jaxga.DE(20), jaxga.CMAES()])
def test_integers_among_reals_leave_a_plateau(algorithm):
    """All start at the wrong integers, which matter only once the reals have converged."""

    def cost(g):
        return 1e-4 * abs(g["n"] - np.array([0, 7, 9])).sum().astype("f4") + (g["x"] ** 2).sum()

    space = {"n": Integers(0, 9, 3), "x": Reals(-1, 1, 2)}
    x = np.random.default_rng(0).uniform(-1, 1, (algorithm.population_size, 2))
    start = {"n": np.tile([2, 5, 8], (len(x), 1)), "x": x}
    problem = problems.from_function(cost, space, minimise=True)
    results = jaxga.run(algorithm, problem, trials=5, generations=120, genomes=start)
    assert (results["best_genome.n"] == [0, 7, 9]).all()


@pytest.mark.thorough
def test_cma_es_learns_the_inverse_hessian_and_restarts():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    root = np.float32(np.logspace(0, 2, 5)[:, None] * turn)
    problem = problems.from_function(
        lambda x: ((root @ (x - 1)) ** 2).sum(), spaces.Reals(-5, 5, 5), minimise=True
    )
    es = jaxga.CMAES(10)

    def step(state, key):
        state, info = es.step(key, state, problem)
        return state, (
            state.memory["search"].covariance,
            info.best_fitness,
            info.report["restarts"],
        )

    _, (covariances, best, restarts) = jax.lax.scan(step, es.init(0, problem), jnp.arange(600))
    assert best.min() < 1e-8
    assert (
        np.linalg.cond(root @ covariances[np.argmax(best < 1e-5)] @ root.T) < 20
    )  # It starts at 10,000.
    assert restarts[-1] >= 1


@pytest.mark.thorough
def test_a_first_step_that_is_wider_than_the_bounds_is_cut_down():
    high = np.array([1e-4, 1e-2, 1])
    space = spaces.Around(high / 2, 1.0, low=0, high=high)
    problem = problems.from_host(lambda x: ((x / high - 0.3) ** 2).sum(), space, minimise=True)
    results = jaxga.run(jaxga.CMAES(), problem, trials=4, max_evaluations=2000)
    assert (results.best_genome_fitness < 1e-13).all()


@pytest.mark.thorough
def test_a_tiny_optimum_in_a_huge_range_is_found_to_the_last_digits():
    problem = problems.from_host(
        lambda x: ((x - 1e-10) ** 2).sum(), Reals(-1e6, 1e6, 4), minimise=True
    )
    results = jaxga.run(jaxga.CMAES(), problem, trials=3, generations=600)
    assert (abs(results.best_genome / 1e-10 - 1) < 1e-6).all()


@pytest.mark.thorough
def test_many_fixed_loci_do_not_stop_the_search():
    problem = problems.from_function(
        lambda x: ((x - 0.25) ** 2).sum(), [(0, 1)] * 3 + [(0.25, 0.25)] * 40, minimise=True
    )
    results = jaxga.run(jaxga.CMAES(), problem, trials=3, generations=200)
    assert (results.best_genome_fitness < 1e-10).all()


@pytest.mark.thorough
def test_the_centre_is_the_mean_of_the_best_search_and_outlasts_a_restart():
    cmaes, problem = jaxga.CMAES(400), problems.sphere(2)
    state, _ = cmaes.step(0, cmaes.init(0, problem), problem)
    np.testing.assert_allclose(cmaes.centre(state), np.median(cmaes.ask(state), 0), atol=0.5)
    results = jaxga.run(jaxga.CMAES(), problem, generations=400, record=["centre"]).isel(trial=0)
    first_restart = int((results.restarts == 0).sum())
    assert results.restarts[-1] > 1 and abs(results.recorded_centre[first_restart:]).max() < 1e-6
