"""A space of reals, or a dict of them, as one box of coordinates."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga.spaces._numbers import Reals
from jaxga.spaces._space import Packed, Space


class Box:
    """Converts between the genomes of reals, or of a dict of reals, and float[n, length] points.

    A point holds the coordinates that are searched: logarithms, where a space has `log=True`.

    Attributes:
        low: the lower bounds, [1, length].
        high: the upper bounds.
        width: the range by which steps are measured.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._parts = space, [(cast(Reals, p), words) for _, p, words in space.parts()]
        each = [
            [np.broadcast_to(end, (1, part.length)) for end in part.ends_near(np.zeros(0))]  # type: ignore[arg-type]
            for part, _ in self._parts
        ]
        self.low, self.high, self.width = map(np.hstack, zip(*each, strict=True))

    @property
    def is_bounded(self) -> np.ndarray:
        """bool[1, length]: false for the loci of `Around`."""
        return self.width == self.high - self.low

    def start(self, key: random.Key) -> Array:
        """float[length]: a point to start a search from. Within bounds it is random."""
        starts = [getattr(part, "start", np.zeros(part.length)) for part, _ in self._parts]
        given = np.concatenate(starts).astype(self.low.dtype)
        return jnp.where(self.is_bounded[0], self.points(self._space.sample(key, 1))[0], given)

    def points(self, genomes: Packed) -> Array:
        """The coordinates of genomes."""
        columns = []
        for part, words in self._parts:
            own = jnp.asarray(genomes.words[:, words])
            columns.append(part.coordinates(own, near=own).astype(self.low.dtype))
        return jnp.hstack(columns)

    def genomes(self, points: Array) -> Packed:
        """The genomes at these coordinates, or at the nearest bounds."""
        columns = jnp.split(points, np.cumsum([part.length for part, _ in self._parts])[:-1], 1)
        words = [
            part.at(own.astype(part.dtype))
            for (part, _), own in zip(self._parts, columns, strict=True)
        ]
        return Packed(jnp.hstack(words), self._space)
