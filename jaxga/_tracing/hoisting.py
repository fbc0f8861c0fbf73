"""Sorting once what is the same for every genome, such as the order of a shared minibatch.

Under `vmap`, a function would sort its equal keys once for each genome. Not batching the key would
mend that, but XLA would then round the function's floats otherwise. So only the sorts are hoisted.
"""

from collections.abc import Callable, Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxga._tracing.jaxprs import bind, nested, read
from jaxga._tracing.programs import Closure
from jaxga.typing import PyTree, Values

_SORTS = {"sort", "top_k"}
_CONSTANT, _SHARED, _OWN = range(3)  # What a value depends on: nothing, the key, or the genome.

Sort = Callable[[JaxprEqn, list[Array]], list[Array]]


def shared_sorts(function: Closure, key: Array) -> list[list[Array]]:
    """The results of each sort in `function(genome, key)` that depends on the key alone."""
    program, found = function.program, []
    if not program.primitives & _SORTS or program.jaxpr.effects:
        return []

    def sort(eqn: JaxprEqn, inputs: list[Array]) -> list[Array]:
        found.append(bind(eqn, inputs))
        return found[-1]

    avals = [cast(ShapedArray, v.aval) for v in program.jaxpr.invars[len(function.arrays) : -1]]
    _call(function, [jnp.zeros(a.shape, a.dtype) for a in avals], key, sort)  # XLA drops the rest.
    return found


def call_with_sorts(function: Closure, genome: PyTree, key: Array, sorts: PyTree) -> PyTree:
    """`function(genome, key)`, with what `shared_sorts` gave in place of those sorts."""
    if not sorts:
        return function(genome, key)
    left = iter(sorts)
    results = _call(function, jax.tree.leaves(genome), key, lambda *_: next(left))
    return function.program.outputs.unflatten(results)


def _call(function: Closure, genome: list[Array], key: Array, sort: Sort) -> list[Values]:
    levels = [_CONSTANT] * len(function.arrays) + [_OWN] * len(genome) + [_SHARED]
    return _evaluate(function.program.jaxpr, [*function.arrays, *genome, key], levels, sort)


def _evaluate(
    jaxpr: Jaxpr, values: Sequence[Values], levels: list[int], sort: Sort
) -> list[Values]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))
    level_of = dict(zip(jaxpr.invars, levels, strict=True))
    for eqn in jaxpr.eqns:
        inputs = [read(known, atom) for atom in eqn.invars]
        own = [level_of.get(v, _CONSTANT) if isinstance(v, Var) else _CONSTANT for v in eqn.invars]
        level, found = max(own, default=_CONSTANT), list[Values]()
        if eqn.primitive.name in _SORTS and level == _SHARED:
            found += sort(eqn, inputs)
        elif eqn.primitive.name == "jit" and _has_sort((inner := eqn.params["jaxpr"]).jaxpr):
            found += _evaluate(inner.jaxpr, [*inner.consts, *inputs], own, sort)
        else:
            found += bind(eqn, inputs)
        known.update(zip(eqn.outvars, found, strict=True))
        level_of.update(dict.fromkeys(eqn.outvars, level))
    return [read(known, atom) for atom in jaxpr.outvars]


def _has_sort(jaxpr: Jaxpr) -> bool:
    return any(eqn.primitive.name in _SORTS for inner, _ in nested(jaxpr) for eqn in inner.eqns)
