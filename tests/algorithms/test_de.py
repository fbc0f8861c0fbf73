import itertools

import numpy as np
from helpers import assert_distribution, draws

import jaxga
from jaxga import spaces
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
