"""Bitstrings, and those with a fixed number of ones."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga import _kernels
from jaxga._common import checks
from jaxga._kernels import random
from jaxga.spaces._space import Space
from jaxga.typing import PyTree, Values


class Booleans(Space):
    """What the two spaces of bool[length] genomes share."""

    dtype = np.dtype(bool)

    def __init__(self, length: int) -> None:
        self.length = checks.whole("length", length, 1, 2**30)
        self.shape, self.words = (self.length,), _kernels.words_for(self.length)

    def encode(self, genomes: PyTree) -> PyTree:
        if not isinstance(genomes, np.ndarray):
            return _kernels.pack(genomes)
        padded = np.pad(genomes, ((0, 0), (0, -self.length % _kernels.WORD)))
        return np.ascontiguousarray(np.packbits(padded, -1, "little")).view("<u4")

    def decode(self, words: Values) -> PyTree:
        return _kernels.unpack(words, self.length)


class Bits(Booleans):
    """bool[length].

    Args:
        length: the number of loci.
        density: the chance that a locus of a random first genome is 1. Lower it for a sparse start.
    """

    def __init__(self, length: int, density: float = 0.5) -> None:
        super().__init__(length)
        self.density = checks.real("density", density, 0, 1)

    def settings(self) -> dict[str, object]:
        return {"length": self.length} | ({} if self.density == 0.5 else {"density": self.density})

    def draw(self, stream: random.Stream, count: int) -> Array:
        if self.density != 0.5:
            return _kernels.bernoulli(stream, self.density, count, self.length)
        return (
            random.words(stream, (count, self.words))
            & _kernels.prefix(self.length, self.words)[None]
        )


class Subsets(Booleans):
    """bool[length] with exactly `size` ones."""

    def __init__(self, length: int, size: int) -> None:
        super().__init__(length)
        self.size = checks.whole("size", size, 0, self.length)
        self.rule = f"a genome must have exactly {self.size} ones"

    def settings(self) -> dict[str, object]:
        return {"length": self.length, "size": self.size}

    def draw(self, stream: random.Stream, count: int) -> Array:
        return _kernels.pack(some_of(stream, jnp.ones((count, self.length), bool), self.size))

    def is_legal(self, words: Values) -> Values:
        if isinstance(words, np.ndarray):
            return np.bitwise_count(words).sum(-1) == self.size
        return _kernels.count_rows(words) == self.size


def some_of(stream: random.Stream, among: Array, count: ArrayLike) -> Array:
    """bool[n, length]: in each row, `count` of the true loci, each choice being equally likely."""
    left = jnp.broadcast_to(jnp.asarray(count, jnp.int32), (len(among),))
    serial, parallel = (functools.partial(way, stream) for way in (_locus_by_locus, _by_tickets))
    return _kernels.by_platform(among, left, cpu=serial, accelerator=parallel, tpu=serial)


def _by_tickets(stream: random.Stream, among: Array, count: Array) -> Array:
    """Take the loci with the lowest 64-bit tickets. A loop would launch kernels for each locus."""
    places = lax.broadcasted_iota(jnp.int32, among.shape, 1)
    order = lax.sort((~among, *random.pairs(stream, among.shape), places), num_keys=3)[-1]
    return lax.sort((order, places < count[:, None]), num_keys=1)[1]


def _locus_by_locus(stream: random.Stream, among: Array, left: Array) -> Array:
    """Knuth's selection sampling: take a locus with the chance wanted / remaining."""
    chances = random.words(stream, among.T.shape)

    def visit(counts: tuple[Array, Array], column: tuple[Array, Array]) -> PyTree:
        (wanted, remaining), (is_open, chance) = counts, column
        place = random.high_word(chance, remaining.astype(jnp.uint32)).astype(jnp.int32)
        taken = is_open & (place < wanted)
        return (wanted - taken.astype(jnp.int32), remaining - is_open.astype(jnp.int32)), taken

    start = left, among.sum(1, dtype=jnp.int32)
    return lax.scan(visit, start, (among.T, chances))[1].T
