"""A traced function as a value: a program that is compared by its structure, and its arrays."""

import functools
import math
import weakref
from collections.abc import Callable, Iterator
from typing import Self

import jax
import numpy as np

from jaxga._digests import array_digest, digest
from jaxga._tracing import effort
from jaxga._tracing.cost import Cost, cost_of
from jaxga._tracing.internals import ClosedJaxpr, Jaxpr, Literal, Var
from jaxga._tracing.node import Node, static
from jaxga.typing import PyTree

# A derivative or batching rule must agree with its function, so the function alone decides.
# A reduction's `computation` is the Python function whose program it also holds.
_RULES = {"computation", "rule", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "name"}

_PICKLED = ("digest", "outputs", "opaque", "operations", "cost", "light_work", "_results")

Identity = tuple[str, tuple[object, ...]]
"""A digest that is the same in every process, and the objects that it cannot describe."""

_IDENTITIES: weakref.WeakKeyDictionary[Jaxpr, Identity] = weakref.WeakKeyDictionary()


class Program:
    """What a function computes, apart from the arrays that it closed over.

    A pickle leaves out the operations themselves. If they are needed, `trace_again` must give them.

    Attributes:
        digest: a fingerprint of its operations, their shapes and their scalar constants.
        operations: the names of the JAX primitives that it uses, at any depth.
    """

    trace_again: Callable[[], "Closure"]

    def __init__(self, jaxpr: Jaxpr, outputs: jax.tree_util.PyTreeDef) -> None:
        vars(self)["jaxpr"], self.outputs = jaxpr, outputs
        self.digest, self.opaque = _identity(jaxpr, own_arrays=False)
        results: list[PyTree] = [variable.aval for variable in jaxpr.outvars]
        self._results = [(result.shape, result.dtype) for result in results]

    @functools.cached_property
    def jaxpr(self) -> Jaxpr:
        """The operations."""
        return self.trace_again().program.jaxpr

    @functools.cached_property
    def operations(self) -> set[str]:
        return {eqn.primitive.name for jaxpr, _ in nested(self.jaxpr) for eqn in jaxpr.eqns}

    @functools.cached_property
    def cost(self) -> Cost:
        """Roughly what a call costs."""
        return cost_of(self.jaxpr)

    @functools.cached_property
    def light_work(self) -> float:
        """How many numbers it computes, or infinity unless it may be compiled lightly."""
        return self.cost.numbers if effort.is_settled(self.jaxpr) else math.inf

    def calls_back(self) -> bool:
        """Whether it waits for results from Python."""
        return bool(self.operations & {"pure_callback", "io_callback"})

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in _PICKLED}

    def identity(self) -> tuple[object, ...]:
        """What two programs must share to be equal."""
        return self.digest, self.outputs, self.opaque

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.identity() == other.identity()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def flat(self, arrays: PyTree, leaves: PyTree) -> list[jax.Array]:
        """Run on the leaves of the arguments, and return the leaves of the result."""
        return jax.core.eval_jaxpr(self.jaxpr, [], *arrays, *leaves)

    def shapes(self) -> PyTree:
        """The result, with a shape and a type in place of each array."""
        return self.outputs.unflatten(jax.ShapeDtypeStruct(*result) for result in self._results)


class Closure(Node, trusted=True):
    """A function that has been traced. Its arrays are leaves, so new data compiles nothing."""

    arrays: tuple[PyTree, ...]
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.outputs.unflatten(self.program.flat(self.arrays, jax.tree.leaves(args)))

    def fingerprint(self) -> str:
        """A digest of the program and its arrays."""
        return digest(*map(str.encode, [self.program.digest, *map(_array, self.arrays)]))


def nested(jaxpr: Jaxpr) -> Iterator[tuple[Jaxpr, list[PyTree]]]:
    """A program and each program inside it, once, with the arrays that an inner one holds."""
    waiting: list[tuple[Jaxpr, list[PyTree]]] = [(jaxpr, [])]
    seen = set()
    while waiting:
        yield (found := waiting.pop())
        for eqn in found[0].eqns:
            for value in eqn.params.values():
                for part in value if isinstance(value, tuple) else (value,):
                    if isinstance(part, Jaxpr | ClosedJaxpr) and id(part) not in seen:
                        seen.add(id(part))
                        waiting.append(
                            (
                                part.jaxpr if isinstance(part, ClosedJaxpr) else part,
                                getattr(part, "consts", []),
                            )
                        )


def _identity(jaxpr: Jaxpr | ClosedJaxpr, own_arrays: bool = True) -> Identity:
    arrays = list(map(_array, getattr(jaxpr, "consts", ()))) if own_arrays else []
    inner = jaxpr.jaxpr if isinstance(jaxpr, ClosedJaxpr) else jaxpr
    if inner not in _IDENTITIES:
        _IDENTITIES[inner] = _structure(inner)
    text, opaque = _IDENTITIES[inner]
    return digest(*map(str.encode, [text, *arrays])), opaque


def _structure(jaxpr: Jaxpr) -> Identity:
    numbers: dict[Var, int] = {}
    opaque: list[object] = []

    def atom(value: Var | Literal) -> object:
        if isinstance(value, Literal):
            return _type(value), _array(value.val)
        if value in numbers:
            return numbers[value]
        numbers[value] = len(numbers)
        return _type(value)

    def parameter(value: object) -> object:
        if isinstance(value, Jaxpr | ClosedJaxpr):
            text, objects = _identity(value)
            opaque.extend(objects)
            return text
        if getattr(value, "name", None) == "threefry2x32":  # JAX's usual kind of key.
            return "threefry2x32"
        if isinstance(value, tuple | list):
            return list(map(parameter, value))
        if isinstance(value, np.ndarray | jax.Array):
            return _array(value)
        text = repr(value)
        if isinstance(value, jax.sharding.Mesh) and value.empty:  # Every inner `jit` holds one.
            return text
        if " at 0x" in text or (callable(value) and not isinstance(value, type)):
            opaque.append(value)  # Such as a callback, which only its identity describes.
            return type(value).__name__
        return text

    lines: list[object] = [list(map(atom, [*jaxpr.constvars, *jaxpr.invars]))]
    for eqn in jaxpr.eqns:
        settings = [(k, parameter(v)) for k, v in sorted(eqn.params.items()) if k not in _RULES]
        if eqn.primitive.name.startswith("random_"):  # This setting decides a key's bits.
            settings.append(("context", str(eqn.ctx)))
        lines.append((eqn.primitive.name, settings, list(map(atom, [*eqn.invars, *eqn.outvars]))))
    lines.append(list(map(atom, jaxpr.outvars)))
    return digest(repr(lines).encode()), tuple(opaque)


def _type(value: Var | Literal) -> object:
    return [getattr(value.aval, name, None) for name in ("shape", "dtype", "weak_type")]


def _array(value: PyTree) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return array_digest(value)
