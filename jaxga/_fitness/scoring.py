"""Turning fitness values into words: JAX arrays on their device, and others on the host."""

import decimal
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness.decoding import SIGN
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.spread import Mean, Spread, spread_of
from jaxga._kernels import forbid_gradient, prevent_fma, stored
from jaxga._tracing.node import namespace
from jaxga.typing import Values


class Objective(NamedTuple):
    """One objective's values for a population."""

    words: Sequence[Values]
    encoding: Encoding
    spread: Spread


def from_array(values: Array, minimise: bool) -> Objective:
    """Score a JAX array of any real type."""
    words, encoding = words_of(values, minimise)
    return Objective(words, encoding, spread_of(words, encoding))


def from_integers(words: Sequence[Array], encoding: Encoding) -> Objective:
    """Score integers given in two's complement, as one word or as a high and a low word."""
    words = _ordered_integers(words, encoding)
    return Objective(words, encoding, spread_of(words, encoding))


def words_of(values: Array, minimise: bool) -> tuple[Sequence[Array], Encoding]:
    """What `Encoding.encode` does on the host, for a JAX array."""
    dtype = values.dtype
    if jnp.issubdtype(dtype, jnp.floating):
        values = values if dtype.itemsize == 8 else values.astype("float32")
        return _ordered_floats(values, minimise), Encoding(values.dtype.name, minimise)
    if not (jnp.issubdtype(dtype, jnp.integer) or dtype == jnp.bool_):
        raise InputError(f"A fitness must be a bool, an int or a float, not {dtype}.")
    if dtype == jnp.uint32:
        words, encoding = [jnp.zeros_like(values), values], Encoding("int64", minimise)
    else:
        values = values if dtype.itemsize == 8 else values.astype(jnp.int32)
        words, encoding = _raw_words(values), Encoding(values.dtype.name, minimise)
    return _ordered_integers(words, encoding), encoding


def _raw_words(values: Array) -> list[Array]:
    words = lax.bitcast_convert_type(values, jnp.uint32)
    return [words] if values.dtype.itemsize == 4 else [words[..., 1], words[..., 0]]


def _ordered_integers(words: Sequence[Array], encoding: Encoding) -> list[Array]:
    words = [words[0] if encoding.kind == "uint64" else words[0] ^ SIGN, *words[1:]]
    return stored([~word if encoding.minimise else word for word in words])


def _ordered_floats(values: Array, minimise: bool) -> list[Array]:
    values = stored(prevent_fma(values))
    high, *low = forbid_gradient(_raw_words)(values)
    negative = high >= SIGN
    words = [jnp.where(negative, ~high, high ^ SIGN), *(jnp.where(negative, ~w, w) for w in low)]
    return stored([jnp.where(jnp.isnan(values), 0, ~w if minimise else w) for w in words])


def number(value: object) -> int | float:
    """One fitness value as a Python number. It may come alone in a tuple, a list or an array."""
    plain: Unchecked = value
    if isinstance(plain, tuple | list) and len(plain) == 1:
        return number(plain[0])
    if np.ma.is_masked(plain) and plain.size == 1:
        return math.nan
    if hasattr(plain, "item") and math.prod(getattr(plain, "shape", (0,))) == 1:
        plain = plain.item()
    if isinstance(plain, decimal.Decimal):
        is_whole = plain.is_finite() and abs(plain) < 2**64 and plain == int(plain)
        return int(plain) if is_whole else math.nan if plain.is_nan() else float(plain)
    if not isinstance(plain, numbers.Real):
        several = isinstance(value, tuple | list | np.ndarray)
        raise InputError(
            f"A fitness must be one real number, not {value!r}."
            + (" For several objectives, pass objectives=." if several else "")
        )
    if not isinstance(plain, numbers.Integral):
        return float(plain)
    if abs(int(plain)) >= 2**64:
        raise InputError("An integer fitness must be below 2**64 in size. Return a float.")
    return int(plain)


PLAIN_NUMBERS = {int, float, bool, np.int64, np.int32, np.float64, np.float32, np.bool_}
_PYTHON = Encoding("python", False), Encoding("python", True)


def from_numbers(found: Unchecked, minimise: bool) -> Objective:
    """Score a list or a NumPy array at full precision."""
    is_plain = type(found) is np.ndarray and found.dtype.kind in "biuf" and found.ndim == 1
    if not is_plain and not set(map(type, found)) <= PLAIN_NUMBERS:
        found = list(map(number, found))
    try:
        values = np.array(found, np.float64)
    except OverflowError:
        values = np.array(list(map(number, found)), np.float64)
    encoding, finite = _PYTHON[minimise], np.isfinite(values)
    halves = values * (-0.5 if minimise else 0.5)  # A difference of halves cannot overflow.
    count = np.count_nonzero(finite)
    usable = halves if count == len(values) else np.where(finite, halves, -np.inf)
    top = usable.argmax()
    gap = (halves[top] if count else 0) - halves

    if np.abs(halves).max(where=finite, initial=0) < 2**52:
        words = encoding.encode(values)
    else:  # float64 may have rounded an integer. Those subtract exactly in Python.
        exact = list(map(number, found))
        words = encoding.encode(np.array(exact, object))
        signed = [-value if minimise else value for value in exact]
        top = max(np.flatnonzero(finite), key=signed.__getitem__)
        for index in np.flatnonzero(finite):
            a, b = signed[top], signed[index]
            gap[index] = (a - b) / 2 if isinstance(a + b, int) else a / 2 - b / 2

    _, exponent = math.frexp(gap.max(where=finite, initial=0))
    gap = np.ldexp(gap, -exponent)
    total = math.fsum(gap[finite].tolist())
    rough = np.float32(total)
    parts: tuple[Any, ...] = (
        rough,
        np.float32(total - float(rough)),
        np.int32(exponent + 1),
        np.int32(count),
    )
    nans = infinities = np.int32(0)
    if count < len(values):
        nans, infinities = np.int32(np.isnan(halves).sum()), np.int32((halves == np.inf).sum())
    mean = Mean(tuple(word[top] for word in words), *parts)
    spread: tuple[Any, ...] = gap.astype(np.float32), mean, nans, infinities
    return Objective(words, encoding, Spread(*spread))


def total_violation(amounts: Unchecked) -> Array:
    """One genome's violation as float32, from the amounts that a JAX function returned."""
    if isinstance(amounts, list | tuple):
        parts = [_as_float32(jnp.ravel(jnp.asarray(part))) for part in amounts]
        amounts = jnp.concatenate([*parts, jnp.zeros(0, jnp.float32)])
    return jnp.maximum(_as_float32(jnp.asarray(amounts)), 0).sum()


def _as_float32(amounts: Array) -> Array:
    if amounts.dtype == np.float64:  # A tiny violation must not round to none.
        info = np.finfo(np.float32)
        amounts = jnp.where(amounts > 0, jnp.clip(amounts, info.tiny, info.max), amounts)
    return amounts.astype(jnp.float32)


def exact_violation(amounts: Unchecked) -> float:
    """The same from Python's or NumPy's numbers, as a float."""
    if type(amounts) in (int, float, bool):
        return float(amounts)
    if isinstance(amounts, list | tuple):
        return float(np.maximum(list(map(exact_violation, amounts)), 0).sum())
    try:
        if amounts is not None and not isinstance(amounts, str):
            return float(np.maximum(np.ma.filled(np.ma.array(amounts, float), np.nan), 0).sum())
    except (TypeError, ValueError):
        pass
    raise InputError(f"A violation must be a number or an array of numbers, not {amounts!r}.")


def feasibility_of(violation: Unchecked, objectives: Sequence[Objective]) -> Array:
    """uint32[n] words that fall as the violation grows. 0 or less is feasible, and NaN is worst.

    `violation` has an amount for each genome, or a row of amounts.
    """
    if isinstance(violation, Array):
        amount = jax.vmap(total_violation)(violation) if violation.ndim > 1 else violation
        words = forbid_gradient(_feasibility)(_as_float32(amount))
    else:
        info, exact = np.finfo(np.float32), np.array(list(map(exact_violation, violation)))
        size = np.where(exact <= 0, 0, np.clip(exact, info.tiny, info.max))
        size = np.where(np.isnan(exact), np.inf, size).astype(np.float32)
        words = cast(Array, ~size.view(np.uint32))
    for objective in objectives:  # NaN and the worse infinity both say that it failed.
        xp = namespace(words, objective.spread.gap)
        words = xp.where(objective.spread.gap < np.inf, words, np.uint32(0))
    return words


def _feasibility(amount: Array) -> Array:
    amount = jnp.where(jnp.isnan(amount), jnp.inf, amount)
    return ~lax.bitcast_convert_type(jnp.where(amount > 0, amount, 0), jnp.uint32)
