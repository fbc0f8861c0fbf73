"""Random words from Threefry-2x32 with 20 rounds, the generator behind `jax.random`.

JAX compiles its rounds as a loop on a CPU. Written out, they fuse with what uses them and run
three times as fast. They also run on NumPy arrays, and no JAX setting changes their output.
"""

import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._common.checks import InputError, whole
from jaxga._kernels.floats import fma_invariant, prevent_fma
from jaxga._kernels.fusion import MAX_ALL_PAIRS, prevent_hoisting, reduce_max, stored
from jaxga._kernels.platforms import by_platform, current_platform
from jaxga._kernels.vmap_rules import by_batch_size
from jaxga.typing import PyTree, Values

Words = TypeVar("Words", Array, np.ndarray)
"""uint32 words in a JAX or a NumPy array. The generator runs on both, and keeps the kind."""
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stream:
    """A raw key, and the part of its counters that one consumer owns.

    Splitting a stream divides the counters while tracing. Splitting a key would compile and
    run the cipher once more for each consumer.
    """

    key: Array
    path: int = field(default=0, metadata={"static": True})


Key: TypeAlias = int | np.integer | np.ndarray | Array | Stream
"""An int, a JAX key, a key's raw uint32 words, or a part of a key from `split`."""

NOISE, BREEDING, CONTEXT = 1, 2, 3
"""The parts of a generation's key. `jax.random` draws only from part 0, so all may share it."""


def threefry(key: PyTree, left: Words | np.uint32, right: Words) -> tuple[Words, Words]:
    """Encrypt the counters (left, right), uint32 arrays, into two arrays of random words."""
    is_traced = any(isinstance(part, jax.core.Tracer) for part in (key, left, right))
    if is_traced and current_platform() == "cpu":
        return _jitted_rounds(key, left, right)
    return _rounds(_four_rounds, key, left, right)


def _rounds(
    four_rounds: Callable[..., tuple[Words, Words]],
    key: PyTree,
    left: Words | np.uint32,
    right: Words,
) -> tuple[Words, Words]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    with np.errstate(over="ignore"):
        left, right = left + schedule[0], right + schedule[1]
        for group in range(1, 6):
            left, right = four_rounds(left, right, _ROTATIONS[(group - 1) % 2])
            left = left + schedule[group % 3]
            right = right + (schedule[(group + 1) % 3] + np.uint32(group))
    return left, right


def _four_rounds(left: Words, right: Words, rotations: tuple[int, ...]) -> tuple[Words, Words]:
    for turn in rotations:
        left = left + right
        right = ((right << np.uint32(turn)) | (right >> np.uint32(32 - turn))) ^ left
    return left, right


_jitted_rounds = jax.jit(functools.partial(_rounds, jax.jit(_four_rounds, static_argnums=2)))
"""Traced and lowered once for each shape. A CPU then inlines it, but a TPU runs it more slowly."""


def stream_of(key: Key, path: int = BREEDING) -> Stream:
    """A stream as it is, or one part of a key."""
    return key if isinstance(key, Stream) else Stream(key_data(key), path)


def key_data(key: Key) -> Array:
    """Return a key's two words: uint32[2]."""
    if isinstance(key, Stream):
        return keys(key, ())
    if isinstance(key, numbers.Integral):
        return np.array(divmod(whole("key", key, 0, 2**64 - 1), 2**32), np.uint32)
    if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        key = jax.random.key_data(key)
    shape = getattr(key, "shape", None)
    if not isinstance(key, Array | np.ndarray):
        raise InputError(f"key must be an int or one JAX key, such as key=0, not {key!r}.")
    if shape == () and jnp.issubdtype(key.dtype, jnp.integer):
        high = key >> 32 if key.dtype.itemsize == 8 else jnp.zeros_like(key)
        return jnp.stack([high, key]).astype(jnp.uint32)
    if shape not in ((2,), (4,)) or key.dtype != np.uint32:
        raise InputError(f"key must be an int or one JAX key, such as key=0, not {key!r}.")
    return cast(Array, key) if shape == (2,) else jnp.stack(threefry(key[:2], key[2], key[3]))


def wrap_key_data(key: Values) -> Array:
    """uint32[..., 2] -> JAX keys, for a user's function."""
    return jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32")


def jax_key(key: Key) -> Array:
    """A key that `jax.random` takes, from any of ours."""
    return wrap_key_data(key_data(key))


def fold_in(key: Values, number: ArrayLike) -> Array:
    """Derive independent raw keys from a raw key and a number, or an array of numbers."""
    xp = np if isinstance(key, np.ndarray) and not isinstance(number, Array) else jnp
    counter = xp.asarray(number).astype(np.uint32)
    return xp.stack(threefry(key, np.uint32(0xFFFFFFFF), counter), -1)  # No stream has this path.


def split(key: Key, count: int) -> list[Stream]:
    """Split a key into `count` independent keys for jaxga's operators, as its algorithms do.

    Up to four cost nothing at run time. They are not JAX keys: `jax.random.split` makes those,
    and the operators take either kind.
    """
    stream, count = stream_of(key), whole("count", count, 1, 1024)
    if count > 4 or stream.path >= 2**13:  # The counters cannot be divided so finely.
        return [Stream(words, BREEDING) for words in keys(stream, (count,))]
    return [Stream(stream.key, 4 * stream.path + branch + 1) for branch in range(count)]


def pairs(stream: Stream, shape: tuple[int, ...], draw: ArrayLike = 0) -> tuple[Array, Array]:
    """Two arrays of random words. Each `draw` below 2**16 gives independent ones."""
    key = prevent_hoisting(stream.key, draw) if isinstance(draw, Array) else jnp.asarray(stream.key)
    left = jnp.asarray(draw).astype(jnp.uint32) + np.uint32(stream.path << 16)
    counters = lax.iota(jnp.uint32, math.prod(shape))
    first, second = threefry(key, left, counters)
    return first.reshape(shape), second.reshape(shape)


def quads(stream: Stream, shape: tuple[int, ...], draw: int = 0) -> list[Array]:
    """Four arrays of random words, for code that needs many. They differ between platforms."""
    counters, place = lax.iota(jnp.uint32, math.prod(shape)), np.uint32((stream.path << 16) + draw)

    def in_pairs() -> list[Array]:
        return [*pairs(stream, shape, 2 * draw), *pairs(stream, shape, 2 * draw + 1)]

    def on_gpu() -> list[Array]:
        found = philox(stream.key, [counters, place, np.uint32(0), np.uint32(0)])
        return [own.reshape(shape) for own in found]

    return by_platform(cpu=in_pairs, accelerator=on_gpu, tpu=in_pairs)


def philox(key: PyTree, counter: PyTree) -> list[Array]:
    """Philox-4x32 with 10 rounds (Salmon, Moraes, Dror and Shaw, 2011), as in cuRAND.

    A GPU multiplies fast, so there its four words take fewer instructions than Threefry's two.
    """
    (a, b, c, d), (first, second) = jnp.broadcast_arrays(*counter), jnp.asarray(key)
    left, right = (jnp.full_like(a, np.uint32(factor)) for factor in (0xD2511F53, 0xCD9E8D57))
    for _ in range(10):
        a, b, c, d = (
            lax.mulhi(c, right) ^ b ^ first,
            c * right,
            lax.mulhi(a, left) ^ d ^ second,
            a * left,
        )
        first, second = first + np.uint32(0x9E3779B9), second + np.uint32(0xBB67AE85)
    return [a, b, c, d]


def keys(stream: Stream, shape: tuple[int, ...]) -> Array:
    """Raw keys, uint32[*shape, 2], for a user's function."""
    return stored(jnp.stack(pairs(stream, shape), -1))


def words(stream: Stream, shape: tuple[int, ...], draw: ArrayLike = 0) -> Array:
    """Random uint32 words. An unsplit stream's draw 0 equals `jax.random.bits`."""
    left, right = pairs(stream, (math.prod(shape),), draw)  # See `in_one_row`.
    return stored(left ^ right).reshape(shape)


def host_words(key: Values, shape: tuple[int, ...], draw: int = 0) -> np.ndarray:
    """Random uint64 words in NumPy, for building problems without compiling anything."""
    counters = np.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    left, right = threefry(np.asarray(key), np.uint32(draw), counters)
    return left.astype(np.uint64) << np.uint64(32) | right


def uniform(key: Key, shape: tuple[int, ...], draw: ArrayLike = 0) -> Array:
    """float32 values in [0, 1), in steps of 2**-24. Each `draw` gives independent ones."""
    return (words(stream_of(key), shape, draw) >> 8).astype(jnp.float32) * 2.0**-24


@fma_invariant
def normal(key: Key, shape: tuple[int, ...]) -> Array:
    """Standard normal float32 values."""
    centred = uniform(key, shape) * 2 - 1 + 2.0**-24
    return prevent_fma(lax.erf_inv(centred) * math.sqrt(2))


def integers(key: Key, shape: tuple[int, ...], bound: ArrayLike, draw: ArrayLike = 0) -> Array:
    """int32 values from 0 to `bound` - 1, biased by at most (bound / 2**32)**2.

    Each `draw` gives independent ones.
    """
    stream = stream_of(key)
    bound = jnp.asarray(bound).astype(jnp.uint32)
    first, second = pairs(stream, shape, draw)
    surplus = -bound % bound  # 2**32 % bound: so many words would favour the low values
    return stored((jnp.where(first >= surplus, first, second) % bound).astype(jnp.int32))


def up_to(stream: Stream, shape: tuple[int, ...], most: ArrayLike) -> Array:
    """int32 values from 0 to `most`, with a bias below 2**-32 however large that is."""
    bound = jnp.broadcast_to(jnp.asarray(most).astype(jnp.uint32) + 1, shape)
    high, low = pairs(stream, shape)
    carry = high * bound + high_word(low, bound) < high * bound
    return (high_word(high, bound) + carry.astype(jnp.uint32)).astype(jnp.int32)


def high_word(a: Array, b: Array) -> Array:
    """The upper 32 bits of a product, from those of the 16-bit halves."""
    (a1, a0), (b1, b0) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)


def shuffle(stream: Stream, values: Array, bound: int) -> Array:
    """Put int32[n] values, each below `bound`, in a uniformly random order."""

    def by_sorting(values: Array) -> Array:
        return lax.sort((*pairs(stream, values.shape), values), num_keys=2)[2]

    if len(values) > MAX_ALL_PAIRS:
        return by_sorting(values)
    small = max(len(values), bound) <= 1024
    return by_platform(
        values,
        cpu=(lambda values: _shuffle_small(stream, values, bound)) if small else by_sorting,
        accelerator=lambda values: values[permutation_by_pairs(stream, len(values))],
        tpu=by_sorting,
    )


def permutation_by_pairs(stream: Stream, n: int) -> Array:
    """A random permutation, int32[n]: the rank of each of n random 64-bit tickets."""
    high, low = pairs(stream, (n,))
    # No two tickets are now equal. Without the barrier, each pair would draw its two again.
    tickets = lax.optimization_barrier((high, low >> 11 << 11 | lax.iota(jnp.uint32, n)))

    def by_pairs(high: Array, low: Array) -> Array:
        is_tied = high[:, None] == high[None]
        below = (high[:, None] < high[None]) | (is_tied & (low[:, None] < low[None]))
        return below.sum(0, dtype=jnp.int32)

    def by_sorting(high: Array, low: Array) -> Array:
        places, order = lax.iota(jnp.int32, n), lax.sort((high, low), num_keys=2)[1] & 2**11 - 1
        return jnp.zeros_like(places).at[order].set(places, unique_indices=True)

    return by_batch_size(by_pairs, by_sorting, n * n)(*tickets)


def _shuffle_small(stream: Stream, values: Array, bound: int) -> Array:
    # One array sorts several times as fast as two, so each value rides in the low bits of
    # its random ticket. Tied tickets would favour the old order, and are drawn again.
    width = (bound - 1).bit_length()

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        tickets = words(stream, values.shape, state[0]) >> width << width
        return state[0] + 1, lax.sort(tickets | values.astype(jnp.uint32), is_stable=False)

    def tied(state: tuple[Array, Array]) -> Array:
        tickets = state[1] >> width
        return (state[0] == 0) | reduce_max(tickets[1:] == tickets[:-1])

    _, drawn = lax.while_loop(tied, draw, (jnp.int32(0), jnp.zeros_like(values, jnp.uint32)))
    return (drawn & (2**width - 1)).astype(jnp.int32)
