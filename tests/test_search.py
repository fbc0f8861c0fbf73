"""What is particular to DE, CMA-ES, islands and GOMEA."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow
from helpers import assert_distribution, draws
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from sklearn.metrics import mutual_info_score

import jaxga
from jaxga import analysis, problems, spaces
from jaxga.algorithms import _linkage as linkage
from jaxga.algorithms import de


def test_de_draws_three_other_genomes_evenly():
    others = np.stack(draws(lambda stream: de._distinct_partners(stream, 5), 10_000), -1)[:, 2]
    allowed = [len({2, *three}) == 4 for three in itertools.product(range(5), repeat=3)]
    assert_distribution(others @ [25, 5, 1], np.array(allowed) / sum(allowed))


def test_classic_de_adds_a_weighted_difference_to_a_third_genome():
    ga, start = jaxga.DE(4, 0.5, 1.0, "rand"), np.array([[0.0], [1], [10], [100]])
    children = ga.tell(0, ga.init(0, spaces.Reals(-999, 999, 1), start), np.zeros(4))[0].genomes
    for row, child in enumerate(children):
        assert child[0] in [
            a + (b - c) / 2 for a, b, c in itertools.permutations(np.delete(start, row))
        ]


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


def test_distances_and_the_tree_match_their_definitions():
    rng = np.random.default_rng(0)
    marks = rng.random((300, 12)) @ rng.normal(size=(12, 12)) > 0.2
    found = np.asarray(linkage.distances(jnp.pad(marks, ((0, 5), (0, 0))), jnp.int32(300)))
    for i, j in itertools.combinations(range(12), 2):
        joint = mutual_info_score(*[2 * marks[:, i] + marks[:, j]] * 2)
        assert found[i, j] == pytest.approx(
            1 - mutual_info_score(marks[:, i], marks[:, j]) / joint, abs=1e-4
        )
    for _ in range(10):
        condensed = rng.uniform(0.1, 1, 66).astype(np.float32)
        tree = jax.device_get(jax.jit(linkage.average_linkage)(squareform(condensed)))
        ours = {
            frozenset(np.argsort(tree.position)[a : a + n].tolist())
            for a, n in zip(tree.start, tree.size, strict=True)
            if n
        }
        nodes = hierarchy.to_tree(hierarchy.average(condensed), rd=True)[1]
        assert ours == {frozenset(node.pre_order()) for node in nodes[:-1]}


@pytest.mark.thorough
def test_gomea_counts_real_calls_and_learns_shuffled_traps():
    order, calls = np.random.default_rng(0).permutation(40), []

    def fitness(genome):
        calls.append(genome.tobytes())
        return slow.trap(genome[order], 5)

    results = jaxga.run(
        jaxga.GOMEA(),
        problems.from_host(fitness, 40),
        target=40,
        max_evaluations=30_000,
        record=["linkage"],
        record_every=500,
    )
    assert (results.stop_reason.item(), results.evaluations.item()) == ("target", len(calls))
    learnt = analysis.plot_linkage(results, order=order).images[0].get_array()
    together = np.arange(40)[:, None] // 5 == np.arange(40) // 5
    assert learnt[together].mean() > 5 * learnt[~together].mean()


@pytest.mark.thorough
def test_gomea_never_evaluates_a_change_that_changes_nothing():
    ga, problem = jaxga.GOMEA(), problems.trap(12)

    def step(state, key):
        state, _ = ga.step(key, state, problem)
        climb = state.memory["climb"]
        return state, (climb.level, (climb.genome == state.population[0]).all())

    _, (levels, same) = jax.lax.scan(step, ga.init(0, problem), jnp.arange(3000))
    assert (levels > 0).any()
    assert not same[levels != -2].any()  # A new random genome may happen to be the last one.


@pytest.mark.thorough
def test_islands_take_an_algorithm_with_loops_of_its_own():
    islands = jaxga.Islands(jaxga.GOMEA(), 2)
    assert jaxga.run(islands, problems.trap(10, 5), generations=2000).best_genome_fitness == 10
