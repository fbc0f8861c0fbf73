"""Exact weighted sums of true-or-false terms: clauses, edges, products and items."""

import math
import numbers

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _kernels
from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.scoring import Objective, from_array, from_integers
from jaxga._tracing.node import Node, static

Total = tuple[Array, ...]
"""A sum for each genome in two's complement: one uint32[n] word, or a high and a low word."""


def number_array(name: str, values: Unchecked) -> np.ndarray:
    """`values` as int64 if they are all whole, and as float64 if not."""
    if isinstance(values, list | tuple) and all(isinstance(v, numbers.Integral) for v in values):
        values = np.array(values, object)  # NumPy would round large ints to floats.
        if len(values) and max(map(abs, values)) >= 2**63:
            raise InputError(f"Whole {name} must be below 2**63 in size. Scale them down.")
        return values.astype(np.int64)
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iubf" or not np.isfinite(array).all():
        raise InputError(f"{name} must be a regular array of finite numbers.")
    if array.dtype.kind == "u" and array.max(initial=0) >= 2**63:
        raise InputError(f"Whole {name} must be below 2**63 in size. Scale them down.")
    if array.dtype.kind == "f" and (np.any(array % 1) or np.abs(array).sum(dtype=float) >= 2**62):
        return array.astype(np.float64)
    return array.astype(np.int64)


class Weights(Node, trusted=True):
    """A weight for each term, cut into digits whose sums cannot overflow a word.

    Attributes:
        digits: uint32[places, terms], or None if every weight is 1.
        negative: uint32[terms], all ones where a two-word sum has a negative weight. Such a
            term adds its size when it is false, and `offset` holds the sum of those weights.
        offset: uint32[2], the high and low word of a constant.
        unit: what 1 stands for if the weights were fractions, or None.
    """

    digits: Array | None
    negative: Array | None
    offset: Array
    unit: Array | None
    kind: str = static()

    def total(self, terms: Array, n: int) -> Total:
        """Sum, for each of n genomes, the weights of its true terms: transposed uint32 rows."""
        if self.kind == "int32":
            return (
                _kernels.column_sums(terms, None if self.digits is None else self.digits[0], n)
                + self.offset[1],
            )
        assert self.digits is not None and self.negative is not None
        terms ^= self.negative[:, None].astype(terms.dtype)
        high, low = jnp.full(n, self.offset[0]), jnp.full(n, self.offset[1])
        for place, digits in enumerate(self.digits):
            sums = _kernels.column_sums(terms, digits, n)
            shift = place * _digit_width(len(terms))
            part = sums << shift if shift < 32 else jnp.zeros_like(sums)
            low += part
            high += (low < part).astype(jnp.uint32)
            high += sums >> (32 - shift) if shift < 32 else sums << (shift - 32)
        return high, low

    def objective(self, total: Total, minimise: bool = False) -> Objective:
        """Exact values, or float32 ones if the weights were fractions."""
        if self.unit is None:
            return from_integers(total, Encoding(self.kind, minimise))
        return from_array(self.rough(total), minimise)

    def rough(self, total: Total) -> Array:
        """The sums as float32."""
        exact = from_integers(total, Encoding(self.kind))
        values = decode(exact.words, exact.encoding, approximate=True).astype(jnp.float32)
        return values if self.unit is None else values * self.unit


def fixed_point(values: np.ndarray, constant: float = 0) -> tuple[np.ndarray, int, Array | None]:
    """Weights and a constant as whole numbers, and what 1 stands for if they were fractions."""
    if values.dtype.kind != "f" and not constant % 1:
        return values, int(constant), None
    size = float(np.abs(values).sum(dtype=float)) + abs(constant)
    if not 1e-19 < size < 1e38:
        raise InputError(f"The weights add up to {size:g}. Scale them to within 1e-19 to 1e38.")
    exponent = math.frexp(size)[1] - 61
    whole = np.rint(np.ldexp(values.astype(float), -exponent)).astype(np.int64)
    return whole, round(math.ldexp(constant, -exponent)), jnp.float32(2.0**exponent)


def weights_of(values: np.ndarray, constant: float = 0) -> Weights:
    """Prepare int64 or float64 weights, and a constant that is added to every sum."""
    values, constant, unit = fixed_point(values, constant)
    lowest = constant + _sum(values[values < 0])
    highest = constant + _sum(values[values > 0])
    if lowest >= -(2**31) and highest < 2**31:
        digits = None if (values == 1).all() else jnp.asarray(values.astype(np.uint32)[None])
        return Weights(digits, None, _words(constant), unit, "int32")
    if not (lowest >= -(2**63) and highest < 2**63) and not (lowest >= 0 and highest < 2**64):
        raise InputError(
            f"The weights add up to between {lowest} and {highest}, which does not fit in "
            "64 bits. Scale them down."
        )
    sizes, width = np.abs(values), _digit_width(len(values))
    shifts = range(0, max(int(sizes.max(initial=0)).bit_length(), 1), width)
    digits = jnp.asarray(np.stack([(sizes >> s & 2**width - 1).astype(np.uint32) for s in shifts]))
    negative = jnp.asarray(np.where(values < 0, np.uint32(0xFFFFFFFF), np.uint32(0)))
    return Weights(digits, negative, _words(lowest), unit, "int64" if highest < 2**63 else "uint64")


def _digit_width(terms: int) -> int:
    return 32 - max(terms, 1).bit_length()


def _sum(values: np.ndarray) -> int:
    return (int((values >> 32).sum()) << 32) + int((values & 0xFFFFFFFF).sum())


def _words(value: int) -> Array:
    return jnp.asarray(np.array(divmod(value % 2**64, 2**32), np.uint32))
