"""Sharing out the blocks of one population among several devices."""

import contextlib
import re
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._common.checks import InputError
from jaxga._common.integers import ceil_div
from jaxga.typing import PyTree

AXIS = "jaxga_sharers"
"""The axis of the mesh along which devices hold the same trials."""


def device_count() -> int:
    """The number of devices that share the function that is being traced."""
    try:
        return lax.axis_size(AXIS)
    except NameError:
        return 1


def shard_blocks(work: Callable[[Array], PyTree], blocks: Array) -> PyTree:
    """`work(blocks)`, where each device does some blocks. The results have a row for each block."""
    if device_count() == 1 or len(blocks) == 1:
        return work(blocks)
    each = ceil_div(len(blocks), device_count())
    own = jnp.minimum(lax.axis_index(AXIS) * each + lax.iota(jnp.int32, each), len(blocks) - 1)
    found = lax.all_gather(work(blocks[own]), AXIS, tiled=True)
    return jax.tree.map(lambda rows: rows[: len(blocks)], found)


@contextlib.contextmanager
def explaining_meshes() -> Iterator[None]:
    """Say what to write if a user's own mesh gets in the way."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        if re.search("varying manual axes|manual axis types", str(error)):
            raise InputError(
                "jaxga's loops do not declare which of their values vary between devices. "
                "Pass check_vma=False to jax.shard_map."
            ) from error
        if re.search("Mesh for all inputs|context mesh", str(error)):
            raise InputError(
                "The problem reads an array that is sharded over a mesh of your own. jaxga shares "
                "the work among devices itself, so give it the whole array: jax.device_get(data)."
            ) from error
        raise
