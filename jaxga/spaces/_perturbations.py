"""A population of reals that is never held whole: a centre, and the noise around it."""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._common.integers import ceil_div
from jaxga._kernels import current_platform, prevent_fma, random
from jaxga._tracing.compiling import jit
from jaxga._tracing.node import Node, static
from jaxga.spaces._box import Box
from jaxga.spaces._space import Packed, Space
from jaxga.typing import Genomes, PyTree

_MAX_SPARE_NOISE = 2**18
_BLOCK_NUMBERS = {"cpu": 2**17}  # So many fit a core's cache.
_ACCELERATOR_BLOCK_NUMBERS = 2**26


class Perturbations(Node, trusted=True):
    """Mirrored pairs of normal samples around a centre. `breed` may return this for its genomes.

    Index it by rows to get those genomes, `Packed`. A JAX fitness function then gets a block of
    rows at a time, so memory does not grow with the population.

    Each pair's noise is a stretch of one row of random numbers. If independent pairs would need
    more than 2**18 of those, the stretches overlap, each shifted against the last. Every genome is
    still exactly normal, and at each locus the pairs are still independent.

    Attributes:
        centre: float[length], in the coordinates of `Box`.
        scale: the standard deviation at each locus.
    """

    centre: Array
    scale: Array
    noise: Array
    size: int = static()
    space: Space = static()

    @classmethod
    def draw(cls, key: random.Key, space: Space, centre: Array, scale: Array, size: int) -> Self:
        """`size` genomes. Any that would lie beyond a bound is moved to it."""
        count = (size - 1) // 2 * stride_for(size, space.length) + space.length
        return cls(centre, scale, random.normal(key, (count,)).astype(centre.dtype), size, space)

    @property
    def words(self) -> Array:
        """All the genomes' words."""
        return _all_words(self)

    @property
    def genomes(self) -> Genomes:
        """All the genomes, in your own types."""
        return Packed(self.words, self.space).genomes

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, rows: PyTree) -> Packed:
        points = self.points(rows)
        words = Box(self.space).genomes(points.reshape(-1, self.space.length)).words
        return Packed(words.reshape(*points.shape[:-1], -1), self.space)

    def points(self, rows: PyTree) -> Array:
        """float[..., length]: the samples at an index, as they were drawn, even beyond a bound."""
        length, stride = self.space.length, stride_for(self.size, self.space.length)

        def point(place: Array) -> Array:
            start = (place >> 1) * stride
            noise = lax.dynamic_slice(self.noise, [start], [length], allow_negative_indices=False)
            step = prevent_fma(self.scale * noise)  # So a genome is the same wherever it is made.
            return self.centre + jnp.where(place & 1 == 0, step, -step)

        if current_platform() != "cpu" and stride == length:  # A TPU would loop over the slices.
            steps = prevent_fma(self.scale[None] * self.noise.reshape(-1, length))
            steps = jnp.stack([steps, -steps], 1).reshape(-1, length)[: self.size]
            return (self.centre[None] + steps)[rows]
        places = lax.iota(jnp.int32, self.size)[rows]
        return jax.vmap(point)(places.ravel()).reshape(*places.shape, length)


@jit
def _all_words(population: Perturbations) -> Array:
    return population[:].words


def stride_for(size: int, length: int) -> int:
    """How far apart the pairs' stretches of noise begin, if each is so long."""
    return min(length, max(_MAX_SPARE_NOISE // ceil_div(size, 2), 1))


def block_numbers() -> int:
    """How many numbers are quick to work on at once."""
    return _BLOCK_NUMBERS.get(current_platform(), _ACCELERATOR_BLOCK_NUMBERS)


def blocks_of(population: Packed | Perturbations, count: int | None = None) -> Array:
    """int32[blocks, size]: the rows of a population. The last row fills out the last block.

    By default the blocks are equal, and quick to work on.
    """
    n, numbers = len(population), block_numbers()
    if count is None:
        most = min(max(numbers // population.space.words, 1), n)
        size = next(size for size in range(most, 0, -1) if n % size == 0)
    else:
        size = ceil_div(n, count)
    return jnp.minimum(lax.iota(jnp.int32, ceil_div(n, size) * size), n - 1).reshape(-1, size)
