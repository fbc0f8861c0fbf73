import numpy as np
import optax
import pytest
from helpers import random_bits
from scipy import stats

import jaxga
from jaxga import problems


def test_edas_follow_their_formulas():
    genomes, fitness = random_bits(8, 40), np.array([3, 1, 4, 1, 5, 9, 2, 6])

    def learnt(algorithm):
        return algorithm.tell(0, algorithm.init(0, 40, genomes), fitness)[0].memory["probabilities"]

    selected = genomes[fitness >= 4].mean(0)
    np.testing.assert_allclose(learnt(jaxga.PBIL(8, 0.2, 0.5)), 0.4 + 0.2 * selected, rtol=1e-6)
    np.testing.assert_allclose(
        learnt(jaxga.PBIL(8, 1, 0.5)), selected.clip(1 / 40, 39 / 40), rtol=1e-6
    )
    gradient = (2 * (stats.rankdata(fitness) - 1) / 7 - 1) @ (genomes - 0.5) / 8
    np.testing.assert_allclose(learnt(jaxga.NaturalGradientEDA(8)), 0.5 + gradient, rtol=1e-6)
    by_optax = jaxga.NaturalGradientEDA(8, optax.sgd(0.5), learning_rate=0.5)
    np.testing.assert_allclose(learnt(by_optax), 0.5 + gradient / 4, rtol=1e-6)


ONEMAX = problems.onemax(300)


@pytest.mark.usefixtures("lenient")
def test_a_line_search_is_refused_at_the_start():
    with pytest.raises(jaxga.InputError, match="line search"):
        jaxga.run(jaxga.NaturalGradientEDA(8, optax.lbfgs()), ONEMAX, generations=1)
