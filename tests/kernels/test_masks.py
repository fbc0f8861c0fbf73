import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ALPHA, all_genomes, assert_distribution, codes, draws
from scipy import stats

from jaxga import _kernels
from jaxga._kernels import random

pytestmark = pytest.mark.usefixtures("platform")


@pytest.fixture(scope="module")
def masks():
    keys = random.fold_in(random.key_data(0), np.arange(400))
    draw = jax.jit(
        jax.vmap(lambda k, rate: _kernels.bernoulli(random.Stream(k), rate, 400, 70), (0, None))
    )
    return lambda rate: _kernels.unpack(np.asarray(draw(keys, rate)), 96)


@pytest.mark.parametrize(
    "rate", [0.0, 1e-4, 0.003, 0.0039, 2**-8, 0.031, 1 / 32, 0.3, 0.4999, 0.5, 0.999, 1.0]
)
def test_masks_are_bernoulli(masks, rate):
    bits = masks(rate)
    assert not bits[..., 70:].any()
    bits = bits[..., :70]
    assert_distribution(bits.astype(int), [1 - rate, rate])
    assert_distribution(bits.sum(2), stats.binom.pmf(np.arange(71), 70, rate))
    ones = all_genomes(5).sum(1)
    assert_distribution(codes(bits.reshape(-1, 5)), rate**ones * (1 - rate) ** (5 - ones))
    if 0 < rate < 0.9:  # No row or locus is favoured, at the ends of segments or anywhere.
        assert stats.chisquare(bits.sum((0, 1))).pvalue > ALPHA
        assert stats.chisquare(bits.sum((0, 2)).reshape(40, 10).sum(1)).pvalue > ALPHA


def test_the_first_and_last_bits_of_a_segment_flip_like_any_other():
    words = draws(
        lambda s: _kernels.bernoulli(s, 0.03, 1025, 32)[np.array([0, 1023, 1024]), 0], 2000
    )
    for ends in _kernels.unpack(words, 96)[:, [0, 63, 64, 95]].T:
        assert_distribution(ends.astype(int), [0.97, 0.03])


@pytest.mark.slow
def test_a_rate_of_one_in_a_billion():
    def flips(key):
        return _kernels.count_rows(_kernels.bernoulli(random.Stream(key), 1e-9, 8, 2**20)).sum()

    keys = random.fold_in(random.key_data(0), np.arange(6000))
    count = int(jax.jit(lambda keys: jax.lax.map(flips, keys))(keys).sum())
    assert stats.binomtest(count, 6000 * 2**23, 1e-9).pvalue > ALPHA


@pytest.mark.parametrize(("rate", "length"), [(0, 4), (1 / 64, 64), (0.01, 500), (2**-16, 2**16)])
def test_geometric_places_are_those_of_bernoulli_bits(rate, length):
    places = draws(lambda s: _kernels.geometric_places(s, rate, 100, length), 400)
    is_set = places < length
    assert (np.diff(places) > 0).all() and places.min() >= 0
    counts = np.arange(places.shape[-1] + 1)
    assert stats.binom.sf(counts[-1], length, rate) < 1e-12
    assert_distribution(is_set.sum(-1), stats.binom.pmf(counts, length, rate))
    if rate:  # No locus is favoured, by its high digits or its low ones.
        assert_distribution(places[is_set] * 4 // length, [1 / 4] * 4)
        assert_distribution(places[is_set] % 4, [1 / 4] * 4)
        assert (places == 0).any() or length > 500


@pytest.mark.parametrize(("rate", "length"), [(1 / 56, 56), (0.3, 1000), (1e-6, 2**16 + 1)])
def test_geometric_places_leave_short_or_dense_rows_to_a_mask(rate, length):
    assert _kernels.geometric_places(random.stream_of(0), rate, 1, length) is None


def test_each_column_has_its_own_rate():
    rates = np.array([0, 1, 0.5, 0.01, 0.3, 0.99] * 6, np.float32)
    bits = _kernels.unpack(
        draws(lambda s: _kernels.bernoulli_columns(s, jnp.asarray(rates), 100), 300), 64
    )
    assert not bits[..., 36:].any()
    for column, rate in enumerate(rates.tolist()):
        assert_distribution(bits[..., column].astype(int), [1 - rate, rate])
