"""The row of uint32 words that holds one genome's fitness, on a device and in a checkpoint.

| Columns | What they hold |
|---|---|
| 1 | feasibility: the complement of the float32 bits of the violation |
| 3 for each objective | its value in an `Encoding`, padded with zeros |
| the rest | the extras, by name, each number in its own `Encoding` |

A row of zeros is worse than any real one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxga._fitness.encoding import Encoding

VALUE_WORDS = 3


@dataclass(frozen=True)
class Extra:
    """One named output of a fitness function. `dtype` is None for Python's numbers."""

    name: str
    shape: tuple[int, ...]
    encoding: Encoding
    dtype: np.dtype | None = None

    @property
    def width(self) -> int:
        """The words that it takes."""
        return math.prod(self.shape) * self.encoding.width


@dataclass(frozen=True)
class Layout:
    """What the columns mean. With no `encodings`, the problem is not known yet."""

    encodings: tuple[Encoding, ...] = ()
    constrained: bool = False
    extras: tuple[Extra, ...] = ()

    @property
    def ranked(self) -> int:
        """The number of columns before the extras."""
        return 1 + VALUE_WORDS * len(self.encodings)

    @property
    def ranks_by_feasibility(self) -> bool:
        """Whether comparisons read the first column. Only it tells an unsigned 0 from no genome."""
        return self.constrained or any(own.kind == "uint64" for own in self.encodings)

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.ranked + sum(extra.width for extra in self.extras)

    def value_columns(self, objective: int) -> range:
        """The columns in use for one objective."""
        start = 1 + VALUE_WORDS * objective
        return range(start, start + self.encodings[objective].width)

    def extra_columns(self) -> Iterator[tuple[Extra, slice]]:
        """Each extra, and its columns."""
        start = self.ranked
        for extra in self.extras:
            yield extra, slice(start, start + extra.width)
            start += extra.width

    def __repr__(self) -> str:
        if self.encodings or self.extras:
            return f"Layout({self.encodings}, {self.constrained}, {self.extras})"
        # JAX prints this if the carry of a `scan` gains extras, which jaxga cannot see coming.
        return "Layout(no extras: for a state that has them, use init(key, problem), or tell once)"

    def outputs(self) -> list[object]:
        """Whether there are constraints, and each extra's name and shape, as JSON data."""
        return [self.constrained, [[extra.name, list(extra.shape)] for extra in self.extras]]

    def describe_extras(self) -> str:
        """Their names and shapes, for a message."""
        return (
            ", ".join(f"{extra.name}{list(extra.shape) or ''}" for extra in self.extras) or "none"
        )
