import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases.masks import MASKS, by_rate
from helpers import assert_distribution, codes, draws, random_bits

import jaxga
from jaxga import _kernels, operators
from jaxga.spaces import Bits, Packed

pytestmark = pytest.mark.usefixtures("platform")


def cross(operator, key, words, length):
    return operators.crossover(key, Packed(words, Bits(length)), operator).words


def by_cuts(points):
    valid = ~MASKS[:, 0] & (np.diff(MASKS).sum(1) == points)
    return valid / valid.sum()


def half_the_time(probabilities):
    return (probabilities + by_rate(0)) / 2


def swap_first(key, a, b):
    swap = (jnp.arange(len(a)) == 0) & jax.random.bernoulli(key)
    return jnp.where(swap, b, a), jnp.where(swap, a, b)


class SwapFirst(jaxga.Crossover):
    def cross(self, key, first, second):
        return swap_first(key, first, second)


CROSSOVERS = [
    (SwapFirst(), half_the_time(codes(MASKS) == 16)),
    (jaxga.UniformCrossover(), by_rate(0.5)),
    (jaxga.UniformCrossover(0.5), half_the_time(by_rate(0.5))),
    (jaxga.BiasedUniformCrossover(0.2), by_rate(0.2)),
    (jaxga.OnePointCrossover(0.5), half_the_time(by_cuts(1))),
    (jaxga.TwoPointCrossover(), by_cuts(2)),
    (jaxga.KPointCrossover(3), by_cuts(3)),
    (jaxga.KPointCrossover(9), by_cuts(4)),
    (None, by_rate(0)),
    (swap_first, half_the_time(codes(MASKS) == 16)),
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("crossover", "probabilities"), CROSSOVERS)
def test_crossover_contract(crossover, probabilities):
    """Swaps have the exact distribution, each pair keeps its alleles, and padding stays clear."""
    opposite = _kernels.pack(np.repeat([[False], [False], [True], [True]], 5, 1))
    parents = random_bits(5, 33)

    def both(stream):
        return cross(crossover, stream, opposite, 5), cross(
            crossover, stream, _kernels.pack(parents), 33
        )

    swaps, children = draws(both, 10_000)
    swaps, children = codes(_kernels.unpack(swaps, 5)), _kernels.unpack(children, 64).astype(int)
    assert_distribution(swaps[:, :2] @ [32, 1], np.outer(probabilities, probabilities).ravel())
    assert not children[..., 33:].any()
    assert (children[:, :2, :33] + children[:, 2:4, :33] == parents[:2] * 1 + parents[2:4]).all()
    assert (children[:, 4, :33] == parents[4]).all()


def test_whether_a_pair_mates_says_nothing_of_what_it_swaps():
    parents = _kernels.pack(np.repeat([[False], [True]], 32, 1))
    children = draws(lambda s: cross(jaxga.UniformCrossover(0.5), s, parents, 32)[0], 2000)
    for locus in _kernels.unpack(children, 32).T:
        assert_distribution(locus.astype(int), [0.75, 0.25])


def test_cuts_fall_evenly_across_words():
    parents = _kernels.pack(np.repeat([[False], [True]], 70, 1))
    children = draws(lambda s: cross(jaxga.OnePointCrossover(), s, parents, 70)[0], 10_000)
    assert_distribution(_kernels.unpack(children, 70).sum(1), [0] + [1 / 69] * 69)
