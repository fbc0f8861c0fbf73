"""Reals around a start, which may be a network's weights."""

import math
import numbers
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.digests import array_digest
from jaxga._common.narrowing import MIN_STEPS
from jaxga._kernels import prevent_fma, random
from jaxga._tracing.node import namespace
from jaxga.spaces._numbers import Ends
from jaxga.spaces._reals import Reals
from jaxga.spaces._space import check_not_traced
from jaxga.typing import PyTree, Values

FAR = 1e30  # No search gets there, and the sum of a few such numbers is still a float32.


class Leaf(NamedTuple):
    """One of the arrays that are searched: its path in the start, and its place among the loci."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    loci: slice


class Around(Reals):
    """Reals that need no bounds. A random genome is the start plus normal noise.

    Your function gets a genome with the structure of the start. Its floats and arrays of floats are
    searched. All else stays as it is: integer arrays, functions, and the plain numbers that a model
    holds beside its arrays, such as a dropout rate. In a population those leaves are None, except
    that `ask` gives a model its own.

    Floats that are no weights, such as BatchNorm's statistics, are searched too. To keep them,
    leave them out of the start, and add them in your function. The start itself is never scored.
    An evolution strategy only samples around it, and any other algorithm needs it as `genomes`.

    An operator that measures its steps by the range takes that to be five times the scale.

    Args:
        start: an array, or any pytree, such as Flax's parameters or an Equinox model. A list of
            numbers is one array.
        scale: the standard deviation of the first steps: a number, or one for each number of the
            start, in its structure. Where it exceeds the range, a third of the range is used.
        low: lower bounds, in the same way. None, in place of all or of one, is no bound.
        high: upper bounds.
        dtype: "float32" or "float64", as in `Reals`. None is float64 only for such a start, and
            only if `jax_enable_x64` is set.

    >>> import jaxga
    >>> space = jaxga.spaces.Around({"w": [0, 0, 0], "b": 1.0}, scale=0.5)
    >>> space.length, space.sample(0, 5).genomes["w"].shape
    (4, (5, 3))
    """

    def __init__(
        self,
        start: PyTree,
        scale: PyTree = 0.1,
        *,
        low: PyTree = None,
        high: PyTree = None,
        dtype: jax.typing.DTypeLike | None = None,
    ) -> None:
        check_not_traced((start, scale, low, high), "The start, scale and bounds")
        found, tree = jax.tree.flatten_with_path(start, _is_list_of_numbers)
        self._tree: PyTree = tree
        self._names = [jax.tree_util.keystr(own, simple=True, separator=".") for own, _ in found]
        self._is_model = callable(start) or any(callable(leaf) for _, leaf in found)
        has_arrays = any(isinstance(leaf, np.ndarray | Array) for _, leaf in found)
        arrays = [_searched(path, leaf, has_arrays) for path, leaf in found]
        self._fixed = [
            leaf if a is None else None for (_, leaf), a in zip(found, arrays, strict=True)
        ]
        self._kinds = [None if a is None else (a.shape, a.dtype) for a in arrays]
        searched = [array for array in arrays if array is not None]
        if not sum(array.size for array in searched):
            raise InputError(f"start must hold a float or an array of floats, not {start!r}.")
        if dtype is None:
            dtype = jax.dtypes.canonicalize_dtype(f"f{max(4, *(a.itemsize for a in searched))}")
        self.start = np.concatenate([array.ravel().astype(float) for array in searched])
        if not (abs(self.start) < FAR).all():
            raise InputError(f"start must hold finite numbers, below {FAR:g} in size.")
        self.is_pytree = found[0][0] != ()
        shape = self.start.shape if self.is_pytree else searched[0].shape
        self._bounds = self._each("low", low, -FAR), self._each("high", high, FAR)
        if ((self.start < self._bounds[0]) | (self.start > self._bounds[1])).any():
            raise InputError("start must lie between low and high. Move it, or widen them.")
        lows, highs = (end.reshape(shape if end.size > 1 else ()) for end in self._bounds)
        super().__init__(lows, highs, shape, dtype=dtype)
        self.start = self.start.astype(self.dtype)
        self.low, self.high = self.ends = self.low[:, : lows.size], self.high[:, : highs.size]
        if low is None and high is None:
            self.rule = "each number must be finite"
        self._set_scale(self._each("scale", scale, np.nan))

    def _each(self, name: str, value: PyTree, missing: float) -> np.ndarray:
        """float[1] or float[length], from one number or from one for each."""
        pairs: PyTree
        try:
            if self.is_pytree and not isinstance(value, numbers.Real | None):
                pairs = zip(self._tree.flatten_up_to(value), self._kinds, strict=True)
            else:
                pairs = zip([value], [self._kinds[0] if np.ndim(value) else ((),)], strict=True)
            parts = [np.broadcast_to(np.array(own, float), kind[0]) for own, kind in pairs if kind]
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a number, or have the form of the start.") from None
        flat = np.concatenate([part.ravel() for part in parts])
        return np.where(np.isnan(flat), missing, flat.clip(-FAR, FAR))

    def _set_scale(self, scale: np.ndarray) -> None:
        for extreme in (scale.min(), scale.max()):
            checks.real("scale", extreme, 1e-30, 1e20)
        self._given_scale = scale.astype(self.dtype)
        room = self._bounds[1] - self._bounds[0]
        if (is_cramped := (room > 0) & (scale > room)).any():  # Most steps would end on a bound.
            scale = np.where(is_cramped, room / 3, scale)
        self.scale = scale.astype(self.dtype)[None]
        self.span = 5 * self.scale
        steps = self.scale[0] / np.spacing(np.maximum(abs(self.start), 1e-20))
        if steps.min() < MIN_STEPS / 64:
            raise InputError(
                f"{self.dtype} can hardly take such a step from {self.start[steps.argmin()]:g}. "
                "Search the distance from the start, or pass dtype='float64'."
            )

    def leaves(self) -> list[Leaf]:
        """The arrays that a JAX function gets, in their order."""
        found, start = [], 0
        for name, kind in zip(self._names, self._kinds, strict=True):
            if kind is not None:
                dtype = jax.dtypes.canonicalize_dtype(kind[1]) if self.is_pytree else self.dtype
                loci = slice(start, start := start + math.prod(kind[0]))
                found.append(Leaf(name or "the genome", kind[0], dtype, loci))
        return found

    @property
    def has_bounds(self) -> bool:
        """Whether any locus has one."""
        return any((abs(own) < FAR).any() for own in self._bounds)

    def settings(self) -> dict[str, object]:
        given = zip(("scale", "low", "high"), (self._given_scale, *self._bounds), strict=True)
        found = {name: own.squeeze() for name, own in given if (abs(own) < FAR).any()}
        wide = {"dtype": "float64"} if self.dtype.itemsize == 8 else {}
        start = self.start.clip(*self._bounds)  # Rounding may have taken it just beyond one.
        return {"start": start.reshape(self.shape), **found, **wide}

    def content(self) -> object:
        arrays, fixed = (self.start, self._given_scale, *self._bounds), map(_mark, self._fixed)
        return tuple(map(array_digest, arrays)), self._tree, tuple(self._kinds), tuple(fixed)

    def is_one(self, genomes: PyTree) -> bool:
        if not self.is_pytree or isinstance(genomes, np.ndarray | Array):
            return super().is_one(genomes)
        try:
            return self._joined_leaves(genomes, rows=0) is not None
        except (TypeError, ValueError):
            return False

    def draw(self, stream: random.Stream, count: int) -> Array:
        steps = random.normal(stream, (count, self.length)).astype(self.dtype) * self.scale
        return self.at(self.start[None] + prevent_fma(steps))

    def ends_near(self, near: Array) -> Ends:
        return Ends(self.low, self.high, self.span)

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

    def whole_population(self, genomes: PyTree) -> PyTree:
        if not self._is_model:
            return genomes
        rows = len(jax.tree.leaves(genomes)[0])

        def stacked(fixed: PyTree) -> PyTree:
            if isinstance(fixed, np.ndarray | Array):
                return jnp.broadcast_to(fixed, (rows, *fixed.shape))
            return jax.tree_util.Partial(fixed) if callable(fixed) else fixed  # JAX can pass that.

        pairs = zip(self._tree.flatten_up_to(genomes), self._fixed, strict=True)
        return self._tree.unflatten(stacked(fixed) if own is None else own for own, fixed in pairs)

    def with_jax_types(self, genome: PyTree) -> PyTree:
        if not self.is_pytree:
            return np.asarray(genome, self.dtype)
        pairs = zip(self._tree.flatten_up_to(genome), self._kinds, strict=True)
        return self._tree.unflatten(
            jnp.asarray(leaf, jax.dtypes.canonicalize_dtype(kind[1])) if kind else leaf
            for leaf, kind in pairs
        )

    def unravel(self, loci: Values) -> PyTree:
        return self._unflattened(loci.reshape(self.shape), converts=False)

    def checked(self, genomes: PyTree, name: str) -> PyTree:
        return super().checked(self._flattened(genomes, name), name)

    def read(self, genomes: PyTree, name: str) -> np.ndarray:
        return super().read(self._flattened(genomes, name), name)

    def _unflattened(self, flat: Values, converts: bool = True) -> PyTree:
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
                if converts and isinstance(leaf, Array):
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
