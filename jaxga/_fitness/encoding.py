"""Fitness values as uint32 words that sort like the values, on the host.

Words let a device with no 64-bit types rank any value exactly. They are compared in order,
larger is better whether the user maximises or minimises, and NaN is all zeros.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from jaxga.typing import Values

WIDTHS = {"int32": 1, "float32": 1, "int64": 2, "uint64": 2, "float64": 2, "python": 3}
"""Words for each kind of value. A Python number is the nearest float64, and then what a large
integer differs from that by."""

RANK_WORDS = 4
"""A whole rank is a word for feasibility, then a value padded with zeros to three words."""

FEASIBLE = np.uint32(0xFFFFFFFF)
"""A feasibility word is the complement of the float32 bits of the violation."""

_SIGNED, _UNSIGNED = ({n: np.dtype(f"{kind}{n}") for n in (4, 8)} for kind in "iu")


@dataclass(frozen=True)
class Encoding:
    """Converts between one problem's values and their words."""

    kind: str
    minimise: bool = False

    def encode(self, values: np.ndarray) -> list[np.ndarray]:
        """[...] -> words, each uint32[...]. Large Python integers come as objects."""
        base = values.astype(self.dtype, copy=False)
        keys = _ordered(base)
        words = np.empty((self.width, *base.shape), np.uint32)
        if base.itemsize == 4:
            words[0] = keys
        else:
            words[0], words[1], words[2:] = keys >> 32, keys, 1 << 31
        if self.kind == "python" and values.dtype == object:
            rest = np.frompyfunc(_rest, 2, 1)(values, base.astype(object))
            words[2] = _ordered(np.asarray(rest).astype(np.int32))
        return list(np.where(np.isnan(base), 0, ~words if self.minimise else words))

    def decode(self, words: Sequence[Values]) -> np.ndarray:
        """The inverse of `encode`. Python numbers are float64 unless only integers hold them."""
        words = [np.asarray(~w if self.minimise else w) for w in words[: self.width]]
        keys = words[0]
        if len(words) > 1:
            keys = keys.astype(np.uint64) << np.uint64(32) | words[1]
        values = _unordered(np.asarray(keys), self.dtype)
        if self.kind != "python":
            return values
        rest = _unordered(words[2], np.dtype(np.int32))
        if not rest.any() or not np.all(np.isfinite(values) & (values == np.floor(values))):
            return values
        exact = np.asarray(np.frompyfunc(lambda v, r: int(v) + int(r), 2, 1)(values, rest))
        if exact.min() >= -(2**63) and exact.max() < 2**63:
            return exact.astype(np.int64)
        return exact.astype(np.uint64) if exact.min() >= 0 and exact.max() < 2**64 else values

    def threshold(self, target: float) -> np.ndarray | None:
        """The lowest rank that reaches `target`, or None if no value of this kind does."""
        value = target
        if self.dtype.kind in "iu":
            info = np.iinfo(self.dtype)
            value = math.floor(target) if self.minimise else math.ceil(target)
            if value < info.min if self.minimise else value > info.max:
                return None
            value = min(max(value, info.min), info.max)
        words = self.encode(np.array([value], object))
        rank = [FEASIBLE, *(word[0] for word in words), 0, 0]
        return np.array(rank[:RANK_WORDS], np.uint32)

    def is_native(self) -> bool:
        """Whether JAX, as it is set now, has a type that holds these values."""
        return self.kind != "python" and jax.dtypes.canonicalize_dtype(self.dtype) == self.dtype

    @property
    def width(self) -> int:
        """The number of words for each value."""
        return WIDTHS[self.kind]

    @property
    def code(self) -> int:
        """The place of this encoding in `ENCODINGS`."""
        return 2 * list(WIDTHS).index(self.kind) + self.minimise

    @property
    def dtype(self) -> np.dtype:
        """The NumPy type that holds the values."""
        return np.dtype("float64" if self.kind == "python" else self.kind)


ENCODINGS = tuple(Encoding(kind, minimise) for kind in WIDTHS for minimise in (False, True))


def violation_of(feasibility: np.ndarray) -> np.ndarray:
    """The float32 violation that a feasibility word stands for."""
    return np.asarray(~feasibility).view(np.float32)


def _rest(value: float, nearest: float) -> int:
    return value - int(nearest) if isinstance(value, int) and abs(value) < 2**64 else 0


def _ordered(values: np.ndarray) -> np.ndarray:
    """Unsigned integers in the values' order: flip the sign bit, or all of a negative float."""
    size, kind = values.itemsize, values.dtype.kind
    if kind == "u":
        return values
    bits, sign = (values + 0).view(_SIGNED[size]), -1 << 8 * size - 1  # -0.0 + 0 is 0.0.
    return (bits ^ (bits >> 8 * size - 1 | sign if kind == "f" else sign)).view(_UNSIGNED[size])


def _unordered(keys: np.ndarray, dtype: np.dtype) -> np.ndarray:
    sign = keys.dtype.type(1 << (8 * dtype.itemsize - 1))
    if dtype.kind == "f":
        return np.where(keys >= sign, keys ^ sign, ~keys).view(dtype)
    return keys if dtype.kind == "u" else np.asarray(keys ^ sign).view(dtype)
