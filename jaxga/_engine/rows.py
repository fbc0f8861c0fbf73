"""Many small arrays as one row of words, which costs one write and one transfer."""

import functools
import math
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import fused_call
from jaxga.typing import PyTree, Values


@dataclass(frozen=True)
class RowFormat:
    """The structure, shapes and types of a tree of arrays."""

    tree: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, example: PyTree) -> Self:
        """The format of trees like this one."""
        leaves, tree = jax.tree.flatten(example)
        return cls(tree, tuple((leaf.shape, np.dtype(leaf.dtype)) for leaf in leaves))

    @functools.cached_property
    def width(self) -> int:
        """The words in a row."""
        return sum(math.prod(shape) * _widened(dtype).itemsize // 4 for shape, dtype in self.leaves)

    def unpack(self, rows: Values) -> PyTree:
        """uint32[..., width] -> the tree, with the same leading axes on each array."""
        arrays, end = [], 0
        for shape, dtype in self.leaves:
            start, end = end, end + math.prod(shape) * _widened(dtype).itemsize // 4
            array = rows[..., start:end].view(_widened(dtype)).astype(dtype, copy=False)
            arrays.append(array.reshape((*rows.shape[:-1], *shape)))
        return self.tree.unflatten(arrays)


def pack_row(tree: PyTree) -> Array:
    """uint32[width]: all its arrays, end to end."""

    def joined(leaves: list[Array]) -> Array:
        return jnp.concatenate([x.ravel().astype(_widened(x.dtype)).view("uint32") for x in leaves])

    return fused_call(joined, jax.tree.leaves(tree))


def _widened(dtype: np.dtype) -> np.dtype:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype("float32" if jnp.issubdtype(dtype, jnp.floating) else "int32")
