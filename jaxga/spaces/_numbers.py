"""What the spaces of integers and of reals share."""

import math
from collections.abc import Iterable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.digests import array_digest
from jaxga.spaces._space import Rows, Space, regular_array
from jaxga.typing import PyTree, Values

Shape = int | Iterable[int] | None


class Ends(NamedTuple):
    """The bounds as coordinates, and the range by which operators measure their steps."""

    low: Values
    high: Values
    width: Values


class WordEach(Space):
    """A space whose words are the bits of its numbers. NumPy gets them back with 64 bits."""

    def numbers(self, words: Rows) -> Rows:
        """uint32[..., words] -> [..., length]."""
        return words.view(self.dtype)

    def encode(self, genomes: PyTree) -> PyTree:
        flat = genomes.reshape(len(genomes), -1)
        return (np.ascontiguousarray(flat) if isinstance(flat, np.ndarray) else flat).view("uint32")

    def decode(self, words: Values) -> PyTree:
        values: Values
        if isinstance(words, np.ndarray):
            values = self.numbers(np.ascontiguousarray(words)).astype(f"{self.dtype.kind}8")
        else:
            values = self.numbers(words)
        return values.reshape((*words.shape[:-1], *self.shape))


class Numbers(WordEach):
    """What integers and reals share.

    Operators see them as coordinates: floats along the scale on which they are searched.

    Attributes:
        low: the lower bounds, [1, length].
        high: the upper bounds.
        ends: the same two as coordinates.
        log: whether the coordinates are logarithms.
        is_discrete: whether the values are whole steps apart.
    """

    low: np.ndarray
    high: np.ndarray
    ends: tuple[np.ndarray, np.ndarray]
    log: bool
    is_discrete: bool

    def __init__(self, low: ArrayLike, high: ArrayLike, shape: Shape) -> None:
        bounds = regular_array(low, "low"), regular_array(high, "high")
        for name, bound in zip(("low", "high"), bounds, strict=True):
            if bound.dtype.kind not in "iuf" or not np.isfinite(bound).all():
                raise InputError(
                    f"{name} must be finite numbers of at most 64 bits, not {bound}. "
                    "Give the widest range that makes sense, or a start with spaces.Around."
                )
        try:
            self.shape = checked_shape(np.broadcast_shapes(*(b.shape for b in bounds)), shape)
            self.low, self.high = (np.broadcast_to(b, self.shape).reshape(1, -1) for b in bounds)
        except InputError:
            raise
        except ValueError:
            raise InputError(
                f"low and high have the shapes {bounds[0].shape} and {bounds[1].shape}, which do "
                f"not fit the shape {shape}. Give one bound for all loci, or one for each."
            ) from None
        if (wrong := self.low > self.high).any():
            raise InputError(
                f"low ({self.low[wrong][0]}) is above high ({self.high[wrong][0]}). Swap them."
            )
        self.given = tuple(bound.copy() for bound in bounds)
        self.length = math.prod(self.shape)
        self.words = self.length * self.dtype.itemsize // 4
        self.rule = "each number must lie within its bounds"

    def settings(self) -> dict[str, object]:
        return {"low": self.given[0], "high": self.given[1], "shape": self.shape}

    def content(self) -> object:
        bounds = (np.broadcast_to(bound + 0.0, self.shape).astype(float) for bound in self.given)
        others = {k: v for k, v in self.settings().items() if k not in ("low", "high")}
        return *map(array_digest, bounds), repr(others)

    def is_legal(self, words: Values) -> Values:
        values = self.numbers(cast(Array, words))
        return cast(Values, ((self.low <= values) & (values <= self.high)).all(-1))

    def coordinates(self, words: Array, near: Array) -> Array:
        """uint32[n, words] -> float[n, length], most precise close to the genomes `near`."""
        raise NotImplementedError

    def ends_near(self, near: Array) -> Ends:
        """The bounds, in the coordinates that go with the genomes `near`."""
        return Ends(*self.ends, self.ends[1] - self.ends[0])

    def at(self, coordinates: Array) -> Array:
        """The genomes nearest to these coordinates, which are those that go with `low`."""
        raise NotImplementedError

    def grain(self, coordinates: Array) -> Array:
        """If the values are discrete, the distance from each coordinate to the next value's."""
        raise NotImplementedError

    def whole_steps(self, at: Array, steps: Array) -> Array:
        """Steps from these coordinates, lengthened so that each reaches another value."""
        if not self.is_discrete:
            return steps
        grain = self.grain(at)
        sizes = jnp.maximum(abs(steps), grain) if self.log else jnp.ceil(abs(steps) / grain) * grain
        return jnp.sign(steps) * sizes

    def moved(self, words: Array, step: Array) -> Array:
        """Genomes moved along their coordinates, as far as the bounds allow."""
        raise NotImplementedError

    def placed(self, words: Array, old: Array, new: Array) -> Array:
        """Genomes moved from their `old` coordinates to `new` ones."""
        return self.moved(words, new - old)


def checked_shape(default: tuple[int, ...], shape: Shape) -> tuple[int, ...]:
    sizes = default if shape is None else shape if isinstance(shape, Iterable) else (shape,)
    found = tuple(checks.whole("shape", size, 1, 2**27) for size in sizes)
    checks.whole("The number of loci", math.prod(found), 1, 2**27)
    return found
