"""Comparing ranks: sequences of uint32 arrays, compared word by word, where larger is better."""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._kernels import (
    MAX_ALL_PAIRS,
    by_platform,
    cumulative,
    reduce_sum,
    stable_argsort,
    stored,
)
from jaxga.typing import Values

Rank = Sequence[Array]

_MAX_PAIRED_ON_CPU = 512
"""Up to this many genomes, comparing all pairs both compiles and runs faster than a sort."""


def beats(first: Rank | Values, second: Rank | Values) -> Array:
    """Whether `first` is strictly better than `second`."""
    ahead = first[-1] > second[-1]
    for word in reversed(range(len(first) - 1)):
        ahead = (first[word] > second[word]) | ((first[word] == second[word]) & ahead)
    return cast(Array, ahead)


def highest(*ranks: Rank, counting: Sequence[Array] = ()) -> list[list[Array]]:
    """The best of each of several ranks, and then how many of each of `counting` are true.

    All have one length, and take one pass together.
    """
    ends = np.cumsum([len(rank) for rank in ranks])
    parts = [slice(end - len(rank), end) for end, rank in zip(ends, ranks, strict=True)]
    rest = slice(ends[-1], None)

    def combine(first: Rank, second: Rank) -> tuple[Array, ...]:
        better = []
        for part in parts:
            ahead = beats(first[part], second[part])
            better += [
                jnp.where(ahead, a, b) for a, b in zip(first[part], second[part], strict=True)
            ]
        return (*better, *map(lax.add, first[rest], second[rest]))

    words = (*(word for rank in ranks for word in rank), *(c.astype(jnp.uint32) for c in counting))
    found = lax.reduce(words, (np.uint32(0),) * len(words), combine, (0,))
    return [*(list(found[part]) for part in parts), [c.astype(jnp.int32) for c in found[rest]]]


def best_of(rank: Rank) -> tuple[list[Array], Array]:
    """The best rank, and the first genome that has it."""
    *best, place = highest([*rank, ~lax.iota(jnp.uint32, len(rank[0]))])[0]
    return best, (~place).astype(jnp.int32)


def best_first(rank: Rank, count: int) -> Array:
    """int32[count]: the best genomes in order, with ties in their old order."""
    if count == 1:
        return best_of(rank)[1][None]
    return stable_argsort(*(~word for word in rank))[:count]


def rank_sums(rank: Rank) -> Array:
    """int32[n]: twice each genome's place from 0 (the worst), with ties sharing their mean."""
    if len(rank[0]) > MAX_ALL_PAIRS:
        return _sums_by_sorting(rank)
    cpu = _sums_by_pairs if len(rank[0]) <= _MAX_PAIRED_ON_CPU else _sums_by_sorting
    return by_platform(rank, cpu=cpu, accelerator=_sums_by_pairs)


def _sums_by_pairs(rank: Rank) -> Array:
    rank = stored(rank)
    own, other = [word[:, None] for word in rank], [word[None] for word in rank]
    points = 1 + beats(own, other).astype(jnp.int32) - beats(other, own).astype(jnp.int32)
    return reduce_sum(points) - 1


def _sums_by_sorting(rank: Rank) -> Array:
    n = len(rank[0])
    places = lax.iota(jnp.int32, n)
    *ordered, order = lax.sort((*rank, places), num_keys=len(rank))
    rises = beats([word[1:] for word in ordered], [word[:-1] for word in ordered])
    first = cumulative(lax.max, 0, jnp.where(jnp.pad(rises, (1, 0)), places, 0))
    last = cumulative(lax.min, n, jnp.where(jnp.pad(rises, (0, 1)), places, n - 1)[::-1])[::-1]
    return jnp.zeros(n, jnp.int32).at[order].set(first + last, unique_indices=True)
