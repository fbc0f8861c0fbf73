"""Packed masks of independent random bits, for any rate from 0 to 1."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._common.integers import ceil_div
from jaxga._kernels import random
from jaxga._kernels.floats import fma_invariant, prevent_fma
from jaxga._kernels.fusion import cumulative, reduce_max, stored
from jaxga._kernels.packing import WORD, pack, prefix, words_for
from jaxga._kernels.platforms import by_platform

_SPARSE_BELOW = 1 / 32
_SEGMENT_WORDS = 1024
_GAPS = 32
_DIGITS = 8
_DARTS = 8
_MAX_PLACE = 2**16
"""A longer gap would not be exact enough in float32."""


def bernoulli(stream: random.Stream, rate: ArrayLike, rows: int, length: int) -> Array:
    """uint32[rows, words]: each of `length` bits in a row is set with probability `rate`."""
    shape = rows, words_for(length)
    mask = by_platform(
        jnp.asarray(rate, jnp.float32),
        cpu=lambda rate: _in_loops(stream, rate, math.prod(shape)).reshape(shape),
        accelerator=lambda rate: _word_by_word(stream, rate, shape),
    )
    return mask & prefix(length, shape[1])[None]


def _word_by_word(stream: random.Stream, rate: Array, shape: tuple[int, int]) -> Array:
    """Make each word from twelve random words, with no loop, so that it is one kernel.

    The rate's first eight binary digits are met as in `_by_digits`. The rest is met by throwing a
    Poisson number of darts at the word: each bit is then hit, independently, with probability
    1 - exp(-mean / 32). The mean is about 1/4 at most, and over 8 darts has a chance below 1e-11.
    """
    inverted = rate > 0.5
    rate = jnp.where(inverted, 1 - rate, rate)
    digits = jnp.floor(rate * 2**_DIGITS)
    rest = (rate - digits / 2**_DIGITS) / (1 - digits / 2**_DIGITS)
    at_least = _poisson_tail(-WORD * jnp.log1p(-rest))

    *fair, high, low, first, second = (w for d in range(3) for w in random.quads(stream, shape, d))
    mask = jnp.zeros(shape, jnp.uint32)
    for place, word in enumerate(fair):
        mask = jnp.where((digits.astype(jnp.uint32) >> place) & 1 == 1, mask | word, mask & word)
    # 64 random bits, so that even a rate of 1e-9 is resolved.
    chance = (high.astype(jnp.float32) + low.astype(jnp.float32) * 2.0**-32) * 2.0**-32
    for dart, limit in enumerate(at_least):
        bit = ((first, second)[dart % 2] >> 5 * (dart // 2)) & 31
        mask |= (chance < limit).astype(jnp.uint32) << bit
    return mask ^ -inverted.astype(jnp.uint32)


def _poisson_tail(mean: Array) -> list[Array]:
    """The chances of at least 1, 2, ... darts. Adding the small terms first keeps them precise."""
    terms = [jnp.exp(-mean)]
    for count in range(1, _DARTS + 1):
        terms.append(prevent_fma(prevent_fma(terms[-1] * mean) * (1 / count)))
    return list(itertools.accumulate(terms[:0:-1]))[::-1]


def _in_loops(stream: random.Stream, rate: Array, size: int) -> Array:
    """Make `size` words with as few random numbers as the rate allows.

    Both methods are loops, and the one not chosen gets a rate of 0 and makes no pass. Unlike
    a conditional, that stays cheap when the rate is batched.
    """
    sparse = rate < _SPARSE_BELOW
    mask = _by_digits(stream, jnp.where(sparse, 0, rate), size)
    return _by_gaps(stream, jnp.where(sparse, rate, 0), mask)


def _by_digits(stream: random.Stream, rate: Array, size: int) -> Array:
    """Build a mask from the binary digits of the rate, the last digit first.

    OR with fair bits turns a probability p into (1 + p) / 2, and AND into p / 2: each puts one
    digit in front. A float32 of 1/32 or more has no digit beyond the 28th.
    """
    digits = (rate * 2.0**28).astype(jnp.uint32)

    def put_digit(place: Array, mask: Array) -> Array:
        fair = random.words(stream, (size,), place)
        return jnp.where((digits >> place) & 1 == 1, mask | fair, mask & fair)

    last = lax.population_count((digits & -digits) - 1)
    start = jnp.full(size, jnp.where(rate >= 1, np.uint32(0xFFFFFFFF), np.uint32(0)))
    return lax.fori_loop(last, jnp.uint32(28), put_digit, start)


@fma_invariant
def _mean_gap(rate: Array) -> Array:
    return -1 / jnp.log1p(-rate)


@fma_invariant
def _waits(stream: random.Stream, count: int, draw: Array) -> Array:
    """Exponential values from 64 random bits each, so that even a rate of 1e-9 is resolved."""
    high, low = (words.astype(jnp.float32) for words in random.pairs(stream, (count,), draw))
    return -jnp.log1p(-(high + (low + 0.5) * 2.0**-32) * 2.0**-32)


def _by_gaps(stream: random.Stream, rate: Array, mask: Array) -> Array:
    """Set bits in an empty mask by jumping geometric gaps from one to the next.

    Short segments advance side by side until all have reached their ends, so no count is
    capped and no position outgrows float32 or int32.
    """
    segment_words = min(_SEGMENT_WORDS, len(mask))
    segments = ceil_div(len(mask), segment_words)
    end = segment_words * WORD
    first_words = stored(jnp.tile(lax.iota(jnp.int32, segments) * segment_words, _GAPS))[:, None]
    mean_gap = _mean_gap(rate)

    def jump(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        draw, reached, mask = state
        waits = _waits(stream, _GAPS * segments, draw) * mean_gap
        gaps = stored(jnp.where(waits < end, waits, end).astype(jnp.int32) + 1)
        places = reached[None] + cumulative(lax.add, 0, gaps.reshape(_GAPS, segments))
        flat = stored(places).reshape(-1, 1)  # In the shape that a scatter takes.
        word = jnp.where(flat < end, first_words + (flat >> 5), len(mask))
        word, bit = stored((word, np.uint32(1) << (flat & 31).astype(jnp.uint32)))
        mask = lax.scatter_add(mask, word, bit, lax.ScatterDimensionNumbers((1,), (), (0,)))
        return draw + 1, jnp.minimum(places[-1], end), mask

    start = jnp.full(segments, jnp.where(rate > 0, -1, end), jnp.int32)
    state = (jnp.uint32(WORD), start, mask)  # `_by_digits` owns the first draws.
    return lax.while_loop(lambda state: reduce_max(state[1] < end), jump, state)[2]


def geometric_places(stream: random.Stream, rate: float, rows: int, length: int) -> Array | None:
    """Where each row's bits are set, if each of `length` is set with probability `rate`.

    Returns:
        int32[rows, count], ascending. Places of `length` or more fill each row up. It has room for
        all its bits but once in 10**12. None if that takes so many places as to save no work.
    """
    # At least k bits are set with a chance below mean**k / k!.
    log_mean, counts = math.log(max(rate * length, 1e-30)), range(1, length // 4 + 1)
    count = next((k for k in counts if k * log_mean - math.lgamma(k + 1) < math.log(1e-12)), None)
    if count is None or length > _MAX_PLACE:
        return None
    waits = _waits(stream, count * rows, jnp.uint32(0)) * _mean_gap(jnp.float32(rate))
    gaps = stored(jnp.where(waits < length, waits, length).astype(jnp.int32) + 1)
    return cumulative(lax.add, 0, gaps.reshape(count, rows)).T - 1


def bernoulli_columns(stream: random.Stream, rates: Array, rows: int) -> Array:
    """uint32[rows, words]: bit c of each row is set with probability `rates[c]`.

    As in `_by_digits`, with a word of digits for 32 columns. Rates are cut to 24 digits.
    """
    digits = (rates * 2.0**24).astype(jnp.uint32)
    planes = pack((digits[None] >> lax.iota(jnp.uint32, 25)[:, None]) & 1 == 1)
    shape = (rows, planes.shape[1])

    def put_digits(pair: Array, mask: Array) -> Array:
        for offset, fair in enumerate(random.pairs(stream, shape, pair)):
            ones = planes[2 * pair + offset][None]
            mask = (mask & fair) | (ones & (mask | fair))
        return mask

    def build(unroll: bool) -> Array:
        return lax.fori_loop(0, 12, put_digits, jnp.zeros(shape, jnp.uint32), unroll=unroll)

    return by_platform(cpu=lambda: build(False), accelerator=lambda: build(True)) | planes[24][None]
