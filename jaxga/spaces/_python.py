"""Genomes as a plain Python function gets them."""

import contextlib
from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from jaxga._common.bits import CountingBits
from jaxga._common.calls import Block, each
from jaxga._common.checks import InputError, Unchecked
from jaxga.spaces._choices import Choices
from jaxga.spaces._dict import Dict
from jaxga.spaces._list import List
from jaxga.spaces._space import Space
from jaxga.spaces._trees import Trees
from jaxga.typing import PyTree

Kind: TypeAlias = np.dtype | str | None
"""The type for bits, or "list" for lists in place of arrays."""


def checked_kind(dtype: Unchecked) -> Kind:
    """Check a `dtype` argument."""
    if dtype is None or dtype is list:
        return None if dtype is None else "list"
    with contextlib.suppress(TypeError):
        if np.dtype(dtype).kind in "biuf":
            return np.dtype(dtype)
    raise InputError(f"dtype must be a type of number, such as int, or list, not {dtype!r}.")


def for_python(space: Space, words: np.ndarray, kind: Kind, batched: bool = False) -> PyTree:
    """A `Block` of the genomes in uint32[n, words]."""
    if isinstance(space, Dict):
        named: dict[str, Block] = {
            name: for_python(part, words[:, space.columns[name]], kind, batched)
            for name, part in space.spaces.items()
        }
        if not isinstance(space, List):
            return named
        genes = [named[str(place)] for place in range(len(named))]
        return genes if batched else _objects(map(list, zip(*map(each, genes), strict=True)))
    if space.is_pytree or isinstance(space, Trees):
        if batched:
            return space.whole(space.decode(words))
        return _objects(space.whole(space.decode(row)) for row in words)
    if isinstance(space, Choices) and not space.shape and not batched:
        return space.listed[words[:, 0]]
    genomes = np.asarray(space.decode(words))
    if genomes.dtype == bool and kind is not None:
        genomes = genomes.astype(int if isinstance(kind, str) else kind)
    if genomes.dtype == bool and kind is None and space.shape:
        return genomes.view(CountingBits)
    if isinstance(kind, str):
        return genomes.tolist() if batched else _objects(genomes.tolist())
    return genomes


def _objects(genomes: Iterable[object]) -> np.ndarray:
    return np.fromiter(genomes, object)
