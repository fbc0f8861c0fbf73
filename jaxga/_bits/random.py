"""Random words from Threefry-2x32 with 20 rounds, the generator behind `jax.random`.

JAX compiles its rounds as a loop on a CPU. Written out, they fuse with what uses them and run
three times as fast. They also run on NumPy arrays, and no JAX setting changes their output.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._base.checks import InputError, whole
from jaxga._bits.floats import rounded
from jaxga._bits.fusion import kept_in_loop, largest, stored

Key = Any
"""An int, a JAX key or a key's raw uint32 words."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@dataclass(frozen=True)
class Stream:
    """A raw key, and the part of its counters that one consumer owns.

    Splitting a stream divides the counters while tracing. Splitting a key would compile and
    run the cipher once more for each consumer.
    """

    key: Any
    path: int = 0


def threefry(key: Any, left: Any, right: Any) -> tuple[Any, Any]:
    """Encrypt the counters (left, right), uint32 arrays, into two arrays of random words."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    with np.errstate(over="ignore"):
        left, right = left + schedule[0], right + schedule[1]
        for group in range(1, 6):
            for turn in _ROTATIONS[(group - 1) % 2]:
                left = left + right
                right = ((right << np.uint32(turn)) | (right >> np.uint32(32 - turn))) ^ left
            left = left + schedule[group % 3]
            right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def raw(key: Key) -> Any:
    """Return a key's two words: uint32[2]."""
    if isinstance(key, numbers.Integral):
        return np.array(divmod(whole("key", key, 0, 2**64 - 1), 2**32), np.uint32)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    shape = getattr(key, "shape", None)
    if shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        high = key >> 32 if key.dtype.itemsize == 8 else jnp.zeros_like(key)
        return jnp.stack([high, key]).astype(jnp.uint32)
    if shape not in ((2,), (4,)) or key.dtype != np.uint32:
        raise InputError(f"key must be an int or one JAX key, such as key=0, not {key!r}.")
    return key if shape == (2,) else jnp.stack(threefry(key[:2], key[2], key[3]))


def typed(key: Any) -> Array:
    """uint32[..., 2] -> JAX keys, for a user's function."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def fold(key: Any, number: Any) -> Any:
    """Derive independent raw keys from a raw key and a number, or an array of numbers."""
    xp = np if isinstance(key, np.ndarray) and not isinstance(number, Array) else jnp
    counter = xp.asarray(number).astype(np.uint32)
    return xp.stack(threefry(key, np.uint32(0xFFFFFFFF), counter), -1)  # No stream has this path.


def split(stream: Stream, count: int) -> list[Stream]:
    """Up to four independent streams. Splits may nest seven deep."""
    assert count <= 4 and stream.path < 2**13
    return [Stream(stream.key, 4 * stream.path + branch + 1) for branch in range(count)]


def pairs(stream: Stream, shape: tuple[int, ...], draw: Any = 0) -> tuple[Array, Array]:
    """Two arrays of random words. Each `draw` below 2**16 gives independent ones."""
    key = kept_in_loop(stream.key, draw) if isinstance(draw, Array) else jnp.asarray(stream.key)
    left = jnp.asarray(draw).astype(jnp.uint32) + np.uint32(stream.path << 16)
    counters = lax.iota(jnp.uint32, math.prod(shape))
    first, second = threefry(key, left, counters)
    return first.reshape(shape), second.reshape(shape)


def keys(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Raw keys, uint32[*shape, 2], for a user's function."""
    return stored(jnp.stack(pairs(stream, shape), -1))


def words(stream: Stream, shape: tuple[int, ...], draw: Any = 0) -> Array:
    """Random uint32 words. An unsplit stream's draw 0 equals `jax.random.bits`."""
    left, right = pairs(stream, shape, draw)
    return stored(left ^ right)


def host_words(key: Any, shape: tuple[int, ...], draw: int = 0) -> np.ndarray:
    """Random uint64 words in NumPy, for building problems without compiling anything."""
    counters = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    left, right = threefry(np.asarray(key), np.uint32(draw), counters)
    return left.astype(np.uint64) << np.uint64(32) | right


def uniform(stream: Stream, shape: tuple[int, ...], draw: Any = 0) -> Array:
    """Floats in [0, 1), in steps of 2**-24."""
    return (words(stream, shape, draw) >> 8).astype(jnp.float32) * 2.0**-24


def normal(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Standard normal floats."""
    centred = uniform(stream, shape) * 2 - 1 + 2.0**-24
    return rounded(lax.erf_inv(centred) * math.sqrt(2))


def integers(stream: Stream, shape: tuple[int, ...], bound: Any, draw: Any = 0) -> Array:
    """int32 values from 0 to `bound` - 1, biased by at most (bound / 2**32)**2."""
    bound = jnp.asarray(bound).astype(jnp.uint32)
    first, second = pairs(stream, shape, draw)
    surplus = -bound % bound  # 2**32 % bound: so many words would favour the low values
    return stored((jnp.where(first >= surplus, first, second) % bound).astype(jnp.int32))


def shuffle(stream: Stream, values: Array, bound: int) -> Array:
    """Put int32[n] values, each below `bound`, in a uniformly random order."""
    if max(len(values), bound) > 1024:
        return lax.sort((*pairs(stream, values.shape), values), num_keys=2)[2]
    # One array sorts several times as fast as two, so each value rides in the low bits of
    # its random ticket. Tied tickets would favour the old order, and are drawn again.
    width = (bound - 1).bit_length()

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tickets = words(stream, values.shape, state[0]) >> width << width
        return state[0] + 1, lax.sort(tickets | values.astype(jnp.uint32), is_stable=False)

    def tied(state: tuple[Array, Array]) -> Array:
        tickets = state[1] >> width
        return (state[0] == 0) | largest(tickets[1:] == tickets[:-1])

    _, drawn = lax.while_loop(tied, draw, (jnp.int32(0), jnp.zeros_like(values, jnp.uint32)))
    return (drawn & (2**width - 1)).astype(jnp.int32)
