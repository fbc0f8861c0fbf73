"""Random numbers for a trusted `breed` or operator, whose key may not be a JAX key.

These take any key: an int, a JAX key, or one from `operators.split`. On a CPU they are about three
times as fast as `jax.random`'s. Give each use a key of its own, or a `draw` of its own.
"""

from jaxga._kernels.random import Key, integers, jax_key, normal, uniform

__all__ = ["Key", "integers", "jax_key", "normal", "uniform"]
