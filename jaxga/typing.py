"""The names that jaxga's annotations use, for those who annotate their own parts."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import jax
import numpy as np

__all__ = ["Genomes", "PyTree", "Rate", "Values"]

Values: TypeAlias = jax.Array | np.ndarray
"""A JAX or a NumPy array, where either will do."""

Genomes: TypeAlias = Values | Mapping[str, "Genomes"]
"""Genomes in your own types: an array with a row for each, or a dict of such arrays."""

Rate: TypeAlias = float | Callable[[jax.Array], jax.typing.ArrayLike]
"""A number, or an optax schedule: a function of the generation."""

PyTree: TypeAlias = Any
"""Arrays in any nesting of dicts, tuples and nodes. Python's types cannot spell this."""
