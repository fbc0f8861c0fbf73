"""Refusing a traced fitness whose values do not fit 32 bits, by bounds on each number's size."""

import math

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxga._common.checks import InputError
from jaxga._common.narrowing import MIN_STEPS
from jaxga._tracing.jaxprs import unclosed
from jaxga._tracing.node import has_tracers
from jaxga.typing import PyTree

Size = np.ndarray | None
"""For each number of an array, a bound on its absolute value. None if that is not known."""

_MAX_SIZE = 2**22
_MEND = "Set jax_enable_x64 and compute in 64 bits, or use problems.from_host."


def size_of(value: PyTree) -> Size:
    """That of an array which is known."""
    dtype = getattr(value, "dtype", np.dtype(float))
    is_number = not has_tracers(value) and isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    return np.abs(np.asarray(value, float)) if is_number and np.size(value) <= _MAX_SIZE else None


def checked_sizes(jaxpr: Jaxpr, given: list[Size]) -> list[Size]:
    """The sizes of a jaxpr's results, from those of its inputs.

    Raises:
        InputError: if a sum may wrap around, or a constant drowns a result.
    """
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: PyTree) -> Size:
        return size_of(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for eqn in jaxpr.eqns:
        sizes = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            inner, constants = unclosed(eqn.params["jaxpr"])
            found = checked_sizes(inner, [*map(size_of, constants), *sizes])
            known.update(zip(eqn.outvars, found, strict=True))
        elif len(eqn.outvars) == 1:
            known[eqn.outvars[0]] = size = _size_after(eqn, sizes)
            _check(eqn, sizes, size, is_last=any(own is eqn.outvars[0] for own in jaxpr.outvars))
    return list(map(read, jaxpr.outvars))


def _size_after(eqn: JaxprEqn, sizes: PyTree) -> Size:
    name, result = eqn.primitive.name, eqn.outvars[0].aval
    shape, params = getattr(result, "shape", ()), eqn.params
    if math.prod(shape) > _MAX_SIZE:
        return None
    if getattr(result, "dtype", None) == np.bool_:
        return np.broadcast_to(1.0, shape)
    if any(own is None for own in (sizes[:1] if name == "gather" else sizes)) or not sizes:
        return None
    match name:
        case "add" | "sub":
            return sizes[0] + sizes[1]
        case "mul":
            return sizes[0] * sizes[1]
        case "integer_pow" | "square" if params.get("y", 2) > 0:
            return sizes[0] ** params.get("y", 2)
        case "select_n":
            return np.maximum(sizes[1], sizes[-1])
        case "reduce_sum":
            return sizes[0].sum(params["axes"])
        case "dot_general" if not params["dimension_numbers"][1][0]:
            return np.tensordot(sizes[0], sizes[1], params["dimension_numbers"][0])
        case "convert_element_type" | "abs" | "neg" | "reshape" | "squeeze":
            return np.reshape(sizes[0], shape)
        case "broadcast_in_dim" | "gather" | "slice":
            return np.broadcast_to(sizes[0].max(initial=0), shape)
    return None


def _check(eqn: JaxprEqn, sizes: PyTree, size: Size, is_last: bool) -> None:
    name, dtype = eqn.primitive.name, getattr(eqn.outvars[0].aval, "dtype", None)
    if name == "dot_general" and dtype == np.bool_:
        raise InputError(
            "A product of two arrays of bools is one bool, and counts nothing. Convert the genome "
            "first, with genome.astype(int)."
        )
    if size is None:
        return
    if (
        name in ("reduce_sum", "dot_general")
        and dtype == np.int32
        and np.max(size, initial=0) >= 2**31
    ):
        raise InputError(f"A sum may reach {np.max(size):.3g}, and int32 wraps at 2.1e9. {_MEND}")
    if is_last and name in ("add", "sub") and dtype == np.float32 and not np.ndim(size):
        rest, constant = sorted(map(float, sizes))
        is_constant = any(
            isinstance(own, Literal) and abs(own.val) == constant for own in eqn.invars
        )
        if (
            is_constant
            and constant > 2**24
            and 0 < rest < MIN_STEPS * np.spacing(np.float32(constant))
        ):
            raise InputError(
                f"Beside {constant:g}, float32 drops the rest of this fitness. Leave that constant "
                f"out. Or: {_MEND}"
            )
