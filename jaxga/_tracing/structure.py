"""A digest of a jaxpr's structure, so that a function which is traced again is not lowered again.

The digest can be relied on only for primitives and parameters whose meaning we know. A user's own
primitive, a `custom_vmap` rule or a Pallas kernel computes things that the jaxpr does not show.
"""

import functools
import weakref
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import io_callback
from jax.extend import core
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.extend.random import threefry_prng_impl

from jaxga._common.digests import array_digest, digest
from jaxga._kernels.vmap_rules import OWN_RULE_SCOPE
from jaxga._tracing.jaxprs import nested, unclosed

_IGNORED_PARAMS = {
    "jit": {"name"},
    "reduce": {"computation"},  # The equation also holds this function's jaxpr.
    # jaxga never differentiates a program, so these rules are never called.
    "custom_jvp_call": {"jvp_jaxpr_fun"},
    "custom_vjp_call": {"fwd_jaxpr_thunk", "bwd", "out_trees"},
    "remat2": {"policy"},
    "custom_vmap_call": {"rule", "in_tree", "out_tree"},  # See `_is_known`.
}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, frozenset, np.dtype, np.generic)


class Structure(NamedTuple):
    """What a jaxpr computes.

    Attributes:
        digest: of its equations, shapes and constants. It is the same in every process.
        callbacks: the Python functions that it calls back, which the digest leaves out.
        is_complete: whether those two say everything about it.
    """

    digest: str
    callbacks: tuple[object, ...]
    is_complete: bool


_STRUCTURES = weakref.WeakKeyDictionary[Jaxpr, Structure]()


def structure_of(jaxpr: Jaxpr) -> Structure:
    """The structure of a jaxpr. JAX shares inner jaxprs between traces, so each is read once."""
    if jaxpr not in _STRUCTURES:
        _STRUCTURES[jaxpr] = _Reader().read(jaxpr)
    return _STRUCTURES[jaxpr]


def constant_digest(value: jax.typing.ArrayLike) -> str:
    """A digest of an array, which may hold PRNG keys."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return array_digest(value)


class _Reader:
    """Spells one jaxpr out as nested lists, with its variables numbered in order."""

    def __init__(self) -> None:
        self._numbers: dict[Var, int] = {}
        self._callbacks: list[object] = []
        self._is_complete = True

    def read(self, jaxpr: Jaxpr) -> Structure:
        inputs = list(map(self._atom, [*jaxpr.constvars, *jaxpr.invars]))
        lines = [inputs, *map(self._equation, jaxpr.eqns), list(map(self._atom, jaxpr.outvars))]
        return Structure(digest(repr(lines).encode()), tuple(self._callbacks), self._is_complete)

    def _equation(self, eqn: JaxprEqn) -> object:
        self._is_complete &= _is_known(eqn)
        name, params = eqn.primitive.name, dict(sorted(eqn.params.items()))
        if "callback" in params:
            self._callbacks.append(params.pop("callback"))
        ignored = _IGNORED_PARAMS.get(name, ())
        spelled = [(key, self._param(value)) for key, value in params.items() if key not in ignored]
        # The context holds XLA's metadata, and the setting that decides a key's random bits.
        has_context = name.startswith("random_") or eqn.ctx.xla_metadata
        has_context = has_context or getattr(eqn.ctx, "compute_type", None)  # JAX 0.12 has none.
        atoms = list(map(self._atom, [*eqn.invars, *eqn.outvars]))
        return name, spelled, atoms, has_context and str(eqn.ctx)

    def _atom(self, atom: Var | Literal) -> object:
        if isinstance(atom, Var) and atom in self._numbers:
            return self._numbers[atom]
        aval = [getattr(atom.aval, name, None) for name in ("shape", "dtype", "weak_type")]
        if isinstance(atom, Literal):
            return aval, constant_digest(atom.val)
        self._numbers[atom] = len(self._numbers)
        return aval

    def _param(self, value: object) -> object:
        if isinstance(value, _PLAIN):
            return repr(value)
        if isinstance(value, tuple | list):
            if value is threefry_prng_impl:  # A named tuple of functions.
                return "threefry2x32"
            return list(map(self._param, value))
        if isinstance(value, Jaxpr | ClosedJaxpr):
            jaxpr, constants = unclosed(value)
            inner = structure_of(jaxpr)
            self._callbacks += inner.callbacks
            self._is_complete &= inner.is_complete
            return inner.digest, list(map(constant_digest, constants))
        if isinstance(value, np.ndarray | jax.Array):
            return constant_digest(value)
        # JAX's enums, shardings and abstract values print all that they hold.
        is_jaxs = type(value).__module__.partition(".")[0] in ("jax", "jaxlib")
        is_function = callable(value) and not isinstance(value, jax.sharding.Mesh)
        if is_jaxs and not is_function and " at 0x" not in (text := repr(value)):
            return text
        self._is_complete = False
        return type(value).__name__


def _is_known(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "custom_vmap_call":  # Our own rules follow from their functions.
        return OWN_RULE_SCOPE in str(eqn.source_info.name_stack)
    return eqn.primitive in _known_primitives()


@functools.cache
def _known_primitives() -> set[Primitive]:
    """The primitives that JAX exports, and some that only tracing their functions can show."""

    def example(words: jax.Array) -> object:
        jax.debug.print("")
        jax.debug.callback(print)
        io_callback(print, None)
        return (
            jax.pure_callback(print, words),
            jax.random.key_data(jax.random.wrap_key_data(words, impl="threefry2x32")),
            jax.lax.platform_dependent(cpu=lambda: words, default=lambda: words),
        )

    jaxpr = jax.make_jaxpr(example)(np.zeros(2, np.uint32)).jaxpr
    modules = core.primitives, jax.lax, jax.lax.linalg
    exported = {v for module in modules for v in vars(module).values() if isinstance(v, Primitive)}
    return exported | {eqn.primitive for inner, _ in nested(jaxpr) for eqn in inner.eqns}
