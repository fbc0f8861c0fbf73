import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import ALPHA, assert_distribution, draws
from scipy import stats

from jaxga._kernels import random

pytestmark = pytest.mark.usefixtures("platform")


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


@pytest.mark.parametrize(
    "answer",
    [  # A key, a counter and their words, as its authors publish them with Random123.
        "0 0 0 0 0 0 6627e8d5 e169c58d bc57ac4c 9b00dbd8",
        "a4093822 299f31d0 243f6a88 85a308d3 13198a2e 03707344 d16cfe09 94fdcceb 5001e420 24126ea1",
    ],
)
def test_philox_gives_its_known_answers(answer):
    key, counter, words = np.split(np.uint32([int(word, 16) for word in answer.split()]), [2, 6])
    np.testing.assert_array_equal(jax.jit(random.philox)(key, list(counter)), words)


@pytest.mark.thorough(but_first=True)
def test_quads_of_other_streams_and_draws_share_no_word(platform):
    def words(key):
        return [random.quads(own, (50,), draw) for own in random.split(key, 4) for draw in range(3)]

    assert len(np.unique(jax.jit(words)(random.key_data(0)))) == 4 * 3 * 4 * 50
