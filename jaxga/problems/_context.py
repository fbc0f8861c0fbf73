"""A problem's context: the arrays that each trial carries from one generation to the next."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._common.checks import InputError
from jaxga._common.narrowing import loss_of
from jaxga._tracing.carry import as_carry
from jaxga.typing import PyTree


def checked_context(context: PyTree) -> PyTree:
    """A user's context as arrays."""
    if callable(context):
        raise InputError('A context cannot be callable. Put a model in a dict: {"model": model}.')
    if not jax.config.values["jax_enable_x64"]:
        for loss in filter(None, map(loss_of, jax.tree.leaves(context))):
            raise InputError(f"The context holds {loss}. Set jax_enable_x64, or rescale it.")
    return as_carry(context, "The context must hold only")


def context_names(context: PyTree) -> list[str]:
    """The name in the results of each of its arrays. A results file allows no slash."""
    paths = (path for path, _ in jax.tree.leaves_with_path({"context": context}))
    names = [
        jax.tree_util.keystr(own, simple=True, separator=".").replace("/", "_") for own in paths
    ]
    if len(set(names)) < len(names):
        raise InputError(
            f"Two entries of the context are called {max(names, key=names.count)}. Rename one."
        )
    return names


def from_named_arrays(like: PyTree, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """A context with the structure and types of `like`, from the arrays in some results."""
    (leaves, tree), names = jax.tree.flatten(like), context_names(like)
    if set(names) != set(arrays):
        raise InputError(
            f"Pass the problem that these results are from. Its context has {list(arrays)}."
        )

    def typed(array: np.ndarray, leaf: jax.Array) -> jax.Array:
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        return jnp.asarray(array[tuple(map(slice, leaf.shape))], leaf.dtype)  # A sweep may pad it.

    return jax.tree.unflatten(tree, map(typed, map(arrays.__getitem__, names), leaves))
