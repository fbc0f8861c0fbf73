"""What one step of a traced program does with floats."""

from collections.abc import Iterator

import jax.numpy as jnp

from jaxga._tracing.internals import ClosedJaxpr, Jaxpr, JaxprEqn

MOVING = {
    *("broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "slice", "squeeze"),
    *("dynamic_slice", "dynamic_update_slice", "gather", "split", "stack", "transpose", "unstack"),
    *("abs", "neg", "select_n", "bitcast_convert_type", "convert_element_type"),
}
"""These pass floats on, so that a compiler may see through them."""

COMPARING = {
    *("eq", "ne", "lt", "le", "gt", "ge", "eq_to", "lt_to", "le_to", "is_finite", "iota", "sign"),
    *("floor", "ceil", "round", "clamp", "max", "min", "sort", "top_k"),
    *("argmax", "argmin", "reduce_max", "reduce_min"),
}
"""These are exact too."""


def floats_of(step: JaxprEqn) -> set[str]:
    """The names of the float types that a step takes or gives."""
    kinds = {getattr(v.aval, "dtype", bool) for v in (*step.invars, *step.outvars)}
    return {str(kind) for kind in kinds if jnp.issubdtype(kind, jnp.inexact)}


def programs_in(step: JaxprEqn) -> Iterator[Jaxpr]:
    """The programs that a step holds, such as the body of a loop."""
    for value in step.params.values():
        for part in value if isinstance(value, tuple) else (value,):
            if isinstance(part, Jaxpr | ClosedJaxpr):
                yield part.jaxpr if isinstance(part, ClosedJaxpr) else part
