"""Batching a function of rows by pooling the rows of all trials."""

from collections.abc import Callable

import jax
from jax.custom_batching import custom_vmap

from jaxga.typing import PyTree


def pooled(function: Callable[[PyTree, jax.Array], PyTree]) -> Callable[..., PyTree]:
    """Batch `function(data, rows)` by pooling the rows of trials that share their data.

    Each result must have one entry for each row, and be exact. Small populations then share
    their transposed words, which would otherwise be mostly padding.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: PyTree, data: PyTree, rows: jax.Array) -> PyTree:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(data, rows)
        else:
            flat = wrapped(data, rows.reshape(-1, rows.shape[-1]))
            results = jax.tree.map(lambda values: values.reshape(size, -1), flat)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
