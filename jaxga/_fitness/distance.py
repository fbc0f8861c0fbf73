"""How far apart two fitness values are, even where float32 cannot tell them apart."""

import jax.numpy as jnp
from jax import Array

from jaxga._fitness.decoding import SIGN
from jaxga._fitness.fitness import Fitness


def distance(better: Fitness, worse: Fitness) -> Array:
    """float32: by how much the values of one objective differ, where the first is no worse."""
    encoding, (first, *first_rest), (second, *second_rest) = (
        better.encodings[0],
        better.words,
        worse.words,
    )
    is_float = encoding.dtype.kind == "f"
    if encoding.width == 1:
        return abs(better.values - worse.values) if is_float else (first - second).astype("float32")
    # The words count the values in order, so their difference is in units of the last digit.
    borrow = (first_rest[0] < second_rest[0]).astype(jnp.uint32)
    units = (first - second - borrow).astype("float32") * 2.0**32
    units += (first_rest[0] - second_rest[0]).astype("float32")
    if not is_float:
        return units
    high = ~first if encoding.minimise else first
    exponent = (jnp.where(high < SIGN, ~high, high) >> 20 & 0x7FF).astype(jnp.int32)
    rough = abs(better.values - worse.values).astype("float32")
    return jnp.where(units < 2.0**42, jnp.ldexp(units, exponent - 1075), rough)
