import jax
import numpy as np
import pytest
from cases.masks import MASKS, by_rate
from helpers import assert_distribution, codes, draws, random_bits

import jaxga
from jaxga import _kernels, operators
from jaxga.spaces import Bits, Packed

pytestmark = pytest.mark.usefixtures("platform")


def mutate(operator, key, words, length, rate, clamped):
    return operators.mutate(key, Packed(words, Bits(length)), rate, operator, clamped=clamped).words


class Flip(jaxga.Mutation):
    factor: float = 2.0

    def mutate(self, key, genome, rate):
        return genome ^ jax.random.bernoulli(key, self.factor * rate, genome.shape)


MUTATIONS = [
    (Flip(), 0.1, by_rate(0.2)),
    (jaxga.ResetMutation(), 0.4, by_rate(0.2)),
    (jaxga.BitFlipMutation(), 0.02, by_rate(0.02)),
    (jaxga.BitFlipMutation(), None, by_rate(1 / 5)),
    (jaxga.SingleFlipMutation(), None, (MASKS.sum(1) == 1) / 5),
    (lambda key, genome, rate: genome ^ jax.random.bernoulli(key, rate, (5,)), 0.3, by_rate(0.3)),
]


@pytest.mark.thorough(but_first=True)
@pytest.mark.parametrize(("mutation", "rate", "probabilities"), MUTATIONS)
def test_mutation_contract(mutation, rate, probabilities):
    """Flips have the exact distribution, and spare clamped loci and padding."""
    genomes, clamped = _kernels.pack(random_bits(2, 5)), np.array([0, 1, 0, 0, 1], bool)

    def both(stream):
        masks = (None, clamped)
        return [genomes ^ mutate(mutation, stream, genomes, 5, rate, mask) for mask in masks]

    free, held = (_kernels.unpack(flips, 32) for flips in draws(both, 20_000))
    assert not free[..., 5:].any()
    assert_distribution(
        codes(free[..., :5]) @ [32, 1], np.outer(probabilities, probabilities).ravel()
    )
    np.testing.assert_array_equal(held[..., :5], free[..., :5] & ~clamped)
