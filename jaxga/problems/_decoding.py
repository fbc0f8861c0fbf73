"""Reading bits as bounded numbers, in JAX or in NumPy."""

from types import ModuleType

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from jaxga._common.checks import InputError


def decode_integers(bits: Array, low: ArrayLike, high: ArrayLike, *, gray: bool = False) -> Array:
    """Read bool[..., width], most significant bit first, as integers from `low` to `high`.

    The codes are spread evenly and in order over the range, so every integer has one. For
    several numbers, reshape the genome to (numbers, width). The bounds may be arrays.

    >>> from jaxga import problems
    >>> problems.decode_integers([[0, 0, 0], [0, 1, 1], [1, 1, 1]], 10, 17).tolist()
    [10, 13, 17]
    """
    xp, digits = _digits(bits, low, high, gray)
    low, high = np.asarray(low), np.asarray(high)
    if low.dtype.kind not in "iu" or high.dtype.kind not in "iu":
        raise InputError("low and high must be whole numbers. For fractions use decode_reals.")
    limit, signed, unsigned = (2**62, "int64", "uint64") if xp is np else (2**30, "int32", "uint32")
    if low.min() <= -limit or high.max() >= limit:
        raise InputError(f"low and high must be within {limit:,} of 0.")
    size = high.astype(np.int64) - low.astype(np.int64) + 1
    if int(size.max()) > 2 ** len(digits):
        raise InputError(
            f"{len(digits)} bits cannot reach all {size.max()} integers. "
            f"Use {(int(size.max()) - 1).bit_length()} bits."
        )
    # floor(code * size / 2**width), one halving at a time, so that nothing overflows.
    scaled = 0
    for digit in reversed(digits):
        scaled = (scaled + _like(digit, size, unsigned) * digit.astype(unsigned)) >> 1
    return _like(scaled, low, signed) + xp.asarray(scaled).astype(signed)


def decode_reals(bits: Array, low: ArrayLike, high: ArrayLike, *, gray: bool = False) -> Array:
    """Read bool[..., width] as evenly spaced numbers from `low` to `high`, both included.

    >>> from jaxga import problems
    >>> problems.decode_reals([[0, 0], [0, 1], [1, 0]], 0, 3, gray=True).tolist()
    [0.0, 1.0, 3.0]
    """
    xp, digits = _digits(bits, low, high, gray)
    code = sum(d.astype(float) * 0.5 ** (place + 1) for place, d in enumerate(digits))
    share = xp.minimum(code / (1 - 0.5 ** len(digits)), 1)
    low, high = _like(share, low, share.dtype), _like(share, high, share.dtype)
    return xp.clip(low * (1 - share) + high * share, low, high)


def _digits(
    bits: Array, low: ArrayLike, high: ArrayLike, gray: bool
) -> tuple[ModuleType, list[Array]]:
    xp = jnp if isinstance(bits, Array) else np
    bits = xp.asarray(bits).astype(bool)
    if bits.ndim == 0 or not 1 <= bits.shape[-1] <= 64:
        raise InputError(
            f"The last axis must hold 1 to 64 bits, not the shape {bits.shape}. "
            "For several numbers, pass genome.reshape(numbers, -1)."
        )
    if not np.all(np.asarray(low) <= np.asarray(high)):
        raise InputError(f"low ({low!s}) must not be above high ({high!s}).")
    digits = [bits[..., 0]]
    for place in range(1, bits.shape[-1]):
        digits.append(bits[..., place] ^ digits[-1] if gray else bits[..., place])
    return xp, digits


def _like(array: ArrayLike, bound: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """A bound with the rank of `array`, which strict rank promotion asks for."""
    bound = np.asarray(bound).astype(dtype)
    return bound.reshape((1,) * (np.ndim(array) - bound.ndim) + bound.shape)
