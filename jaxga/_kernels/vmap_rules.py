"""Functions that `vmap` batches by a rule of our own."""

from collections.abc import Callable

import jax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxga.typing import PyTree

OWN_RULE_SCOPE = "jaxga_vmap_rule"
"""Marks a `custom_vmap` as ours. A jaxpr does not show what a user's own rule computes."""

_MAX_WORK = 2**26


def vmap_by_loop(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Batch a function by calling it for one trial at a time."""
    return jax.named_scope(OWN_RULE_SCOPE)(sequential_vmap(function))


def vmap_by_concatenation(function: Callable[[PyTree, jax.Array], PyTree]) -> Callable[..., PyTree]:
    """Batch `function(data, rows)` by concatenating the rows of trials that share their data.

    Each result must have one entry for each row, and be exact. Small populations then share
    their transposed words, which would otherwise be mostly padding.
    """
    batchable = custom_vmap(function)
    wrapped = jax.named_scope(OWN_RULE_SCOPE)(batchable)

    @batchable.def_vmap
    def rule(size: int, batched: PyTree, data: PyTree, rows: jax.Array) -> PyTree:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(data, rows)
        else:
            flat = wrapped(data, rows.reshape(-1, rows.shape[-1]))
            results = jax.tree.map(lambda values: values.reshape(size, -1), flat)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


def by_batch_size(
    few_kernels: Callable[..., jax.Array], little_work: Callable[..., jax.Array], work: int
) -> Callable[..., jax.Array]:
    """Choose between two functions with equal results, by the number of trials in the batch.

    The first does `work` steps for each trial, such as comparing all pairs. That is best while a
    GPU has cores to spare. A large batch leaves it none, and is better served by the second.
    """
    if work > _MAX_WORK:
        return little_work
    wrapped = custom_vmap(few_kernels)

    @wrapped.def_vmap
    def rule(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
        function = few_kernels if size * work <= _MAX_WORK else little_work
        return jax.vmap(function, [0 if own else None for own in batched])(*arrays), True

    return jax.named_scope(OWN_RULE_SCOPE)(wrapped)
