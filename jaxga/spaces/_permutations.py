"""Orders of n items."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common import checks
from jaxga._kernels import random
from jaxga.spaces._numbers import WordEach
from jaxga.typing import Values


class Permutations(WordEach):
    """int[length] that holds each number from 0 to `length` - 1 once."""

    dtype = np.dtype(np.int32)

    def __init__(self, length: int) -> None:
        self.length = self.words = checks.whole("length", length, 1, 2**24)
        self.shape = (self.length,)
        self.rule = f"a genome must hold each number from 0 to {self.length - 1} once"

    def settings(self) -> dict[str, object]:
        return {"length": self.length}

    def draw(self, stream: random.Stream, count: int) -> Array:
        shape = count, self.length
        items = lax.broadcasted_iota(jnp.uint32, shape, 1)
        return lax.sort((*random.pairs(stream, shape), items), num_keys=2)[2]

    def is_legal(self, words: Values) -> Values:
        xp = np if isinstance(words, np.ndarray) else jnp
        return (xp.sort(words, -1) == np.arange(self.length, dtype=np.uint32)[None]).all(-1)
