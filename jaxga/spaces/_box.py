"""A space of reals, or a dict of them, as one box of coordinates."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga.spaces import Packed, Reals, Space


class Box:
    """Converts between genomes and float[n, length] points.

    Attributes:
        low: the lower bounds, [1, length].
        high: the upper bounds.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._parts = space, [(cast(Reals, p), words) for _, p, words in space.parts()]
        self.low, self.high = (
            np.hstack([part.ends[end] for part, _ in self._parts]) for end in (0, 1)
        )

    def points(self, genomes: Packed) -> Array:
        """The coordinates of genomes."""
        return jnp.hstack(
            [
                p.coordinates(genomes.words[:, words]).astype(self.low.dtype)
                for p, words in self._parts
            ]
        )

    def genomes(self, points: Array) -> Packed:
        """The genomes at these coordinates, or at the nearest bounds."""
        columns = jnp.split(points, np.cumsum([part.length for part, _ in self._parts])[:-1], 1)
        words = [
            part.at(own.astype(part.dtype))
            for (part, _), own in zip(self._parts, columns, strict=True)
        ]
        return Packed(jnp.hstack(words), self._space)
