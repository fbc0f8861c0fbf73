"""Whether a program may be compiled lightly, which saves a CPU up to half of the time.

Light code has no vectors, so only a short run gains. And it must give the same bits. A compiler
is free to order a float sum, and to merge a product into a sum so that it rounds once. A program
that leaves it no such choice is *settled*.
"""

import itertools
import platform
from collections import Counter
from collections.abc import Sequence

import jax
import numpy as np

from jaxga._kernels.floats import SETTLED
from jaxga._tracing.internals import Jaxpr, JaxprEqn, Literal
from jaxga._tracing.steps import COMPARING, MOVING, floats_of, programs_in

LIGHT = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_prefer_vector_width", 32),
)
"""XLA's options for that."""

MOST_WORK = 2**31
"""For so many numbers, light code loses about a tenth of the time that it saves in compiling."""

_MOST_RUNS = 16
"""Short runs add up. After so many of the longest, they have lost the time of a full compile."""
_DONE = Counter[str]()

_IS_TESTED = platform.machine() in ("x86_64", "AMD64") and jax.__version_info__ < (0, 13)
_FUNCTIONS = {"exp", "expm1"}
"""Where it is tested, light code computes these as full code does."""
_FICKLE = {"log", "log1p", "erf_inv"}
"""These add two products, and what surrounds them decides which is rounded first."""

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vmap_call"}
_CONTROL = {"cond", "scan", "while"}


class _Unsettled(Exception):
    pass


def options_for(name: str, work: float) -> tuple[tuple[str, int], ...]:
    """`LIGHT`, or no options, for a program that is about to do so much `light_work`."""
    if work >= MOST_WORK:
        return ()
    _DONE[name] += int(work)
    return LIGHT if _DONE[name] < _MOST_RUNS * MOST_WORK else ()


def is_settled(jaxpr: Jaxpr) -> bool:
    """Whether a program has the same bits in light code."""
    try:
        _products(jaxpr, [False] * len(jaxpr.invars))
    except _Unsettled:
        return False
    return True


def _products(jaxpr: Jaxpr, given: Sequence[bool]) -> list[bool]:
    """Which results may be products that are not yet rounded, if the marked inputs are."""
    products = set(itertools.compress(map(id, jaxpr.invars), given))
    for step in jaxpr.eqns:
        marks = [id(variable) in products for variable in step.invars]
        if step.primitive.name in _CALLS and not _is_declared(step):
            found = _products(next(programs_in(step)), marks)
        else:
            found = [_gives_product(step, any(marks))] * len(step.outvars)
        products.update(itertools.compress(map(id, step.outvars), found))
    return [id(variable) in products for variable in jaxpr.outvars]


def _gives_product(step: JaxprEqn, takes_product: bool) -> bool:
    name, floats, inner = step.primitive.name, floats_of(step), list(programs_in(step))
    if not floats <= {"float32", "float64"}:
        raise _Unsettled
    if name in _FUNCTIONS | _FICKLE and not _IS_TESTED:
        raise _Unsettled
    if (floats or inner) and _is_declared(step):
        return False
    if inner:  # A loop may be unrolled, and a reduction reordered. Then any input is suspect.

        def gives(mark: bool) -> bool:
            return max(any(_products(body, [mark] * len(body.invars))) for body in inner)

        is_reordered = name not in _CONTROL and not name.startswith("scatter")
        return gives(takes_product or is_reordered or gives(False)) and bool(floats)
    if name in MOVING or name == "scatter" or _scales_exactly(step):
        return takes_product
    if not floats or name in COMPARING or name in ("sqrt", "pure_callback"):
        return False
    if name in ("add", "sub") and not takes_product:
        return False
    if name in _FUNCTIONS or name in ("mul", "div", "integer_pow", "square"):
        return name != "exp"  # That ends in an exact product.
    raise _Unsettled


def _is_declared(step: JaxprEqn) -> bool:
    return SETTLED in str(step.source_info.name_stack)


def _scales_exactly(step: JaxprEqn) -> bool:
    factors = (atom.val for atom in step.invars if isinstance(atom, Literal))
    return step.primitive.name == "mul" and any(
        np.isin(np.frexp(factor)[0], (-0.5, 0.5)).all() for factor in factors
    )
