"""Running a traced function on matrices that are `Factored`, without forming them.

`x @ (w + outer(a, b))` is `x @ w + (x @ a) * b`. Under `vmap`, all genomes then share one large
product with `w`. Each rule here does the like for one of JAX's primitives. It may return None, and
a primitive may have no rule. The matrix is then formed, which is slower and just as right.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxga._tracing.jaxprs import bind, nested, unclosed
from jaxga._tracing.programs import Closure
from jaxga.spaces._low_rank import Factored, outer
from jaxga.typing import PyTree

Value: TypeAlias = PyTree
"""An array, or a `Factored`."""

_CALLS = {"jit", "closed_call", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call"}
"""These hold one jaxpr. Any derivatives in a traced function are already worked out."""


class Interpreter:
    """Calls a traced function.

    Attributes:
        formed: the names of the matrices that had to be formed, each with the primitive to blame.
        largest: the most numbers in any array that was made of a matrix, for one genome.
    """

    def __init__(self) -> None:
        self.formed: dict[str, str] = {}
        self.largest = 1

    def call(self, function: Closure, *leaves: Value) -> PyTree:
        """The function's result, for the leaves of its arguments."""
        found = self._run(function.program.jaxpr, *function.arrays, *leaves)
        arrays = [jnp.asarray(self._dense(own, "the result")) for own in found]
        return function.program.outputs.unflatten(arrays)

    def _dense(self, value: Value, cause: str) -> Value:
        if not isinstance(value, Factored):
            return value
        if sum(size > 1 for size in value.base.shape) > 1:  # One row of it costs little.
            self.formed.setdefault(value.name, cause)
        self.largest = max(self.largest, value.base.size)
        return value.formed()

    def _run(self, closed: Jaxpr | ClosedJaxpr, *given: Value) -> list[Value]:
        jaxpr, constants = unclosed(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *given], strict=True))

        def read(atom: PyTree) -> Value:
            return atom.val if isinstance(atom, Literal) else known[atom]

        for eqn in jaxpr.eqns:
            known.update(
                zip(eqn.outvars, self._apply(eqn, list(map(read, eqn.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))

    def _apply(self, eqn: JaxprEqn, inputs: list[Value]) -> Sequence[Value]:
        name = eqn.primitive.name
        if not any(isinstance(own, Factored) for own in inputs):
            return bind(eqn, inputs)
        if name in _CALLS:
            return self._run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], *inputs)
        if name in ("scan", "while", "cond"):
            return {"scan": self._scan, "while": self._while, "cond": self._cond}[name](eqn, inputs)
        if name in ("dot_general", "conv_general_dilated") and isinstance(inputs[1], Factored):
            inputs = [self._dense(inputs[0], name), inputs[1]]
        found = _RULES[name](eqn, *inputs) if name in _RULES else None
        if found is None:
            return bind(eqn, [self._dense(own, name) for own in inputs])
        self.largest = max([self.largest, *(a.size for a in found if not isinstance(a, Factored))])
        return found

    def _arrays(self, values: Sequence[Value], eqn: JaxprEqn) -> list[Array]:
        return [self._dense(own, eqn.primitive.name) for own in values]

    def _scan(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        fixed, carried = _scan_sizes(eqn)
        constants, first, stacked = (
            inputs[:fixed],
            inputs[fixed:][:carried],
            inputs[fixed:][carried:],
        )

        def row_of(whole: Value, row: PyTree) -> Value:  # As for a stack of layers.
            if not isinstance(whole, Factored):
                return row
            _, second, *others = whole.factors
            return Factored(row[0], (second * row[1][:, None], *others), whole.name)

        def step(carry: list[Array], rows: PyTree) -> tuple[list[Array], list[Array]]:
            found = self._run(eqn.params["jaxpr"], *constants, *carry, *map(row_of, stacked, rows))
            return self._arrays(found[:carried], eqn), self._arrays(found[carried:], eqn)

        stacked = [
            a.formed() if isinstance(a, Factored) and a.base.ndim < 2 else a for a in stacked
        ]
        rows = [(a.base, a.factors[0].T) if isinstance(a, Factored) else a for a in stacked]
        settings = {name: eqn.params[name] for name in ("length", "reverse")}
        last, outputs = lax.scan(step, self._arrays(first, eqn), rows, **settings)
        return [*last, *outputs]

    def _while(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        params = eqn.params
        for_test, rest = inputs[: params["cond_nconsts"]], inputs[params["cond_nconsts"] :]
        for_body, first = rest[: params["body_nconsts"]], rest[params["body_nconsts"] :]
        return lax.while_loop(
            lambda carry: self._run(params["cond_jaxpr"], *for_test, *carry)[0],
            lambda carry: self._arrays(self._run(params["body_jaxpr"], *for_body, *carry), eqn),
            self._arrays(first, eqn),
        )

    def _cond(self, eqn: JaxprEqn, inputs: list[Value]) -> list[Value]:
        """If the genomes disagree, `vmap` takes all branches, and gives each genome its own matrix.

        So all are taken here, with the shared one. But a loop in the wrong branch might never end.
        """
        index, branches = inputs[0], eqn.params["branches"]

        def taken(branch: ClosedJaxpr) -> list[Array]:
            return list(map(jnp.asarray, self._arrays(self._run(branch, *inputs[1:]), eqn)))

        inner = (own for branch in branches for own, _ in nested(unclosed(branch)[0]))
        has_loop = any(own.primitive.name == "while" for jaxpr in inner for own in jaxpr.eqns)
        if has_loop or eqn.effects or eqn.params.get("branches_platforms"):
            return bind(eqn, self._arrays(inputs, eqn))
        return [lax.select_n(index, *each) for each in zip(*map(taken, branches), strict=True)]


def _scan_sizes(eqn: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constant, and how many are carried. The others gain an axis.

    The parameters that say so differ between versions of JAX.
    """

    def unstacked(outside: PyTree, inner: PyTree) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inner, strict=True))

    body = unclosed(eqn.params["jaxpr"])[0]
    carried = unstacked(eqn.outvars, body.outvars)
    return unstacked(eqn.invars, body.invars) - carried, carried


def _bases(values: Sequence[Value]) -> list[Array]:
    return [own.base if isinstance(own, Factored) else own for own in values]


def _product(eqn: JaxprEqn, *pair: Value) -> list[Array]:
    """`dot_general`. The array meets the factors of the shared axes first, and shrinks."""
    side = int(isinstance(pair[1], Factored))
    matrix, x = pair[side], jnp.asarray(pair[1 - side])
    summed, batched = eqn.params["dimension_numbers"]
    # Each axis gets a label, as in `einsum`. That of the rank is 0.
    of_x = list(range(1, x.ndim + 1))
    of_matrix = list(range(x.ndim + 1, x.ndim + 1 + matrix.base.ndim))
    shared = [*summed[side], *batched[side]]
    for own, other in zip(shared, [*summed[1 - side], *batched[1 - side]], strict=True):
        of_matrix[own] = of_x[other]
    free = [[a for a in of_x if a not in of_matrix], [a for a in of_matrix if a not in of_x]]
    labels = [of_x[axis] for axis in batched[1 - side]] + free[1 - side] + free[side]

    (whole,), kept = bind(eqn, _bases(pair)), [0, *(a for a in labels if a in of_x)]
    factors = [own.astype(whole.dtype) for own in matrix.factors]
    operands = [own for axis in shared for own in (factors[axis], [0, of_matrix[axis]])]
    operands = operands or [jnp.ones(len(factors[0]), whole.dtype), [0]]
    change = jnp.einsum(
        x.astype(whole.dtype), of_x, *operands, kept, precision=eqn.params["precision"]
    )
    change = jnp.expand_dims(change, [1 + labels.index(label) for label in free[1]])
    for label in free[1]:
        change *= _along(factors[of_matrix.index(label)], labels.index(label), whole.ndim)
    return [whole + change.sum(0)]


def _along(factor: Array, axis: int, count: int) -> Array:
    """A factor with its rank first, and then its size along one of so many axes."""
    return jnp.expand_dims(factor, [1 + other for other in range(count) if other != axis])


def _convolution(eqn: JaxprEqn, x: Value, kernel: Value) -> list[Array] | None:
    """The channels are added up first. Each place of the window then gives one channel."""
    params = eqn.params
    if isinstance(x, Factored) or params["feature_group_count"] * params["batch_group_count"] > 1:
        return None
    (_, channel, *_), (outs, ins, *window), (_, feature, *_) = params["dimension_numbers"]
    (whole,), shape = bind(eqn, [x, kernel.base]), kernel.base.shape
    places = math.prod(shape[axis] for axis in window)
    picker = np.eye(places, dtype=x.dtype).reshape(places, 1, *(shape[axis] for axis in window))
    picker = picker.transpose(np.argsort([outs, ins, *window]))

    def change(factors: tuple[Array, ...]) -> Array:
        mixed = jnp.expand_dims(
            jnp.tensordot(x, factors[ins], (channel, 0), precision=params["precision"]), channel
        )
        weights = outer(jnp.ones((1, 1), x.dtype), *(factors[axis][None] for axis in window))
        found = (bind(eqn, [mixed, picker])[0] * _along(weights, feature, x.ndim)[0]).sum(
            feature, keepdims=True
        )
        return found * _along(factors[outs][None], feature, x.ndim)[0]

    return [whole + jax.vmap(change)(kernel.factors).sum(0).astype(whole.dtype)]


def _gather(eqn: JaxprEqn, table: Factored, indices: Array) -> list[Array]:
    """Each number that is picked changes by the product of its places' factors."""
    picking = eqn.replace(params=eqn.params | {"fill_value": 0})
    (whole,), change = bind(eqn, [table.base, indices]), jnp.ones((), table.base.dtype)
    for axis, factor in enumerate(table.factors):
        (places,) = bind(picking, [lax.broadcasted_iota("int32", table.base.shape, axis), indices])
        change *= factor[:, places]
    (is_inside,) = bind(picking, [jnp.ones(table.base.shape, bool), indices])
    return [whole + jnp.where(is_inside, change.sum(0), 0)]


def _regrouped(eqn: JaxprEqn, matrix: Factored, *_: Value) -> list[Factored] | None:
    """A new shape in which axes are joined, or axes of 1 come or go. None may be split."""
    (base,), left, factors = bind(eqn, [matrix.base]), list(matrix.factors), list[Array]()
    if (
        base.size != matrix.base.size
        or not base.ndim
        or (eqn.params.get("dimensions") and eqn.primitive.name == "reshape")
    ):
        return None
    for axis, size in enumerate(base.shape, 1):
        joined = jnp.ones_like(left[0][:, :1] if left else factors[0][:, :1])
        while left and (joined.shape[1] < size or axis == base.ndim):
            joined = outer(joined, left.pop(0))
        factors.append(joined)
    fits = tuple(own.shape[1] for own in factors) == base.shape
    return [Factored(base, tuple(factors), matrix.name)] if fits else None


def _by_axis(change: Callable[..., Array]) -> Callable[..., list[Factored]]:
    """The rule for a primitive that does to each factor what it does along that axis."""

    def rule(eqn: JaxprEqn, matrix: Factored, *more: Array) -> list[Factored]:
        (base,) = bind(eqn, [matrix.base, *more])
        factors = (change(eqn.params, matrix.factors, axis, *more) for axis in range(base.ndim))
        return [Factored(base, tuple(factors), matrix.name)]

    return rule


def _sliced(params: PyTree, factors: PyTree, axis: int) -> Array:
    ends = (
        params[name] and params[name][axis]
        for name in ("start_indices", "limit_indices", "strides")
    )
    return factors[axis][:, slice(*ends)]


def _sliced_at(params: PyTree, factors: PyTree, axis: int, *starts: Array) -> Array:
    size = params["slice_sizes"][axis]
    return lax.dynamic_slice_in_dim(
        factors[axis], starts[axis], size, 1, allow_negative_indices=False
    )


def _split(eqn: JaxprEqn, matrix: Factored) -> list[Factored]:
    axis, factors = eqn.params["axis"], matrix.factors
    parts = zip(
        bind(eqn, [matrix.base]), lax.split(factors[axis], eqn.params["sizes"], 1), strict=True
    )
    return [
        Factored(a, (*factors[:axis], own, *factors[axis + 1 :]), matrix.name) for a, own in parts
    ]


def _concatenated(eqn: JaxprEqn, *parts: Value) -> list[Factored]:
    """The ranks add up. Each part's factor is 0 outside its own stretch."""
    (base,), axis, start, each = bind(eqn, _bases(parts)), eqn.params["dimension"], 0, []
    for part, array in zip(parts, _bases(parts), strict=True):
        end = start + array.shape[axis]
        if isinstance(part, Factored):
            own = jnp.pad(part.factors[axis], ((0, 0), (start, base.shape[axis] - end)))
            each.append((*part.factors[:axis], own, *part.factors[axis + 1 :]))
        start = end
    name = " and ".join(own.name for own in parts if isinstance(own, Factored))
    return [Factored(base, tuple(map(jnp.concatenate, zip(*each, strict=True))), name)]


def _scaled(eqn: JaxprEqn, *inputs: Value) -> list[Factored] | None:
    """A product with one number, a quotient by one, or a change of sign."""
    (place, *others) = (k for k, own in enumerate(inputs) if isinstance(own, Factored))
    is_scalar = all(not np.ndim(own) for k, own in enumerate(_bases(inputs)) if k != place)
    if others or not is_scalar or (place and eqn.primitive.name == "div"):
        return None
    (first, *rest), name = inputs[place].factors, inputs[place].name
    (first,) = bind(eqn, [first if k == place else own for k, own in enumerate(inputs)])
    return [Factored(bind(eqn, _bases(inputs))[0], (first, *rest), name)]


def _same(eqn: JaxprEqn, matrix: Factored) -> list[Factored] | None:
    """A primitive that keeps the values. One that rounds them does not."""
    (base,) = bind(eqn, [matrix.base])
    return [matrix._replace(base=base)] if base.dtype == matrix.base.dtype else None


_RULES: dict[str, Callable[..., Sequence[Value] | None]] = {
    "dot_general": _product,
    "conv_general_dilated": _convolution,
    "gather": _gather,
    "split": _split,
    "concatenate": _concatenated,
    "transpose": _by_axis(lambda params, factors, axis: factors[params["permutation"][axis]]),
    "rev": _by_axis(
        lambda params, own, axis: own[axis][:, :: -1 if axis in params["dimensions"] else 1]
    ),
    "slice": _by_axis(_sliced),
    "dynamic_slice": _by_axis(_sliced_at),
    **dict.fromkeys(("reshape", "squeeze", "broadcast_in_dim"), _regrouped),
    **dict.fromkeys(("mul", "div", "neg"), _scaled),
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient", "name"), _same),
}
