"""Perturbations in which each matrix moves by a few outer products."""

import functools
import math
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common.integers import ceil_div
from jaxga._kernels import prevent_fma, random
from jaxga._tracing.node import static
from jaxga.spaces._around import Around, Leaf
from jaxga.spaces._perturbations import Perturbations, block_numbers, stride_for
from jaxga.spaces._space import Space
from jaxga.typing import PyTree


class Factored(NamedTuple):
    """The array `base` plus a sum of outer products, which is not formed.

    Attributes:
        factors: for each axis, [rank, its size].
        name: that of the leaf of the genome which it came from.
    """

    base: Array
    factors: tuple[Array, ...]
    name: str

    def formed(self) -> Array:
        """The array itself."""
        return self.base + outer(*self.factors).sum(0).reshape(self.base.shape)


def outer(*factors: Array) -> Array:
    """From arrays of [rank, size], their flattened outer products: [rank, all sizes multiplied]."""
    return functools.reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), factors)


def is_matrix(leaf: Leaf) -> bool:
    """Whether it has two axes or more that are longer than 1."""
    return sum(size > 1 for size in leaf.shape) > 1


class LowRank(Perturbations, trusted=True):
    """Mirrored pairs around a centre. Vectors get normal noise, and matrices noise of a low rank.

    That is the sum of `rank` outer products, over the root of `rank`. Each has a vector of random
    signs for each axis. So its entries have the variance 1 and are uncorrelated, which is all that
    an estimate of the gradient needs. Products of normal numbers would have long tails.
    """

    rank: int = static()

    @classmethod
    def of(
        cls, key: random.Key, space: Space, centre: Array, scale: Array, size: int, rank: int
    ) -> Self:
        """`size` genomes of an `Around` that has no bounds."""
        width = sum(map(sum, _sizes(space, rank)))
        noise = random.normal(key, ((size - 1) // 2 * stride_for(size, width) + width,))
        return cls(centre, scale, noise.astype(centre.dtype), size, space, rank)

    @property
    def leaves(self) -> list[Leaf]:
        """The arrays of a genome."""
        return cast(Around, self.space).leaves()

    @property
    def width(self) -> int:
        """The random numbers in one genome."""
        return sum(map(sum, _sizes(self.space, self.rank)))

    def _noise(self, pair: Array) -> list[tuple[Array, ...]]:
        """For each leaf, its factors, or else one array of [1, its size]."""
        start, found = pair * stride_for(self.size, self.width), []
        row = lax.dynamic_slice(self.noise, [start], [self.width], allow_negative_indices=False)
        for leaf, sizes in zip(self.leaves, _sizes(self.space, self.rank), strict=True):
            *parts, row = jnp.split(row, np.cumsum(sizes))
            signs = [jnp.where(own < 0, -1, 1).astype(row.dtype) for own in parts]
            factors = (own.reshape(self.rank, -1) for own in signs)
            found.append(tuple(factors) if is_matrix(leaf) else (parts[0][None],))
        return found

    def _step(self, leaf: Leaf, place: Array) -> Array:
        """What multiplies each number of a leaf's noise. A pair's second goes the other way."""
        size = self.scale[leaf.loci] * (self.rank**-0.5 if is_matrix(leaf) else 1)
        return jnp.where(place & 1 == 0, size, -size)

    def _formed(self, leaf: Leaf, noise: tuple[Array, ...], place: Array) -> Array:
        return self.centre[leaf.loci] + prevent_fma(self._step(leaf, place) * outer(*noise).sum(0))

    def points(self, rows: PyTree) -> Array:
        def point(place: Array) -> Array:
            pairs = zip(self.leaves, self._noise(place >> 1), strict=True)
            return jnp.concatenate([self._formed(leaf, noise, place) for leaf, noise in pairs])

        places = lax.iota(jnp.int32, self.size)[rows]
        return jax.vmap(point)(places.ravel()).reshape(*places.shape, self.space.length)

    def factored(self, place: Array) -> list[Array | Factored]:
        """One genome's arrays. Those matrices that `can_factor` are not formed."""
        found: list[Array | Factored] = []
        for leaf, (first, *others) in zip(self.leaves, self._noise(place >> 1), strict=True):
            if self.can_factor(leaf):
                base, step = self.centre[leaf.loci].reshape(leaf.shape), self._step(leaf, place)[0]
                found.append(Factored(base, (first * step, *others), leaf.name))
            else:
                formed = self._formed(leaf, (first, *others), place)
                found.append(formed.reshape(leaf.shape).astype(leaf.dtype))
        return found

    def can_factor(self, leaf: Leaf) -> bool:
        """Whether it is a matrix with one scale, which the function gets without rounding."""
        scale = cast(Around, self.space).scale[0]
        is_even = len(scale) == 1 or not np.ptp(scale[leaf.loci])
        return is_matrix(leaf) and is_even and leaf.dtype == self.centre.dtype

    def weighted_sum(self, weights: Array) -> Array:
        """float[length]: the sum of each genome's weight times its step, in step sizes."""
        pairs = ceil_div(self.size, 2)
        count = min(pairs, max(16 * block_numbers() // self.width, 1))  # The pairs in a block.
        weights = jnp.pad(weights.astype(self.centre.dtype), (0, -self.size % (2 * count)))
        leads = (weights[::2] - weights[1::2]).reshape(-1, count)
        numbers = jnp.minimum(lax.iota(jnp.int32, leads.size), pairs - 1).reshape(leads.shape)

        def of_leaf(leaf: Leaf, noise: tuple[Array, ...], leads: Array) -> Array:
            *others, last = (own.reshape(-1, own.shape[-1]) for own in noise)
            leads = leads.repeat(self.rank) * self.rank**-0.5 if is_matrix(leaf) else leads
            return jnp.matmul(outer(leads[:, None], *others).T, last).ravel()

        def add(total: Array, block: tuple[Array, Array]) -> tuple[Array, None]:
            each = zip(self.leaves, jax.vmap(self._noise)(block[0]), strict=True)
            return total + jnp.concatenate([of_leaf(*own, block[1]) for own in each]), None

        return lax.scan(add, jnp.zeros_like(self.centre), (numbers, leads))[0]


def _sizes(space: Space, rank: int) -> list[list[int]]:
    """For each leaf, the random numbers for each of its axes, or else for all of it."""
    return [
        [rank * size for size in leaf.shape] if is_matrix(leaf) else [math.prod(leaf.shape)]
        for leaf in cast(Around, space).leaves()
    ]
