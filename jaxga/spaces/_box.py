"""A space of reals, or a dict of them, as one box of coordinates."""

from collections.abc import Iterable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxga._kernels import random
from jaxga.spaces._around import Around
from jaxga.spaces._numbers import Reals
from jaxga.spaces._space import Packed, Space


class Box:
    """Converts between the genomes of reals, or of a dict of reals, and float[n, length] points.

    A point holds the coordinates that are searched: logarithms, where a space has `log=True`.

    Attributes:
        low: the lower bounds, [1, length].
        high: the upper bounds.
        is_bounded: false for the loci of `Around`.
        width: the range by which steps are measured.
    """

    def __init__(self, space: Space) -> None:
        self._space, self._parts = space, [(cast(Reals, p), words) for _, p, words in space.parts()]
        parts = [part for part, _ in self._parts]

        def joined(values: Iterable[ArrayLike]) -> np.ndarray:
            pairs = zip(values, parts, strict=True)
            return np.hstack([np.broadcast_to(own, (1, part.length)) for own, part in pairs])

        self.low, self.high = (joined(part.ends[end] for part in parts) for end in (0, 1))
        self.is_bounded = joined(not isinstance(part, Around) for part in parts)
        spans = joined(part.span if isinstance(part, Around) else 0 for part in parts)
        self.width = np.where(self.is_bounded, self.high - self.low, spans.astype(self.low.dtype))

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
