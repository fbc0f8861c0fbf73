"""Replacing the equations of a traced function that a CPU would run badly. The values stay."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxga._common.checks import Unchecked
from jaxga._kernels import for_platform, random, stored
from jaxga._tracing.jaxprs import bind
from jaxga._tracing.programs import Program

_DRAWS = {"random_bits", "random_split", "random_fold_in"}
_LAPACK = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"}
_LAPACK |= {"ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
_SMALL_WORK = 2**12
"""jaxlib does a batch of matrices by itself if the cubes of their sizes add up to no more."""


def for_a_cpu(program: Program) -> Program:
    """The same program, with `_unrolled_draw` and `_matrix_by_matrix` wherever they fit."""
    if not program.primitives & (_DRAWS | _LAPACK):
        return program

    @functools.cache  # What is called twice is still lowered once.
    def rewritten(jaxpr: Unchecked) -> Unchecked:
        if hasattr(jaxpr, "jaxpr") and jaxpr.jaxpr is not jaxpr:
            return jaxpr.replace(jaxpr=rewritten(jaxpr.jaxpr))
        return jaxpr.replace(eqns=list(map(equation, jaxpr.eqns)))

    def equation(eqn: JaxprEqn) -> JaxprEqn:
        if _is_usual_draw(eqn):
            return _as_one_call(eqn, _unrolled_draw)
        if eqn.primitive.name in _LAPACK and max(v.aval.ndim for v in eqn.invars) > 2:  # type: ignore[attr-defined]
            return _as_one_call(eqn, _matrix_by_matrix)
        return eqn.replace(params={name: parameter(own) for name, own in eqn.params.items()})

    def parameter(value: object) -> object:
        if isinstance(value, tuple) and any(isinstance(own, ClosedJaxpr) for own in value):
            return getattr(value, "_make", tuple)(map(parameter, value))  # As a `cond`'s branches.
        return rewritten(value) if isinstance(value, Jaxpr | ClosedJaxpr) else value

    return Program(rewritten(program.jaxpr), program.outputs)


def _as_one_call(eqn: JaxprEqn, function: Callable[..., object]) -> JaxprEqn:
    with for_platform("cpu"):
        traced = jax.make_jaxpr(jax.jit(functools.partial(function, eqn)))
        (call,) = traced(*(variable.aval for variable in eqn.invars)).eqns
    return call.replace(invars=eqn.invars, outvars=eqn.outvars)


def _matrix_by_matrix(eqn: JaxprEqn, *arrays: Array) -> list[Array]:
    """A batched call of LAPACK, as a loop.

    jaxlib would hand a large batch to XLA's threads, and wait for them. It may itself be running
    on one. With a program on each core, all the threads then wait for ever.
    """
    shapes = [array.shape for array in arrays]
    batch, size = max(shapes, key=len)[:-2], max(max(shape[-2:]) for shape in shapes)
    rows = [array.reshape(math.prod(batch), *array.shape[len(batch) :]) for array in arrays]
    found = lax.map(functools.partial(bind, eqn), rows, batch_size=_SMALL_WORK // size**3 or None)
    return [array.reshape(*batch, *array.shape[1:]) for array in found]


def _is_usual_draw(eqn: JaxprEqn) -> bool:
    """Whether `_unrolled_draw` can stand in: JAX's default generator, and words of 32 bits."""
    if eqn.primitive.name not in _DRAWS or not str(eqn.invars[0].aval).startswith("key<fry>"):
        return False
    with eqn.ctx.manager:
        is_default = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return is_default and eqn.params.get("bit_width", 32) == 32


def _unrolled_draw(eqn: JaxprEqn, keys: Array, *numbers: Array) -> Array:
    """The result of such an equation, in one or two kernels. JAX's own loop has about a hundred."""
    name, shape = eqn.primitive.name, eqn.params.get("shape", ())

    def one(key: Array, *number: Array) -> Array:
        if name == "random_fold_in":
            return stored(jnp.stack(random.threefry(key, jnp.uint32(0), *number)))
        return (random.words if name == "random_bits" else random.keys)(random.Stream(key), shape)

    # An equation may hold an array of keys, and `fold_in` broadcasts those with its numbers.
    axes = ",".join(f"axis{k}" for k in range(len(shape) + (name != "random_bits")))
    signature = f"(2){',()' * len(numbers)}->({axes})"
    found = jnp.vectorize(one, signature=signature)(jax.random.key_data(keys), *numbers)
    return found if name == "random_bits" else random.wrap_key_data(found)
