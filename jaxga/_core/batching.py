"""Choosing how a function runs when `vmap` batches it over trials."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import custom_vmap, sequential_vmap


def trial_by_trial(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, run a user's function on one trial at a time, however trials are batched.

    XLA orders float sums by the shape of the array, so a batch would change the bits. An
    accelerator would lose its parallelism to this loop, and batches as usual.
    """
    looped = sequential_vmap(function)
    return lambda *args: jax.lax.platform_dependent(*args, cpu=looped, default=function)


def pooled(function: Callable[[Any, jax.Array], Any]) -> Callable[[Any, jax.Array], Any]:
    """Batch `function(data, rows)` by pooling the rows of trials that share their data.

    Each result must have one entry for each row, and be exact. Small populations then share
    their transposed words, which would otherwise be mostly padding.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, data: Any, rows: jax.Array) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(data, rows)
        else:
            flat = wrapped(data, rows.reshape(-1, rows.shape[-1]))
            results = jax.tree.map(lambda values: values.reshape(size, -1), flat)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
