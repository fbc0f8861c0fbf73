"""The ways in which a user may write a space."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from jaxga._common.checks import InputError, Unchecked, plain
from jaxga.spaces._bits import Bits
from jaxga.spaces._dict import Dict
from jaxga.spaces._list import List
from jaxga.spaces._reals import Reals
from jaxga.spaces._space import Space

SpaceLike: TypeAlias = (
    int | Space | Mapping[str, "SpaceLike"] | Sequence[Space] | Sequence[tuple[float, float]]
)


def as_space(space: Unchecked) -> Space:
    """A space from itself, a number of bits, a dict or list of spaces, or SciPy's bounds."""
    if isinstance(space, Space):
        return space
    if isinstance(space, Mapping):
        is_nested = {name: isinstance(own, Mapping | list) for name, own in space.items()}
        return Dict({k: as_space(own) if is_nested[k] else own for k, own in space.items()})
    if isinstance(plain(space), numbers.Number):
        return Bits(space)
    if hasattr(space, "lb") and hasattr(space, "ub"):
        return Reals(space.lb, space.ub)
    if isinstance(space, list | tuple | np.ndarray):
        if not len(space) or any(isinstance(item, Space) for item in space):
            return List(list(space))
        # PyGAD writes a gene's options as a list, so a list of two could be either.
        if all(isinstance(item, tuple | np.ndarray) and len(item) == 2 for item in space):
            low, high = np.transpose(space)
            return Reals(low, high)
        raise InputError(
            f"Write bounds as tuples, such as [(0, 1), (-5, 5)], and options as spaces, such as "
            f"[spaces.Choices([1, 5]), spaces.Choices([2, 3])], not {space!r}."
        )
    raise InputError(
        f"Expected a number of bits, a space such as spaces.Reals(0, 1, 10), a dict or list of "
        f"spaces, or a list of bounds, not {space!r}."
    )
