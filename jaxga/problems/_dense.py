"""Exact quadratic forms by matrix products, for Max-Cut and QUBO with many pairs.

float32 holds whole numbers up to 2**24. So the weights are cut into digits whose sums down a column
stay below that, and the products are exact in any order.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._tracing.node import Node, static
from jaxga.problems._weights import Total

_LENGTHS = range(64, 8193)
_ENTRIES_PER_TERM = 16
"""A term on packed bits costs about as much as this many entries of a matrix product."""


class DigitMatrices(Node, trusted=True):
    """A matrix of whole weights, as float32[places, length, length] signed digits of some bits."""

    digits: Array
    bits: int = static()

    def total(self, population: Array, is_cut: bool) -> tuple[Array, Array]:
        """The high and the low word of x'Wx, or of x'W(1 - x), for each of uint32[n, words]."""
        genomes = _kernels.stored(_kernels.unpack(population, self.digits.shape[1]))
        ones, counted = genomes.astype(jnp.float32), ~genomes if is_cut else genomes
        total = (jnp.zeros(len(genomes), jnp.uint32),) * 2
        for place, digits in enumerate(self.digits):
            sums = jnp.matmul(ones, digits, precision="highest").astype(jnp.int32)
            sums = jnp.where(counted, sums, 0)
            # In two halves, these cannot overflow.
            for half, shift in ((sums & 0xFFF, 0), (sums >> 12, 12)):
                total = _add(total, half.sum(1, dtype=jnp.int32), place * self.bits + shift)
        return total[0], total[1]


def _add(total: Total, values: Array, shift: int) -> tuple[Array, Array]:
    """Add int32 values times 2**shift to a high and a low word."""
    upper = values >> min(32 - shift, 31) if shift < 32 else values << (shift - 32)
    upper, lower = (lax.bitcast_convert_type(x, jnp.uint32) for x in (upper, values))
    lower = lower << shift if shift < 32 else jnp.zeros_like(lower)
    low = total[1] + lower
    return total[0] + upper + (low < lower).astype(jnp.uint32), low


def dense_form(
    pairs: np.ndarray, weights: np.ndarray, length: int, is_cut: bool
) -> DigitMatrices | None:
    """The matrices for [terms, 2] pairs with int64 weights, if they are the faster way."""
    if length not in _LENGTHS or _ENTRIES_PER_TERM * len(pairs) < length**2:
        return None
    matrix = np.zeros((length, length), np.int64)
    np.add.at(matrix, tuple(pairs.T), weights)
    if is_cut:
        np.fill_diagonal(matrix, 0)
        matrix += matrix.T
    bits, digits = 25 - (length - 1).bit_length(), []
    while np.abs(matrix).sum(0, dtype=float).max() > 2**24:
        half = 1 << bits - 1
        digits.append((matrix + half & 2 * half - 1) - half)
        matrix = matrix - digits[-1] >> bits
    if _ENTRIES_PER_TERM * len(pairs) < (len(digits) + 1) * length**2 / 2:
        return None
    return DigitMatrices(jnp.asarray(np.array([*digits, matrix], np.float32)), bits)
