"""Several objectives: sorting, crowding, the algorithms' own rules, and the fronts in results."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import all_genomes

import jaxga
from jaxga import Fitness, analysis, pareto, problems, spaces
from jaxga._fitness import dominance
from jaxga.algorithms import nsga

INF, NAN = math.inf, math.nan


def slow_ranks(values, violation):
    """Peel fronts, maximising."""
    badness = np.where(np.isnan(values).any(1), INF, np.maximum(violation, 0))

    def dominates(i, j):
        if badness[i] or badness[j]:
            return badness[i] < badness[j]
        return (values[i] >= values[j]).all() and (values[i] > values[j]).any()

    ranks, left = np.zeros(len(values), int), set(range(len(values)))
    while left := {j for j in left if any(dominates(i, j) for i in left)}:
        ranks[list(left)] += 1
    return ranks


def slow_crowding(values, ranks):
    distance = np.zeros(len(values))
    for front in (np.flatnonzero(ranks == rank) for rank in set(ranks)):
        distance[front] = INF if len(front) == 1 else 0
        for column in values.T:
            order = front[np.argsort(column[front], kind="stable")]
            if width := np.ptp(column[front]):
                distance[order] += [INF, *(column[order[2:]] - column[order[:-2]]) / width, INF]
    return distance


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize("objectives", [1, 2, 3])
def test_ranks_match_peeling_on_ties_duplicates_nan_and_infinities(objectives, platform):
    rng, minimise = np.random.default_rng(objectives), [False, True, False][:objectives]
    for turn in range(30):
        values = rng.choice(
            [0, 1, 2, 3, 3 + 1e-12, INF, -INF, NAN],
            (25, objectives),
            p=[0.18] * 5 + [0.04, 0.04, 0.02],
        )
        violation = rng.choice([0, 0, 0, -1, 1, 2], 25) * (turn % 2)
        fitness = Fitness.of(values * np.where(minimise, -1, 1), minimise, violation)
        np.testing.assert_array_equal(pareto.ranks(fitness), slow_ranks(values, violation))
        assert not np.isnan(pareto.crowding(fitness)).any()


@pytest.mark.thorough
def test_every_method_and_size_gives_the_same_ranks():
    rng = np.random.default_rng(0)
    chain = np.tile(np.arange(65, dtype=np.int32), (2, 1))
    for standings in (chain, rng.integers(0, 9, (2, 65), np.int32)):
        blocks = [functools.partial(dominance.by_blocks, size=size) for size in (3, 16, 256)]
        for method in (*blocks, dominance.by_sweep, dominance.by_bisection):
            np.testing.assert_array_equal(jax.jit(method)(standings), slow_ranks(standings.T, 0))
    values = rng.integers(0, 60, (3000, 2), np.int32)
    np.testing.assert_array_equal(
        pareto.ranks(jnp.asarray(values)), jax.jit(dominance.by_sweep)(values.T)
    )


@pytest.mark.thorough
def test_crowding_uses_every_objective_in_every_front_and_puts_the_lonely_first():
    for seed in range(10):
        values = np.random.default_rng(seed).integers(0, 12, (40, 3)) * [1.0, 1000, seed % 2]
        fitness, ranks = Fitness.of(values), slow_ranks(values, 0)
        distance = np.asarray(pareto.crowding(fitness))
        np.testing.assert_allclose(distance, slow_crowding(values, ranks), rtol=1e-5)
        assert pareto.order(fitness).tolist() == np.lexsort((-distance, ranks)).tolist()


def test_an_infinite_value_leaves_the_others_their_distances():
    distance = pareto.crowding([[-INF, 9], [0, 4], [1, 3], [4, 1], [5, 0]])
    np.testing.assert_allclose(distance[2:4], [4 / 5 + 3 / 9, 4 / 5 + 3 / 9], rtol=1e-6)


@pytest.mark.parametrize(
    "points",
    [
        [[1, 1, 1]] * 4,
        [[0, 0, 1], [0, 0, 2]],
        [[1, 0, 0], [0, 1, 0], [0.5, 0.5, 0]],
        [[0, 0, 0]] * 2,
    ],
)
def test_degenerate_extreme_points_still_normalise(points):
    scaled = jax.jit(nsga.normalised)(np.float32(points), np.ones(len(points), bool))
    assert ((scaled >= 0) & (scaled <= 3.001)).all()


def test_nsga3_scales_to_its_plane_and_has_the_usual_directions():
    points = np.float32([[2, 0, 0], [0, 10, 0], [0, 0, 0.5], [1, 2.5, 0.125]])
    np.testing.assert_allclose(nsga.normalised(points, np.ones(4, bool)).sum(1), 1, rtol=1e-5)
    assert [len(nsga.directions(*each)) for each in [(3, 92), (5, 212), (8, 156), (4, 2)]] == [
        91,
        210,
        156,
        4,
    ]


def trade(genome):
    return genome[0] + genome[1], (genome[0] - 3) ** 2 + genome[2]


@functools.cache
def traded():
    problem = problems.from_host(
        lambda genome: (NAN, 0) if genome[1] == 2 else trade(genome),
        space=spaces.Integers(0, 5, 3),
        objectives=["gain", "loss"],
        minimise=[False, True],
        violation=lambda genome: [genome[1] - 3, 1 - genome[2]],
    )
    with pytest.warns(UserWarning, match="gave NaN"):
        return jaxga.run(jaxga.NSGA2(20), problem, trials=3, stagnation=30, record=["front"])


@pytest.mark.thorough
def test_a_front_holds_feasible_distinct_genomes_in_the_users_values(tmp_path):
    results = traded()
    assert results.front_fitness.dims == ("trial", "member", "objective")
    assert results.front_fitness.values.tolist() == [[[8, 5], [7, 2], [6, 1]]] * 3
    assert results.front_genome.values.tolist() == [[[5, 3, 1], [4, 3, 1], [3, 3, 1]]] * 3
    assert (results.stop_reason == "stagnation").all()
    volumes = analysis.hypervolume(results, [0, 10], over_time=True)
    assert (volumes.diff("recorded_generation") >= 0).all()
    assert (
        (volumes == 67).sum("recorded_generation")
        == 31 + results.generations_run.max() - results.generations_run
    ).all()
    jaxga.save(results, tmp_path / "a.nc")
    assert jaxga.load(tmp_path / "a.nc").identical(results)


def test_a_trial_with_nothing_feasible_has_an_empty_front(tmp_path):
    problem = problems.from_host(trade, 3, dtype=int, objectives=2, violation=lambda genome: 1)
    with pytest.warns(UserWarning, match="fronts are empty"):
        results = jaxga.run(jaxga.GSEMO(), problem, generations=3)
    assert (results.front_size == 0).all()
    assert analysis.hypervolume(results, [0, 0]) == 0
    assert analysis.igd_plus(results, [[0, 0]]) == INF
    assert analysis.attainment(results).empty and analysis.front_table(results).empty
    jaxga.save(results, tmp_path / "a.nc")
    assert jaxga.load(tmp_path / "a.nc").identical(results)


class RandomSearch(jaxga.Algorithm):
    def breed(self, key, state, fitness):
        return state.space.sample(key, self.population_size), state.memory


@pytest.mark.thorough
@pytest.mark.parametrize("algorithm", [jaxga.GSEMO(4), RandomSearch(8)], ids=["gsemo", "own"])
def test_the_whole_front_of_a_knapsack_is_found(algorithm):
    values, weights = np.random.default_rng(1).integers(1, 99, (2, 2, 8))
    genomes = all_genomes(8)
    totals = genomes @ values.T
    expected = totals[slow_ranks(totals, (genomes @ weights.T - 220).max(1)) == 0]
    results = jaxga.run(algorithm, problems.knapsack(values, weights, [220, 220]), generations=3000)
    assert len(expected) > 1
    assert results.front_fitness[0].values.tolist() == sorted(expected.tolist(), reverse=True)


@pytest.mark.thorough
def test_ask_and_tell_take_several_objectives():
    ga = jaxga.NSGA2(6)
    state = ga.init(0, spaces.Integers(0, 5, 3), objectives=2)
    values = np.transpose(trade(np.asarray(ga.ask(state)).T))
    state, info = ga.tell(0, state, values, minimise=[False, True])
    assert info.best_fitness.tolist() == [values[:, 0].max(), values[:, 1].min()]
    assert sorted(ga.survivors(state)[1].values.tolist()) == sorted(values.tolist())


@pytest.mark.parametrize(
    "algorithm",
    [
        jaxga.SGA(),
        jaxga.GA(),
        jaxga.MuPlusLambda(),
        jaxga.PBIL(),
        jaxga.GOMEA(),
        jaxga.DE(),
        jaxga.CMAES(),
    ],
)
def test_an_algorithm_for_one_objective_says_what_to_use(algorithm):
    problem = problems.zdt(1) if isinstance(algorithm, jaxga.DE | jaxga.CMAES) else problems.lotz(5)
    with pytest.raises(jaxga.InputError, match=r"[Uu]se jaxga\.NSGA2"):
        jaxga.run(algorithm, problem, generations=1)


def test_the_reverse_says_what_to_use():
    with pytest.raises(jaxga.InputError, match=r"use jaxga\.GA"):
        jaxga.run(jaxga.NSGA3(), problems.onemax(5), generations=1)
    with pytest.raises(jaxga.InputError, match="target and keep_best are for one"):
        jaxga.run(jaxga.NSGA2(), problems.lotz(5), target=3)
    for call in (
        analysis.plot_curves,
        analysis.best_trial,
        lambda r: analysis.evaluations_to(r, 1),
    ):
        with pytest.raises(jaxga.InputError, match="plot_front"):
            call(traded())


@pytest.mark.thorough
@pytest.mark.parametrize("objectives", [2, 3])
def test_sorting_works_under_vmap(objectives):
    values = np.random.default_rng(0).integers(0, 5, (3, 20, objectives), np.int32)
    np.testing.assert_array_equal(
        jax.vmap(pareto.ranks)(values), [slow_ranks(v, 0) for v in values]
    )
