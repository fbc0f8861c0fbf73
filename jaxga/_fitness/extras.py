"""A fitness function's other outputs, as columns of words and back."""

import numbers
from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness import scoring
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.layout import Extra, Layout
from jaxga._tracing.node import namespace
from jaxga.typing import Values


class MissingExtra(InputError):
    """An algorithm needs an extra that the fitness lacks."""


def checked_names(extras: object) -> list[str]:
    """The names of a dict of extras, in the order of their columns."""
    if extras is None:
        return []
    if not isinstance(extras, Mapping) or not all(
        isinstance(name, str) and name.replace("-", "_").isidentifier() for name in extras
    ):
        raise InputError(f"extras must be a dict with names such as 'mass', not {extras!r}.")
    return sorted(extras)


def as_arrays(extras: Unchecked) -> dict[str, Array]:
    """The extras that a JAX function returned for one genome."""
    arrays = {}
    for name in checked_names(extras):
        try:
            arrays[name] = jnp.asarray(extras[name])
        except (TypeError, ValueError):
            raise _not_numbers(name, extras[name]) from None
    return arrays


def by_name(each: Sequence[Unchecked]) -> dict[str, list[object]]:
    """From a dict of extras for each genome, to a list of values for each name."""
    names = checked_names(each[0])
    for extras in each:
        if checked_names(extras) != names:
            raise InputError(
                f"Every genome must have the same extras. One has {names or 'none'}, and another "
                f"{checked_names(extras) or 'none'}. Return NaN for a value that is missing."
            )
    return {name: [extras[name] for extras in each] for name in names}


def encode(name: str, values: Unchecked, n: int) -> tuple[Extra, Array]:
    """One extra of n genomes, as uint32[n, width]. NumPy and Python keep their precision."""
    words: Sequence[Values]
    if isinstance(values, Array):
        if not jnp.isdtype(values.dtype, ("bool", "integral", "real floating")):
            raise _not_numbers(name, values.dtype)
        words, encoding = scoring.words_of(values, minimise=False)
        shape, dtype = values.shape, values.dtype
    else:
        array, encoding = _exact_array(name, values), Encoding("python")
        words, shape, dtype = encoding.encode(array), array.shape, None
    if shape[:1] != (n,):
        raise InputError(
            f"The extra {name!r} needs a value for each of the {n} genomes, not the shape {shape}."
        )
    extra = Extra(name, shape[1:], encoding, dtype)
    return extra, namespace(*words).stack(words, -1).reshape(n, extra.width)


def _exact_array(name: str, values: Unchecked) -> np.ndarray:
    """float64, or Python's own numbers if some are integers that float64 would round."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(
            f"The extra {name!r} must have the same shape for every genome. Pad it, for example "
            "with NaN."
        ) from None
    if array.dtype.kind in "biuf" and not (np.abs(array.astype(float)) >= 2**53).any():
        return array.astype(float)
    array = np.array(values, object)
    for value in array.flat:
        if not isinstance(value, numbers.Number | np.bool_) or isinstance(value, complex):
            raise _not_numbers(name, value)
    return np.array([scoring.number(value) for value in array.flat], object).reshape(array.shape)


def _not_numbers(name: str, found: object) -> InputError:
    return InputError(
        f"The extra {name!r} must be a real number or an array of them, not {found!r}. "
        "Give text a number, and each entry of a dict a name of its own."
    )


def extra_words(rows: Values, layout: Layout) -> dict[str, tuple[list[Array], Encoding]]:
    """The words and the encoding of each extra in rows of fitness."""
    found = {}
    for extra, columns in layout.extra_columns():
        width = extra.encoding.width
        block = cast(Array, rows[..., columns].reshape(*rows.shape[:-1], *extra.shape, width))
        found[extra.name] = [block[..., word] for word in range(width)], extra.encoding
    return found


def extras_in(rows: Values, layout: Layout) -> dict[str, Array]:
    """The extras in rows of fitness. Inside jit, 64-bit numbers are rounded to float32."""
    found = {}
    for extra, (words, _) in zip(layout.extras, extra_words(rows, layout).values(), strict=True):
        if isinstance(rows, jax.Array):
            values = decode(words, extra.encoding, approximate=True)
        else:
            values = cast(Array, extra.encoding.decode(words))
        found[extra.name] = values if extra.dtype is None else values.astype(extra.dtype)
    return found
