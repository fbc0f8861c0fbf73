"""Running a traced function so that its floats do not depend on the batch of trials.

XLA orders a float sum by the shape of the array. Whether it contracts a product and a sum into a
fused multiply-add (FMA) depends on what it fuses them with. So a function with such arithmetic must
run on one trial at a time.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn

from jaxga._kernels import by_platform, current_platform, noinline
from jaxga._kernels.vmap_rules import vmap_by_loop
from jaxga._tracing.jaxprs import COMPARISONS, DATA_MOVEMENT, float_types, nested
from jaxga._tracing.programs import Closure
from jaxga._tracing.rewriting import for_a_cpu
from jaxga.typing import PyTree

_EXACT_PRIMITIVES = {*DATA_MOVEMENT, *COMPARISONS, "jit", "scan"}
"""These move, compare or convert floats, or only hold another jaxpr."""


def batch_invariant_call(function: Closure, *args: PyTree) -> PyTree:
    """Call a function so that, on a CPU, `vmap` does not change its bits.

    A function with no float arithmetic is batched as usual. Any other is not inlined, and runs on
    one trial at a time. An accelerator would lose its parallelism to that loop, and always batches.
    """
    program, leaves = function.program, (list(function.arrays), jax.tree.leaves(args))
    program = for_a_cpu(program) if current_platform() == "cpu" else program
    cpu = noinline(program.flat)
    cpu = cpu if is_batch_invariant(program.jaxpr) else vmap_by_loop(cpu)
    return program.outputs.unflatten(by_platform(*leaves, cpu=cpu, accelerator=program.flat))


def _is_batch_invariant_eqn(eqn: JaxprEqn) -> bool:
    """True if `vmap` keeps this equation's bits and adds no work. A `cond` would run both sides."""
    name = eqn.primitive.name
    if eqn.effects or any(part in name for part in ("callback", "cond", "ffi", "rng", "while")):
        return False
    if any("rbg" in str(variable.aval) for variable in eqn.invars):  # Such keys draw by the batch.
        return False
    if name == "custom_jvp_call" and getattr(eqn.outvars[0].aval, "dtype", 0) == jnp.uint32:
        return True  # As from `forbid_gradient`. The jaxpr inside it is judged by itself.
    return not float_types(eqn) or (
        name in _EXACT_PRIMITIVES and float_types(eqn) <= {"float32", "float64"}
    )


def is_batch_invariant(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr gives the same bits however it is batched."""
    return all(_is_batch_invariant_eqn(eqn) for inner, _ in nested(jaxpr) for eqn in inner.eqns)
