"""Functions that `vmap` batches by a rule of our own."""

from collections.abc import Callable

import jax
from jax.custom_batching import custom_vmap

from jaxga.typing import PyTree

_MOST_PAIRS = 2**26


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


def by_pairs_if_few(
    by_pairs: Callable[..., jax.Array], otherwise: Callable[..., jax.Array], pairs: int
) -> Callable[..., jax.Array]:
    """Choose between two functions with equal results by the number of trials in the batch.

    Comparing all `pairs` takes one kernel, which is best while a GPU has cores to spare. A large
    batch leaves it none, and is better served by a scan or a sort.
    """
    wrapped = custom_vmap(by_pairs)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        function = by_pairs if size * pairs <= _MOST_PAIRS else otherwise
        return jax.vmap(function, [0 if own else None for own in batched])(*arrays), True

    return wrapped
