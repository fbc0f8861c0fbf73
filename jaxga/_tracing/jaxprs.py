"""Reading jaxprs: the ones nested in an equation, and what its primitive does with floats."""

from collections.abc import Iterator, Sequence

import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxga.typing import Values

DATA_MOVEMENT = {
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "squeeze"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "split", "stack", "transpose", "unstack"),
    *("abs", "neg", "select_n", "bitcast_convert_type", "convert_element_type"),
}
"""These primitives do no arithmetic, so XLA may fuse a product before one with a sum after it."""

COMPARISONS = {
    *("eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to", "is_finite", "iota", "sign"),
    *("floor", "ceil", "round", "clamp", "max", "min", "sort", "top_k"),
    *("argmax", "argmin", "reduce_max", "reduce_min"),
}
"""These primitives compare floats or pick among them, and so have no rounding error."""


def float_types(eqn: JaxprEqn) -> set[str]:
    """The names of the float types among an equation's inputs and outputs."""
    dtypes = {getattr(v.aval, "dtype", bool) for v in (*eqn.invars, *eqn.outvars)}
    return {str(dtype) for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)}


def unclosed(jaxpr: Jaxpr | ClosedJaxpr) -> tuple[Jaxpr, list[Values]]:
    """A jaxpr without its constants, and those constants."""
    return (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, [])


def sub_jaxprs(eqn: JaxprEqn) -> Iterator[Jaxpr]:
    """The jaxprs among an equation's parameters, such as the body of a loop."""
    return (unclosed(jaxpr)[0] for jaxpr in _jaxpr_params(eqn))


def nested(jaxpr: Jaxpr) -> Iterator[tuple[Jaxpr, list[Values]]]:
    """A jaxpr and every jaxpr inside it, each once, with its constants."""
    waiting, seen = [(jaxpr, list[Values]())], set()
    while waiting:
        yield (found := waiting.pop())
        for eqn in found[0].eqns:
            for inner in _jaxpr_params(eqn):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(unclosed(inner))


def bind(eqn: JaxprEqn, inputs: Sequence[Values]) -> list[Array]:
    """Evaluate an equation."""
    with eqn.ctx.manager:
        found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return found if eqn.primitive.multiple_results else [found]


def _jaxpr_params(eqn: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    for value in eqn.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Jaxpr | ClosedJaxpr):
                yield part
