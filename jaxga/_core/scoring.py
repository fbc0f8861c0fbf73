"""Turning fitness values of each type into `Scores`."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._base.checks import InputError
from jaxga._bits import rounded, stored
from jaxga._core.codec import Codec
from jaxga._core.scores import SIGN, Mean, Scores, assemble, best_index


def score(values: Any, minimise: bool = False) -> Scores:
    """Score a JAX array on its device, and anything else on the host at full precision."""
    if isinstance(values, Array):
        return _from_array(values, minimise)
    return _from_numbers([number(value) for value in values], minimise)


def number(value: Any) -> int | float:
    """One fitness value as a Python number."""
    plain = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(plain, numbers.Real):
        raise InputError(f"A fitness must be one real number, not {value!r}.")
    if not isinstance(plain, numbers.Integral):
        return float(plain)
    if abs(int(plain)) >= 2**64:
        raise InputError("An integer fitness must be below 2**64 in size. Return a float.")
    return int(plain)


def from_words(words: Sequence[Array], codec: Codec) -> Scores:
    """Score integers given in two's complement, as one word or as a high and a low word."""
    words = [words[0] if codec.kind == "uint64" else words[0] ^ SIGN, *words[1:]]
    words = [~word if codec.minimise else word for word in words]
    words = stored(words)
    top = best_index(words)
    gap = (words[-1][top] - words[-1]).astype(jnp.float32)
    if len(words) == 2:
        borrow = (words[1][top] < words[1]).astype(jnp.uint32)
        gap += (words[0][top] - words[0] - borrow).astype(jnp.float32) * 2.0**32
    return assemble(words, gap, top, 0, codec)


@functools.partial(jax.jit, static_argnums=1)
def _from_array(values: Array, minimise: bool) -> Scores:
    dtype = values.dtype
    if jnp.issubdtype(dtype, jnp.floating):
        return _from_floats(values if dtype.itemsize == 8 else values.astype("float32"), minimise)
    if not (jnp.issubdtype(dtype, jnp.integer) or dtype == jnp.bool_):
        raise InputError(f"A fitness must be a bool, an int or a float, not {dtype}.")
    if dtype == jnp.uint32:
        return from_words([jnp.zeros_like(values), values], Codec("int64", minimise))
    if dtype.itemsize < 8:
        values = values.astype(jnp.int32)
    return from_words(_raw_words(values), Codec(values.dtype.name, minimise))


def _raw_words(values: Array) -> list[Array]:
    words = lax.bitcast_convert_type(values, jnp.uint32)
    return [words] if values.dtype.itemsize == 4 else [words[:, 1], words[:, 0]]


def _from_floats(values: Array, minimise: bool) -> Scores:
    values = stored(rounded(values))
    raw = _raw_words(values)
    negative = raw[0] >= SIGN
    words = [jnp.where(negative, ~w, w ^ SIGN if i == 0 else w) for i, w in enumerate(raw)]
    words = [jnp.where(jnp.isnan(values), 0, ~word if minimise else word) for word in words]
    finite = jnp.isfinite(values)
    top = best_index([jnp.where(finite, word, 0) for word in words])
    halves = values * (-0.5 if minimise else 0.5)  # A difference of halves cannot overflow.
    gap, power = jnp.where(finite, halves[top] - halves, -halves), jnp.int32(1)
    if values.dtype.itemsize == 8:
        _, exponent = jnp.frexp(jnp.where(finite, gap, 0).max())
        gap, power = jnp.ldexp(gap, -exponent).astype(jnp.float32), power + exponent
    return assemble(words, gap, top, power, Codec(values.dtype.name, minimise))


def _from_numbers(values: list[int | float], minimise: bool) -> Scores:
    codec = Codec("python", minimise)
    words: list[Any] = codec.encode(np.array(values, object))
    signed = [-value if minimise else value for value in values]
    finite = [index for index, value in enumerate(values) if math.isfinite(value)]
    top = max(finite, key=signed.__getitem__, default=0)
    gap = -np.array(signed, np.float64)
    for index in finite:  # Integers subtract exactly. Floats are halved so as not to overflow.
        a, b = signed[top], signed[index]
        gap[index] = (a - b) / 2 if isinstance(a + b, int) else a / 2 - b / 2
    _, exponent = math.frexp(gap[finite].max(initial=0))
    gap = np.ldexp(gap, -exponent)
    total = math.fsum(gap[finite])
    parts: tuple[Any, ...] = (
        tuple(word[top] for word in words),
        np.float32(total),
        np.float32(total - float(np.float32(total))),
        np.int32(exponent + 1),
        np.int32(len(finite)),
    )
    gaps: Any = gap.astype(np.float32)
    return Scores(tuple(words), gaps, Mean(*parts), None, codec)
