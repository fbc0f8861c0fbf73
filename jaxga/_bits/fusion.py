"""Steering XLA's fusion on a CPU. Nothing here changes a value."""

from typing import TypeVar

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata

Tree = TypeVar("Tree")

_identity = jax.jit(lambda values: values)


def stored(values: Tree) -> Tree:
    """Have a CPU compute `values` once, into memory.

    Left alone, XLA copies their computation into each loop that reads them. That repeats the
    work, slows compilation, and often stops the loop from being vectorised. JAX 0.10 drops
    `optimization_barrier` too early to help, but nothing fuses across a call.
    """

    def through_a_call(values: Tree) -> Tree:
        with set_xla_metadata(inlineable="false"):
            return _identity(values)

    return lax.platform_dependent(values, cpu=through_a_call, default=lambda values: values)
