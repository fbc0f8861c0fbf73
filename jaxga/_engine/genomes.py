"""The genomes that a user gives a run to start from."""

from collections.abc import Mapping

import numpy as np

from jaxga._common.checks import InputError
from jaxga._engine.instances import checked_trials, own_rows
from jaxga._results.describe import describe
from jaxga._results.study import Json
from jaxga.spaces import Dict, Packed, Space
from jaxga.spaces._space import regular_array
from jaxga.typing import PyTree


def packed_starts(genomes: PyTree, space: Space, trials: int | range) -> np.ndarray | None:
    """uint32[1, given, words] if all trials start from the same genomes, or [trials, ...]."""
    if genomes is None:
        return None
    if not (count := _trials_in(genomes, space)):
        return np.asarray(space.pack([genomes] if space.is_one(genomes) else genomes).words)[None]
    words = np.asarray(space.pack(_end_to_end(genomes)).words).reshape(count, -1, space.words)
    words, wanted = words[own_rows(trials, count)], len(checked_trials(trials))
    if len(words) != wanted:
        raise InputError(f"genomes are for {count} trials, not {wanted}.")
    return words


def are_by_trial(genomes: PyTree, space: Space) -> bool:
    """Whether each trial has genomes of its own."""
    return genomes is not None and _trials_in(genomes, space) > 0


def _trials_in(genomes: PyTree, space: Space) -> int:
    """The size of the axis in front of the rows, or 0 if there is none."""
    if space.is_one(genomes) or space.is_pytree:
        return 0
    while (
        isinstance(space, Dict)
        and isinstance(genomes, Mapping)
        and set(genomes) == set(space.spaces)
    ):
        name, space = next(iter(space.spaces.items()))
        genomes = genomes[name]
    if isinstance(space, Dict) or isinstance(genomes, Packed):
        return 0
    return len(genomes) if regular_array(genomes, "genomes").ndim == len(space.shape) + 2 else 0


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
