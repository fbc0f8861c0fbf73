import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ALPHA, all_genomes, assert_distribution, codes, draws, random_bits
from scipy import stats

from jaxga import _kernels
from jaxga._kernels import random

pytestmark = pytest.mark.usefixtures("platform")

SHAPES = [(1, 1), (2, 31), (3, 32), (33, 33), (70, 65), (200, 100), (251, 33), (600, 40)]


@pytest.mark.parametrize(("n", "length"), SHAPES)
def test_layout_and_counts(n, length):
    bits = random_bits(n, length)
    bits[:, 0] = True  # A full column would overflow a counter that is too narrow.
    weights = np.random.default_rng(1).integers(0, 2**20, n).astype(np.uint32)

    @jax.jit
    def everything(bits):
        words = _kernels.pack(bits)
        columns = _kernels.columns_at(_kernels.transpose(words), jnp.arange(32 * words.shape[1]))
        striped = _kernels.unpack(columns[..., None], 32).swapaxes(1, 2)
        return (
            words,
            _kernels.unpack(words, length),
            _kernels.unstripe(striped, n),
            _kernels.count_rows(words),
            _kernels.count_columns(words).T.ravel(),
            _kernels.count_ones(words, length),
            _kernels.weigh_columns(words, jnp.asarray(weights)).T.ravel(),
        )

    words, unpacked, columns, rows, ones, in_order, weighed = jax.device_get(everything(bits))
    np.testing.assert_array_equal(in_order, bits.sum(0))
    padded = np.pad(bits, ((0, 0), (0, -length % 32)))
    np.testing.assert_array_equal(words, np.packbits(padded, 1, "little").view("<u4"))
    np.testing.assert_array_equal(unpacked, bits)
    np.testing.assert_array_equal(_kernels.unpack(words, length), bits)
    np.testing.assert_array_equal(columns, padded.T)
    np.testing.assert_array_equal(rows, bits.sum(1))
    np.testing.assert_array_equal(ones, padded.sum(0))
    np.testing.assert_array_equal(weighed, weights.astype(int) @ padded)


def test_prefix():
    counts = np.arange(97)
    bits = _kernels.unpack(np.asarray(_kernels.prefix(counts, 3)), 96)
    np.testing.assert_array_equal(bits, np.arange(96) < counts[:, None])


def test_words_equal_jax_random_bits():
    key = jax.random.key(2026)
    ours = random.words(random.Stream(random.key_data(key)), (5, 7))
    np.testing.assert_array_equal(ours, jax.random.bits(key, (5, 7), jnp.uint32))
    on_host = random.host_words(np.asarray(random.key_data(key)), (5, 7))
    np.testing.assert_array_equal(ours, (on_host >> 32 ^ on_host).astype(np.uint32))


def test_every_form_of_a_key_agrees():
    for key in (7, np.int64(7), jnp.int32(7), jax.random.key(7), jax.random.PRNGKey(7)):
        assert np.asarray(random.key_data(key)).tolist() == [0, 7]
    assert random.key_data(2**40 + 1).tolist() == [256, 1]
    batch = jax.vmap(random.key_data)(jax.random.split(jax.random.key(0, impl="rbg"), 3))
    assert len(np.unique(batch, axis=0)) == 3


def test_streams_and_draws_never_share_words():
    streams = [random.Stream(random.key_data(0))]
    for stream in streams:
        if len(streams) < 40:
            streams += random.split(stream, 4)
    words = np.ravel([random.words(stream, (2,), draw) for stream in streams for draw in (0, 1)])
    assert len(set(words)) == len(words)


def test_normal_and_integers():
    assert (
        stats.kstest(draws(lambda s: random.normal(s, (100,)), 500).ravel(), "norm").pvalue > ALPHA
    )
    assert_distribution(draws(lambda s: random.integers(s, (100,), 7), 500), [1 / 7] * 7)


@pytest.mark.parametrize("bound", [4, 2000])
def test_shuffle_is_uniform(bound):
    orders = draws(lambda s: random.shuffle(s, jnp.arange(4), bound), 12_000)
    places = {order: i for i, order in enumerate(itertools.permutations(range(4)))}
    assert_distribution([places[tuple(order)] for order in orders], [1 / 24] * 24)


@pytest.mark.parametrize("platform", ["cpu"], indirect=True)
def test_shuffle_draws_again_after_a_tie():
    def both(stream):
        tickets = [random.words(stream, (1024,), draw) >> 10 for draw in (0, 1)]
        return random.shuffle(stream, jnp.arange(1024), 1024), *tickets

    ties = 0
    for order, *attempts in zip(*draws(both, 50), strict=True):
        distinct = [tickets for tickets in attempts if len(set(tickets)) == 1024]
        ties += len(set(attempts[0])) < 1024
        assert not distinct or (order == distinct[0].argsort()).all()
    assert ties


@pytest.fixture(scope="module")
def masks():
    keys = random.fold_in(random.key_data(0), np.arange(400))
    draw = jax.jit(
        jax.vmap(lambda k, rate: _kernels.bernoulli(random.Stream(k), rate, 400, 70), (0, None))
    )
    return lambda rate: _kernels.unpack(np.asarray(draw(keys, rate)), 96)


@pytest.mark.parametrize("rate", [0.0, 1e-4, 0.003, 0.031, 1 / 32, 0.3, 0.5, 0.999, 1.0])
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


@pytest.mark.thorough
def test_a_rate_of_one_in_a_billion():
    def flips(key):
        return _kernels.count_rows(_kernels.bernoulli(random.Stream(key), 1e-9, 8, 2**20)).sum()

    keys = random.fold_in(random.key_data(0), np.arange(6000))
    count = int(jax.jit(lambda keys: jax.lax.map(flips, keys))(keys).sum())
    assert stats.binomtest(count, 6000 * 2**23, 1e-9).pvalue > ALPHA


def test_each_column_has_its_own_rate():
    rates = np.array([0, 1, 0.5, 0.01, 0.3, 0.99] * 6, np.float32)
    bits = _kernels.unpack(
        draws(lambda s: _kernels.bernoulli_columns(s, jnp.asarray(rates), 100), 300), 64
    )
    assert not bits[..., 36:].any()
    for column, rate in enumerate(rates.tolist()):
        assert_distribution(bits[..., column].astype(int), [1 - rate, rate])


@pytest.mark.parametrize("n", [1, 500, 70_000])
def test_exact_sum_ignores_order(n):
    values = np.random.default_rng(0).random(n, np.float32)
    total = _kernels.exact_sum(jnp.asarray(values))
    assert total == _kernels.exact_sum(jnp.asarray(np.sort(values)))
    assert float(total) == pytest.approx(math.fsum(values.tolist()), rel=2e-7)


def test_rounded_stops_a_multiply_add():
    a, b, c = np.random.default_rng(0).normal(size=(3, 1000)).astype(np.float32)
    np.testing.assert_array_equal(
        jax.jit(lambda a, b, c: _kernels.prevent_fma(a * b) + c)(a, b, c), a * b + c
    )


@pytest.mark.parametrize("n", [1, 37, 300])
def test_ascending_is_a_stable_sort(n, platform):
    rng = np.random.default_rng(n)
    keys = rng.integers(-2, 2, n, np.int32), rng.choice(np.uint32([0, 7, 2**32 - 1]), n)
    found = jax.jit(lambda: _kernels.stable_argsort(*map(jnp.asarray, keys)))()
    np.testing.assert_array_equal(found, np.lexsort(keys[::-1]))
