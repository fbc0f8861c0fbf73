import math

import numpy as np
import pytest
from cases.fronts import slow_ranks, trade, traded
from helpers import all_genomes

import jaxga
from jaxga import analysis, problems
from jaxga._fitness.encoding import FEASIBLE, Encoding
from jaxga._fitness.layout import Layout
from jaxga._results import fronts

INF, NAN = math.inf, math.nan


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


@pytest.mark.slow(but_first=True)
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


@pytest.mark.parametrize("objectives", [2, 3, 5])
def test_the_fronts_of_many_archives_are_each_ones_own(objectives):
    rng = np.random.default_rng(0)
    values = rng.integers(1, 4, (30, 12, objectives))
    rows = np.zeros((30, 12, 1 + 3 * objectives), "u4")
    rows[..., 0], rows[..., 1::3] = np.where(rng.random((30, 12)) < 0.7, FEASIBLE, 5), values
    rows[7], layout = 0, Layout((Encoding("float32"),) * objectives)
    for own, feasible, places, is_used in zip(
        values, rows[..., 0] == FEASIBLE, *fronts.fronts_of(rows, layout)[1:], strict=True
    ):
        points = own[feasible]
        front = {tuple(p) for p in points if not ((points >= p).all(1) & (points > p).any(1)).any()}
        assert list(map(tuple, own[places[is_used]])) == sorted(front, reverse=True)
