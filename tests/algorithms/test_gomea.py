import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import slow
from scipy.cluster import hierarchy
from scipy.spatial.distance import squareform
from sklearn.metrics import mutual_info_score

import jaxga
from jaxga import analysis, problems
from jaxga.algorithms import _linkage as linkage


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
