"""A traced function as a value: its jaxpr, and the arrays that it closed over."""

import functools
import math
from collections.abc import Sequence
from typing import Self, cast

import jax
from jax.extend.core import Jaxpr

from jaxga._common.digests import digest
from jaxga._tracing import fast_compile
from jaxga._tracing.cost import Cost, cost_of
from jaxga._tracing.jaxprs import nested
from jaxga._tracing.node import Node, static
from jaxga._tracing.structure import constant_digest, structure_of
from jaxga.typing import PyTree, Values


class Program:
    """A jaxpr that can be a cache's key.

    Two programs are equal if their structures are equal and complete. A program whose structure
    is not complete equals only itself.

    Attributes:
        outputs: the pytree structure of its result.
    """

    def __init__(self, jaxpr: Jaxpr, outputs: jax.tree_util.PyTreeDef) -> None:
        self.jaxpr, self.outputs, self.structure = jaxpr, outputs, structure_of(jaxpr)
        self.digest = self.structure.digest

    @functools.cached_property
    def primitives(self) -> set[str]:
        """The names of the primitives that it uses, at any depth."""
        return {eqn.primitive.name for jaxpr, _ in nested(self.jaxpr) for eqn in jaxpr.eqns}

    @functools.cached_property
    def cost(self) -> Cost:
        """Roughly what a call costs."""
        return cost_of(self.jaxpr)

    @functools.cached_property
    def fast_compile_work(self) -> float:
        """How many numbers it computes, or infinity if a fast compile could change its bits."""
        return self.cost.numbers if fast_compile.is_fma_invariant(self.jaxpr) else math.inf

    def calls_back(self) -> bool:
        """Whether it waits for results from Python."""
        return bool(self.primitives & {"pure_callback", "io_callback"})

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, Program)
            and self.structure.is_complete
            and (self.structure, self.outputs) == (other.structure, other.outputs)
        )

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def flat(self, arrays: Sequence[Values], leaves: Sequence[Values]) -> list[jax.Array]:
        """Run on its arrays and the leaves of its arguments, and return the result's leaves."""
        return list(map(jax.numpy.asarray, jax.core.eval_jaxpr(self.jaxpr, [], *arrays, *leaves)))

    def shapes(self) -> PyTree:
        """The result, with a shape and a type in place of each array."""
        avals = [cast(jax.core.ShapedArray, variable.aval) for variable in self.jaxpr.outvars]
        return self.outputs.unflatten(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)


class Closure(Node, trusted=True):
    """A function that has been traced. Its arrays are leaves, so new data compiles nothing."""

    arrays: tuple[Values, ...]
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program.outputs.unflatten(self.program.flat(self.arrays, jax.tree.leaves(args)))

    def fingerprint(self) -> str:
        """A digest of the program and its arrays."""
        return digest(*map(str.encode, [self.program.digest, *map(constant_digest, self.arrays)]))
