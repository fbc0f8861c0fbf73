"""Running a traced function so that its floats do not depend on the batch of trials.

XLA orders a float sum by the shape of the array, and merges a product into a sum by what it fuses
them with. A function with such arithmetic must run on one trial at a time, or round at each step.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap

from jaxga._kernels import apart, by_platform, divided, random, stored
from jaxga._tracing.internals import Jaxpr, JaxprEqn, Literal, Var
from jaxga._tracing.programs import Closure, nested
from jaxga._tracing.steps import COMPARING, MOVING, floats_of
from jaxga.typing import PyTree

_EXACT = {*MOVING, *COMPARING, "jit", "scan"}
"""These move, compare or convert floats, or only hold another program."""

_CORRECTLY_ROUNDED = {"add", "sub", "mul", "div", "sqrt"}


EAGER_OPTIONS = (("xla_disable_hlo_passes", "small-while-loop-hoisting"),)
"""XLA would give a small loop over trials to another code generator, which rounds otherwise."""


def in_any_batch(function: Closure, *args: PyTree, stepwise: bool = False) -> PyTree:
    """Call a function. On a CPU its bits are the same in any batch.

    With no float arithmetic, it is batched as it is. With `stepwise`, so is one that only does
    plain arithmetic element by element, which is then rounded after each step. Any other is
    compiled apart, and runs on one trial at a time. An accelerator would lose its parallelism to
    that loop, and batches as usual.
    """
    program, leaves = function.program, (list(function.arrays), jax.tree.leaves(args))
    if stepwise and _can_round_each_step(program.jaxpr):
        results = _rounding_each_step(program.jaxpr, *leaves)
    else:
        cpu = apart(program.flat)
        cpu = cpu if is_exact(program.jaxpr) else sequential_vmap(cpu)
        results = by_platform(*leaves, cpu=cpu, accelerator=program.flat)
    return program.outputs.unflatten(results)


def op_by_op(function: Closure) -> Callable[..., PyTree]:
    """A function whose equations compile apart, so that it rounds as it does outside `jit`.

    Raises:
        ValueError: if it has a float equation that a call such as `jnp.mean` may fuse with others.
    """
    jaxpr = function.program.jaxpr
    for eqn in jaxpr.eqns:
        if eqn.effects or not (eqn.primitive.name in _CORRECTLY_ROUNDED or _is_exact_step(eqn)):
            raise ValueError(f"{eqn.primitive.name} may round otherwise in a batch.")

    def call(*args: PyTree) -> PyTree:
        known = dict(zip(jaxpr.invars, [*function.arrays, *jax.tree.leaves(args)], strict=True))
        for eqn in jaxpr.eqns:
            inputs = stored([_read(known, atom) for atom in eqn.invars])
            known.update(
                zip(eqn.outvars, apart(functools.partial(_bind, eqn))(inputs), strict=True)
            )
        return function.program.outputs.unflatten(_read(known, atom) for atom in jaxpr.outvars)

    return call


def _read(known: dict[Var, PyTree], atom: Var | Literal) -> PyTree:
    return atom.val if isinstance(atom, Literal) else known[atom]


def _bind(eqn: JaxprEqn, inputs: list[PyTree]) -> list[Array]:
    with eqn.ctx.manager:
        found = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return found if eqn.primitive.multiple_results else [found]


def _is_exact_step(step: JaxprEqn) -> bool:
    """Whether a batch keeps its results, and costs it nothing, as running both branches would."""
    name = step.primitive.name
    if step.effects or any(part in name for part in ("callback", "cond", "ffi", "rng", "while")):
        return False
    if any("rbg" in str(variable.aval) for variable in step.invars):  # Such keys draw by the batch.
        return False
    if name == "custom_jvp_call" and getattr(step.outvars[0].aval, "dtype", 0) == jnp.uint32:
        return True  # As from `without_gradient`. The program inside it is judged by itself.
    return not floats_of(step) or (name in _EXACT and floats_of(step) <= {"float32", "float64"})


def is_exact(jaxpr: Jaxpr) -> bool:
    """Whether a program gives the same bits however it is batched."""
    return all(_is_exact_step(step) for inner, _ in nested(jaxpr) for step in inner.eqns)


def _can_round_each_step(jaxpr: Jaxpr) -> bool:
    def can(step: JaxprEqn) -> bool:
        if step.primitive.name == "jit":
            return _can_round_each_step(step.params["jaxpr"].jaxpr)
        if step.primitive.name in _CORRECTLY_ROUNDED:
            return floats_of(step) <= {"float32", "float64"}
        return is_exact(jaxpr.replace(eqns=[step]))

    return all(map(can, jaxpr.eqns))


def _rounding_each_step(jaxpr: Jaxpr, arrays: PyTree, leaves: PyTree) -> list[Array]:
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*arrays, *leaves], strict=True))
    for step in jaxpr.eqns:
        name, inputs = step.primitive.name, [_read(known, atom) for atom in step.invars]
        if name == "jit" and not is_exact((inner := step.params["jaxpr"]).jaxpr):
            found = _rounding_each_step(inner.jaxpr, inner.consts, inputs)
        elif name == "div" and floats_of(step):
            found = [divided(*jnp.broadcast_arrays(*inputs))]
        elif name == "random_bits" and _is_usual_draw(step):  # The same bits, but faster.
            stream = random.Stream(stored(jax.random.key_data(inputs[0])))
            found = [random.words(stream, step.params["shape"])]
        else:
            found = _bind(step, inputs)
        if name in _CORRECTLY_ROUNDED and floats_of(step):
            found = [jnp.where(jnp.isnan(x), jnp.nan, x) for x in found]  # `rounded` loses -0.0.
        known.update(zip(step.outvars, found, strict=True))
    return [_read(known, atom) for atom in jaxpr.outvars]


def _is_usual_draw(step: JaxprEqn) -> bool:
    with step.ctx.manager:
        is_usual = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
    return is_usual and (str(step.invars[0].aval), step.params["bit_width"]) == ("key<fry>[]", 32)
