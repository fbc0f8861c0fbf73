"""Whether a program may be compiled with little optimisation, which halves a CPU's compile time.

The code is then not vectorised, so only a short run gains. And it must give the same bits. A
compiler may reorder a float sum, and may contract a product and a sum into a fused multiply-add
(FMA), which rounds once. A program that leaves it neither choice is *FMA-invariant*.
"""

import itertools
import platform
from collections import Counter
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxga._kernels.floats import FMA_INVARIANT_SCOPE
from jaxga._tracing.jaxprs import COMPARISONS, DATA_MOVEMENT, float_types, sub_jaxprs

FAST_COMPILE_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_backend_optimization_level", 1),
    ("xla_cpu_prefer_vector_width", 32),
)
"""XLA's options for a fast compile."""

MAX_WORK = 2**31
"""Over so many numbers, the slower code loses a tenth of the time that the compile saved."""

_MAX_RUNS = 16
"""Short runs add up. After so many of the longest, they have lost the time of a full compile."""
_WORK_DONE = Counter[str]()

_IS_TESTED = platform.machine() in ("x86_64", "AMD64") and jax.__version_info__ < (0, 13)
_EXPONENTIALS = {"exp", "expm1"}
"""Where this is tested, a fast compile gives these the same bits as a full one."""
FMA_SENSITIVE_PRIMITIVES = {"log", "log1p", "erf_inv"}
"""These add two products, and what surrounds them decides which is rounded first."""

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vmap_call"}
_CONTROL = {"cond", "scan", "while"}


class _FmaSensitive(Exception):
    pass


def options_for(name: str, work: float) -> tuple[tuple[str, int], ...]:
    """`FAST_COMPILE_OPTIONS` or none, for a program that is about to compute `work` numbers."""
    if work >= MAX_WORK:
        return ()
    _WORK_DONE[name] += int(work)
    return FAST_COMPILE_OPTIONS if _WORK_DONE[name] < _MAX_RUNS * MAX_WORK else ()


def is_fma_invariant(jaxpr: Jaxpr) -> bool:
    """Whether a jaxpr gives the same bits after a fast compile as after a full one."""
    try:
        _unrounded_products(jaxpr, [False] * len(jaxpr.invars))
    except _FmaSensitive:
        return False
    return True


def _unrounded_products(jaxpr: Jaxpr, given: Sequence[bool]) -> list[bool]:
    """Which results may be products that are not yet rounded, if the marked inputs are."""
    products = set(itertools.compress(map(id, jaxpr.invars), given))
    for eqn in jaxpr.eqns:
        marks = [id(variable) in products for variable in eqn.invars]
        if eqn.primitive.name in _CALLS and not _is_declared_invariant(eqn):
            found = _unrounded_products(next(sub_jaxprs(eqn)), marks)
        else:
            found = [_gives_product(eqn, any(marks))] * len(eqn.outvars)
        products.update(itertools.compress(map(id, eqn.outvars), found))
    return [id(variable) in products for variable in jaxpr.outvars]


def _gives_product(eqn: JaxprEqn, takes_product: bool) -> bool:
    name, floats, inner = eqn.primitive.name, float_types(eqn), list(sub_jaxprs(eqn))
    if not floats <= {"float32", "float64"}:
        raise _FmaSensitive
    if name in _EXPONENTIALS | FMA_SENSITIVE_PRIMITIVES and not _IS_TESTED:
        raise _FmaSensitive
    if (floats or inner) and _is_declared_invariant(eqn):
        return False
    if inner:  # A loop may be unrolled, and a reduction reordered. Then any input is suspect.

        def gives(mark: bool) -> bool:
            return max(any(_unrounded_products(body, [mark] * len(body.invars))) for body in inner)

        is_reordered = name not in _CONTROL and not name.startswith("scatter")
        return gives(takes_product or is_reordered or gives(False)) and bool(floats)
    if name in DATA_MOVEMENT or name == "scatter" or _scales_exactly(eqn):
        return takes_product
    if not floats or name in COMPARISONS or name in ("sqrt", "pure_callback"):
        return False
    if name in ("add", "sub") and not takes_product:
        return False
    if name in _EXPONENTIALS or name in ("mul", "div", "integer_pow", "square"):
        return name != "exp"  # That ends in an exact product.
    raise _FmaSensitive


def _is_declared_invariant(eqn: JaxprEqn) -> bool:
    return FMA_INVARIANT_SCOPE in str(eqn.source_info.name_stack)


def _scales_exactly(eqn: JaxprEqn) -> bool:
    factors = (atom.val for atom in eqn.invars if isinstance(atom, Literal))
    return eqn.primitive.name == "mul" and any(
        np.isin(np.frexp(factor)[0], (-0.5, 0.5)).all() for factor in factors
    )
