"""Crossover: each pair of packed parents makes two complementary children."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _bits
from jaxga._base.checks import InputError
from jaxga._bits import random
from jaxga._core.batching import trial_by_trial
from jaxga._core.node import Node, Rate, rate, static


class Crossover(Node):
    """The base of the crossover operators, which differ only in the loci that a pair swaps."""

    def _swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        """uint32[pairs, words]: the loci to swap. Padding bits may hold anything."""
        raise NotImplementedError


class UniformCrossover(Crossover):
    """With the given `probability`, a pair swaps each locus on the toss of a fair coin."""

    probability: Rate = rate(default=1.0)

    def _swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return random.words(stream, (pairs, _bits.words_for(length)))


class BiasedUniformCrossover(Crossover):
    """With the given `probability`, a pair swaps each locus with probability `swap_rate`."""

    swap_rate: Rate = rate(default=0.2)
    probability: Rate = rate(default=1.0)

    def _swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _bits.bernoulli(stream, self.swap_rate, pairs, length)


class KPointCrossover(Crossover):
    """With the given `probability`, a pair swaps alternate stretches between distinct cuts.

    A genome too short for that many `points` is cut between all of its loci.
    """

    points: int = static(default=3)
    probability: Rate = rate(default=1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole("points", 1, 1024)

    def _swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _between_cuts(stream, pairs, length, self.points)


class OnePointCrossover(Crossover):
    """With the given `probability`, a pair swaps all loci after one cut."""

    probability: Rate = rate(default=1.0)

    def _swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _between_cuts(stream, pairs, length, 1)


class TwoPointCrossover(Crossover):
    """With the given `probability`, a pair swaps the loci between two distinct cuts."""

    probability: Rate = rate(default=1.0)

    def _swaps(self, stream: random.Stream, pairs: int, length: int) -> Array:
        return _between_cuts(stream, pairs, length, 2)


def _between_cuts(stream: random.Stream, pairs: int, length: int, points: int) -> Array:
    words, points = _bits.words_for(length), min(points, length - 1)
    swaps = jnp.zeros((pairs, words), jnp.uint32)
    if points == 0:
        return swaps

    # Floyd's sampling: draw from a range that grows by one, and on a repeat take its new end.
    def add_cut(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cuts, swaps = state
        end = (length - points + turn).astype(jnp.int32)
        cut = 1 + random.integers(stream, (pairs,), end, turn)
        cut = jnp.where((cuts == cut[None]).any(0), end, cut)
        return cuts.at[turn].set(cut), swaps ^ ~_bits.prefix(cut, words)

    cuts = jnp.zeros((points, pairs), jnp.int32)
    return lax.fori_loop(jnp.int32(0), jnp.int32(points), add_cut, (cuts, swaps))[1]


def cross(
    crossover: Crossover | Callable[..., Any] | None,
    stream: random.Stream,
    parents: Array,
    length: int,
) -> Array:
    """Mate the first half of uint32[n, words] with the second. An odd last parent is copied."""
    pairs, parents = len(parents) // 2, _bits.stored(parents)
    if crossover is None or pairs == 0:
        return parents
    first, second, odd = parents[:pairs], parents[pairs : 2 * pairs], parents[2 * pairs :]
    if isinstance(crossover, Crossover):
        swap_stream, mating_stream = random.split(stream, 2)
        mating = random.uniform(mating_stream, (pairs, 1)) < vars(crossover)["probability"]
        swaps = jnp.where(mating, crossover._swaps(swap_stream, pairs, length), np.uint32(0))
        change = (first ^ second) & swaps
        children = [first ^ change, second ^ change]
    else:
        children = _cross_booleans(crossover, stream, first, second, length)
    return _bits.stored(jnp.concatenate([*children, odd]))


def _cross_booleans(
    function: Callable[..., Any], stream: random.Stream, first: Array, second: Array, length: int
) -> list[Array]:
    def mate(key: Array, *parents: Array) -> list[Array]:
        children = function(random.typed(key), *(_bits.unpack(p, length) for p in parents))
        if not isinstance(children, tuple | list) or len(children) != 2:
            raise InputError("crossover must return a pair of genomes: (child, other_child).")
        return [packed_result("crossover", child, length) for child in children]

    return trial_by_trial(jax.vmap(mate))(random.keys(stream, (len(first),)), first, second)


def packed_result(operator: str, genome: Any, length: int) -> Array:
    """Check and pack a genome that a user's operator returned."""
    genome = jnp.asarray(genome)
    if genome.shape != (length,) or genome.dtype != bool:
        raise InputError(
            f"{operator} must return genomes as bool[{length}], "
            f"not {genome.dtype}{list(genome.shape)}."
        )
    return _bits.pack(genome)
