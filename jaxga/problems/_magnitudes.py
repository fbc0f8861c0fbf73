"""Refusing a traced fitness whose values do not fit their type, by bounds on each number."""

import math

import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxga._common.checks import InputError
from jaxga._common.narrowing import MIN_STEPS
from jaxga._tracing.jaxprs import unclosed
from jaxga._tracing.node import has_tracers
from jaxga.typing import PyTree

Bounds = tuple[np.ndarray, np.ndarray] | None
"""The least and the greatest that each number of an array may be. None if that is not known."""

_MAX_SIZE = 2**22
_MEND = "Set jax_enable_x64 and compute in 64 bits, or use problems.from_host."
_TOTALS = {"reduce_sum", "cumsum", "dot_general", "reduce_prod"}
_MAY_WRAP = ("int8", "int16", "int32", "uint8", "uint16")
"""A uint32 is mostly a hash, which wraps on purpose."""


def bounds_of(value: PyTree) -> Bounds:
    """Those of an array which is known."""
    dtype = getattr(value, "dtype", np.dtype(float))
    is_number = not has_tracers(value) and isinstance(dtype, np.dtype) and dtype.kind in "biuf"
    if not is_number or np.size(value) > _MAX_SIZE:
        return None
    return (exact := np.asarray(value, float)), exact


def check_magnitudes(jaxpr: Jaxpr, given: list[Bounds]) -> None:
    """Follow the bounds from a jaxpr's inputs to its results.

    Raises:
        InputError: if an integer may wrap around, or a constant drowns a result.
    """
    with np.errstate(all="ignore"):
        for result, bounds in zip(jaxpr.outvars, _followed(jaxpr, given), strict=True):
            _check_wrapping(result, bounds)


def _followed(jaxpr: Jaxpr, given: list[Bounds]) -> list[Bounds]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: PyTree) -> Bounds:
        return bounds_of(atom.val) if isinstance(atom, Literal) else known.get(atom)

    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            inner, constants = unclosed(eqn.params["jaxpr"])
            found = _followed(inner, [*map(bounds_of, constants), *inputs])
            known.update(zip(eqn.outvars, found, strict=True))
        elif len(eqn.outvars) == 1:
            known[eqn.outvars[0]] = bounds = _bounds_after(eqn, inputs)
            is_last = any(own is eqn.outvars[0] for own in jaxpr.outvars)
            _check(eqn, inputs, bounds, is_last)
    return list(map(read, jaxpr.outvars))


def _bounds_after(eqn: JaxprEqn, inputs: PyTree) -> Bounds:
    name, result = eqn.primitive.name, eqn.outvars[0].aval
    shape, params = getattr(result, "shape", ()), eqn.params
    if not 0 < math.prod(shape) <= _MAX_SIZE:
        return None
    if getattr(result, "dtype", None) == np.bool_:
        return np.broadcast_to(0.0, shape), np.broadcast_to(1.0, shape)
    inputs = inputs[:1] if name == "gather" else inputs[1:] if name == "select_n" else inputs
    if not inputs or any(own is None for own in inputs):
        return None
    low, high = first = inputs[0]
    match name:
        case "add":
            return low + inputs[1][0], high + inputs[1][1]
        case "sub":
            return low - inputs[1][1], high - inputs[1][0]
        case "mul":
            return _span([a * b for a in first for b in inputs[1]])
        case "neg":
            return -high, -low
        case "abs":
            return _span([abs(low), abs(high), abs(np.clip(0, low, high))])
        case "integer_pow" | "square" if params.get("y", 2) > 0:
            return _span([own ** params.get("y", 2) for own in (low, high, np.clip(0, low, high))])
        case "select_n":
            return _span([own for case in inputs for own in case])
        case "reduce_sum":
            return low.sum(params["axes"]), high.sum(params["axes"])
        case "cumsum" if not params["reverse"]:
            return low.cumsum(params["axis"]), high.cumsum(params["axis"])
        case "reduce_prod":
            most = np.maximum(-low, high).prod(params["axes"])
            return (low.prod(params["axes"]) if (low >= 0).all() else -most), most
        case "dot_general" if not params["dimension_numbers"][1][0]:
            return _of_product(first, inputs[1], params["dimension_numbers"][0])
        case "convert_element_type" | "reshape" | "squeeze":
            return np.reshape(low, shape), np.reshape(high, shape)
        case "broadcast_in_dim":
            new = [axis for axis in range(len(shape)) if axis not in params["broadcast_dimensions"]]
            low, high = (np.broadcast_to(np.expand_dims(own, new), shape) for own in first)
            return low, high
        case "slice":
            steps = params["strides"] or [1] * len(shape)
            part = tuple(map(slice, params["start_indices"], params["limit_indices"], steps))
            return low[part], high[part]
        case "gather":
            return np.broadcast_to(low.min(), shape), np.broadcast_to(high.max(), shape)
    return None


def _span(options: list[np.ndarray]) -> Bounds:
    stacked = np.array(np.broadcast_arrays(*options))
    return stacked.min(0), stacked.max(0)


def _of_product(left: PyTree, right: PyTree, axes: PyTree) -> Bounds:
    """Each number is its middle, give or take a radius."""
    (a, around_a), (b, around_b) = (
        ((high + low) / 2, (high - low) / 2) for low, high in (left, right)
    )
    middle = np.tensordot(a, b, axes)
    radius = np.tensordot(abs(a) + around_a, around_b, axes) + np.tensordot(around_a, abs(b), axes)
    are_positive = (left[0] >= 0).all() and (right[0] >= 0).all()
    return np.maximum(middle - radius, 0 if are_positive else -np.inf), middle + radius


def _check(eqn: JaxprEqn, inputs: list[Bounds], bounds: Bounds, is_last: bool) -> None:
    name, dtype = eqn.primitive.name, getattr(eqn.outvars[0].aval, "dtype", None)
    if name == "dot_general" and dtype == np.bool_:
        raise InputError(
            "A product of two arrays of bools is one bool, and counts nothing. Convert the genome "
            "first, with genome.astype(int)."
        )
    if bounds is None:
        return
    if name in _TOTALS:
        _check_wrapping(eqn.outvars[0], bounds)
    if name == "convert_element_type" and dtype != np.uint32:
        _check_wrapping(eqn.invars[0], inputs[0])
    if is_last and name in ("add", "sub") and dtype == np.float32 and not np.ndim(bounds[0]):
        _check_drowning(eqn, inputs)


def _check_wrapping(value: PyTree, bounds: Bounds) -> None:
    if bounds is None or value.aval.dtype.name not in _MAY_WRAP:
        return
    kind, low, high = np.iinfo(value.aval.dtype), bounds[0].min(initial=0), bounds[1].max(initial=0)
    if low < kind.min or high > kind.max:
        reach, limit = (high, kind.max) if high > kind.max else (low, kind.min)
        mend = _MEND if kind.bits == 32 else "Convert to a wider type first, with astype(int)."
        raise InputError(
            f"A value may reach {reach:.3g}, and {kind.dtype} wraps at {limit:.3g}. {mend}"
        )


def _check_drowning(eqn: JaxprEqn, inputs: PyTree) -> None:
    rest, constant = sorted(float(np.abs(own).max()) for own in inputs)
    is_constant = any(isinstance(own, Literal) and abs(own.val) == constant for own in eqn.invars)
    if is_constant and constant > 2**24 and 0 < rest < MIN_STEPS * np.spacing(np.float32(constant)):
        raise InputError(
            f"Beside {constant:g}, float32 drops the rest of this fitness. Leave that constant "
            f"out. Or: {_MEND}"
        )
