"""Unbounded reals around a start, which may be a network's weights."""

import math
import numbers
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks
from jaxga._checks import InputError
from jaxga._digests import array_digest
from jaxga._kernels import random, rounded
from jaxga._narrowing import FEWEST_STEPS
from jaxga._tracing.node import namespace
from jaxga.spaces._numbers import Ends, Reals
from jaxga.typing import PyTree, Values

_FAR = 1e30  # No search gets there, and the sum of a few such numbers is still a float32.


class Around(Reals):
    """Reals with no bounds. A random genome is the start plus normal noise.

    Your function gets a genome with the structure of the start. Its floats and arrays of floats are
    searched. All else stays as it is: integer arrays, functions, and the plain numbers that a model
    holds beside its arrays, such as a dropout rate. In a population, those leaves are None.

    An operator that measures its steps by the range takes that to be five times the scale.

    Args:
        start: an array, or any pytree, such as Flax's parameters or an Equinox model. A list of
            numbers is one array.
        scale: the standard deviation of the first steps.

    >>> import jaxga
    >>> space = jaxga.spaces.Around({"w": [0, 0, 0], "b": 1.0}, scale=0.5)
    >>> space.length, space.sample(0, 5).genomes["w"].shape
    (4, (5, 3))
    """

    def __init__(self, start: PyTree, scale: float = 0.1) -> None:
        self.scale = _checks.real("scale", scale, 1e-30, 1e20)
        self.span = 5 * self.scale
        found, tree = jax.tree.flatten_with_path(start, _is_list_of_numbers)
        self._tree: PyTree = tree
        has_arrays = any(isinstance(leaf, np.ndarray | Array) for _, leaf in found)
        arrays = [_searched(path, leaf, has_arrays) for path, leaf in found]
        self._fixed = [
            leaf if a is None else None for (_, leaf), a in zip(found, arrays, strict=True)
        ]
        self._kinds = [None if a is None else (a.shape, a.dtype) for a in arrays]
        searched = [array for array in arrays if array is not None]
        if not sum(array.size for array in searched):
            raise InputError(f"start must hold a float or an array of floats, not {start!r}.")
        dtype = jax.dtypes.canonicalize_dtype(f"f{max(4, *(a.itemsize for a in searched))}")
        self.start = np.concatenate([array.ravel().astype(dtype) for array in searched])
        if not (abs(self.start) < _FAR).all():
            raise InputError(f"start must hold finite numbers, below {_FAR:g} in size.")

        self.is_pytree = found[0][0] != ()
        super().__init__(
            -_FAR, _FAR, self.start.shape if self.is_pytree else searched[0].shape, dtype=dtype
        )
        self.low, self.high = self.ends = self.low[:, :1], self.high[:, :1]
        self.rule = "each number must be finite"
        if self.scale < FEWEST_STEPS / 64 * np.spacing(abs(self.start).max()):
            warnings.warn(
                f"{dtype} can hardly take a step of {self.scale:g} from {abs(self.start).max():g}. "
                "Search the distance from the start, or set jax_enable_x64 and start from float64.",
                stacklevel=2,
            )

    def settings(self) -> dict[str, object]:
        return {"start": self.start.reshape(self.shape), "scale": self.scale}

    def content(self) -> object:
        fixed = map(_mark, self._fixed)
        return array_digest(self.start), self.scale, self._tree, tuple(self._kinds), tuple(fixed)

    def identity(self) -> object:
        return self.start, self.scale, self._tree, self._kinds, self._fixed

    def draw(self, stream: random.Stream, count: int) -> Array:
        steps = random.normal(stream, (count, self.length)).astype(self.dtype) * self.scale
        return self.at(self.start[None] + rounded(steps))

    def ends_near(self, near: Array) -> Ends:
        return Ends(self.low, self.high, np.full((1, 1), self.span, self.dtype))

    def decode(self, words: Values) -> PyTree:
        return self._unflattened(super().decode(words))

    def for_results(self, words: np.ndarray) -> np.ndarray:
        return super().decode(words)

    def from_results(self, values: np.ndarray) -> PyTree:
        return self.whole(self._unflattened(values))

    def whole(self, genome: PyTree) -> PyTree:
        if not self.is_pytree:
            return genome
        pairs = zip(self._tree.flatten_up_to(genome), self._fixed, strict=True)
        return self._tree.unflatten(fixed if leaf is None else leaf for leaf, fixed in pairs)

    def checked(self, genomes: PyTree, name: str) -> PyTree:
        return super().checked(self._flattened(genomes, name), name)

    def read(self, genomes: PyTree, name: str) -> np.ndarray:
        return super().read(self._flattened(genomes, name), name)

    def _unflattened(self, flat: Values) -> PyTree:
        if not self.is_pytree:
            return flat
        leaves, start = [], 0
        for kind in self._kinds:
            leaf = None
            if kind is not None:
                shape, dtype = kind
                leaf = flat[..., start : start + math.prod(shape)].reshape(
                    (*flat.shape[:-1], *shape)
                )
                start += math.prod(shape)
                if isinstance(leaf, Array):
                    leaf = leaf.astype(jax.dtypes.canonicalize_dtype(dtype))
            leaves.append(leaf)
        return self._tree.unflatten(leaves)

    def _flattened(self, genomes: PyTree, name: str) -> PyTree:
        """[n, length], from a pytree with a row in each array, or from a list of genomes."""
        if not self.is_pytree or isinstance(genomes, np.ndarray | Array):
            return genomes
        for join in (self._joined_leaves, self._joined_genomes):
            try:
                return join(genomes)
            except (TypeError, ValueError):
                continue
        raise InputError(
            f"{name} must be a list of genomes like the start, or one whose arrays have a row for "
            "each genome."
        )

    def _joined_genomes(self, genomes: PyTree) -> PyTree:
        rows = [self._joined_leaves(genome, rows=0) for genome in genomes]
        return namespace(*rows).stack(rows)

    def _joined_leaves(self, genomes: PyTree, rows: int = 1) -> PyTree:
        columns = []
        for leaf, kind in zip(self._tree.flatten_up_to(genomes), self._kinds, strict=True):
            if kind is not None:
                array = namespace(leaf).asarray(leaf, self.dtype)
                if array.ndim < rows or array.shape[rows:] != kind[0]:
                    raise ValueError
                columns.append(array.reshape(*array.shape[:rows], math.prod(kind[0])))
        return namespace(*columns).concatenate(columns, -1)


def _mark(leaf: object) -> object:
    """What a leaf that is not searched is compared by."""
    if isinstance(leaf, np.ndarray):
        return array_digest(leaf)
    return leaf if leaf is None or isinstance(leaf, int | float | str) else id(leaf)


def _is_list_of_numbers(value: object) -> bool:
    if not isinstance(value, list) or not value:
        return False
    if all(isinstance(item, numbers.Real) for item in value):
        return True
    return all(map(_is_list_of_numbers, value)) and len(set(map(len, value))) == 1


def _searched(path: jax.tree_util.KeyPath, leaf: PyTree, has_arrays: bool) -> np.ndarray | None:
    """A leaf as an array of floats, or None if it is to stay as it is."""
    if isinstance(leaf, np.ndarray | np.generic | Array):
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return np.asarray(leaf)
        is_whole_start = not path and jnp.issubdtype(leaf.dtype, jnp.integer)
        return np.asarray(leaf, float) if is_whole_start else None
    is_setting = has_arrays and any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
    if isinstance(leaf, list | int | float) and not isinstance(leaf, bool) and not is_setting:
        return np.asarray(leaf, float)
    return None
