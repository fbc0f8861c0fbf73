"""A rough estimate of what a jaxpr costs to run, from its shapes alone."""

import math
from typing import Any, NamedTuple

from jax.extend.core import Jaxpr, JaxprEqn

from jaxga._tracing.jaxprs import DATA_MOVEMENT, sub_jaxprs

_PRODUCTS_PER_NUMBER = 8
"""A matrix product runs about so many times as fast as code that goes element by element."""


class Cost(NamedTuple):
    """A loop of no fixed length counts once.

    Attributes:
        numbers: how many numbers it computes.
        passes: how many passes its loops make. They follow each other, however wide the device.
    """

    numbers: int
    passes: int


def cost_of(jaxpr: Jaxpr) -> Cost:
    """The cost of one call."""
    numbers = passes = 0
    for eqn in jaxpr.eqns:
        inner = list(map(cost_of, sub_jaxprs(eqn)))
        if inner and not eqn.primitive.name.startswith(("reduce", "scatter")):
            length = eqn.params.get("length", 0)
            numbers += max(length, 1) * sum(own.numbers for own in inner)
            passes += length + max(length, 1) * sum(own.passes for own in inner)
        else:
            numbers += _numbers(eqn)
    return Cost(numbers, passes)


def _numbers(eqn: JaxprEqn) -> int:
    name = eqn.primitive.name
    arrays: list[Any] = [
        v.aval for v in (*eqn.outvars, *([] if name in DATA_MOVEMENT else eqn.invars))
    ]
    largest = max((getattr(array, "size", 0) for array in arrays), default=0)
    if name == "dot_general":
        (summed, _), _ = eqn.params["dimension_numbers"]
        terms = math.prod(arrays[1].shape[axis] for axis in summed)
    elif name == "conv_general_dilated":
        terms = arrays[2].size // arrays[2].shape[eqn.params["dimension_numbers"].rhs_spec[0]]
    else:
        return largest
    return max(largest, arrays[0].size * terms // _PRODUCTS_PER_NUMBER)
