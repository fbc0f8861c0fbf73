"""The genomes that a user gives a run to start from."""

from collections.abc import Mapping

import numpy as np

from jaxga._common.checks import InputError
from jaxga._engine.describe import Json, describe
from jaxga.spaces import Dict, Packed, Space
from jaxga.spaces._space import regular_array
from jaxga.typing import PyTree


def packed_starts(genomes: PyTree, space: Space, trials: int) -> np.ndarray | None:
    """uint32[1, given, words] if all trials start from the same genomes, or [trials, ...]."""
    if genomes is None:
        return None
    if space.is_one(genomes):
        return np.asarray(space.pack([genomes]).words)[None]
    if space.is_pytree:
        return np.asarray(space.pack(genomes).words)[None]
    array, first = genomes, space
    while (
        isinstance(first, Dict) and isinstance(array, Mapping) and set(array) == set(first.spaces)
    ):
        name, first = next(iter(first.spaces.items()))
        array = array[name]
    if (
        isinstance(first, Dict)
        or isinstance(array, Packed)
        or regular_array(array, "genomes").ndim != len(first.shape) + 2
    ):
        return np.asarray(space.pack(genomes).words)[None]
    if len(array) != trials:
        raise InputError(f"genomes are for {len(array)} trials, not {trials}.")
    words = np.asarray(space.pack(_end_to_end(genomes)).words)
    return words.reshape(trials, -1, space.words)


def _end_to_end(genomes: PyTree) -> PyTree:
    """All trials' starting genomes, with a row for each."""
    if isinstance(genomes, Mapping):
        return {name: _end_to_end(part) for name, part in genomes.items()}
    if hasattr(genomes, "reshape"):
        return genomes.reshape(-1, *genomes.shape[2:])
    return [genome for own in genomes for genome in own]


def described(starts: np.ndarray | None, space: Space, trial: int) -> Json:
    """A digest of one trial's genomes, or None if it has none."""
    return None if starts is None else describe(Packed(starts[trial], space))


def fingerprints(starts: np.ndarray | None, space: Space, trials: int) -> np.ndarray:
    """bytes[trials]: `described` for each trial."""
    distinct = range(1 if starts is None else len(starts))
    return np.resize(np.array([str(described(starts, space, k)) for k in distinct], bytes), trials)
