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
from jaxga._tracing.node import has_tracers, namespace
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

    def shapes(self) -> PyTree:
        """The tree, with a shape in place of each array."""
        return self.tree.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves)

    def unpack(self, rows: Values) -> PyTree:
        """uint32[..., width] -> the tree, with the same leading axes on each array."""
        return fused_call(self._unpack, rows) if has_tracers(rows) else self._unpack(rows)

    def _unpack(self, rows: Values) -> PyTree:
        arrays, start = [], 0
        for shape, dtype in self.leaves:
            wide = _widened(dtype)
            width = math.prod(shape) * wide.itemsize // 4
            words = rows[..., start : start + width]
            start += width
            if wide.itemsize == 8 and isinstance(words, np.ndarray):
                words = np.ascontiguousarray(words)
            arrays.append(
                words.view(wide).reshape((*rows.shape[:-1], *shape)).astype(dtype, copy=False)
            )
        return self.tree.unflatten(arrays)


def pack_row(tree: PyTree, batch: tuple[int, ...] = ()) -> Array:
    """uint32[*batch, width], in NumPy unless an array is JAX's."""

    def joined(leaves: list[Values]) -> Array:
        xp = namespace(*leaves)
        flat = (xp.reshape(x, (*batch, math.prod(x.shape[len(batch) :]))) for x in leaves)
        return xp.concatenate([x.astype(_widened(x.dtype)).view("uint32") for x in flat], -1)

    leaves = jax.tree.leaves(tree)
    return fused_call(joined, leaves) if has_tracers(leaves) else joined(leaves)


def pack_numpy_row(tree: PyTree) -> np.ndarray:
    """A quick `pack_row`, for NumPy arrays of 32-bit types."""
    return np.frombuffer(b"".join([leaf.tobytes() for leaf in jax.tree.leaves(tree)]), np.uint32)


def _widened(dtype: np.dtype) -> np.dtype:
    if dtype.itemsize >= 4:
        return dtype
    return np.dtype("float32" if jnp.issubdtype(dtype, jnp.floating) else "int32")
