"""Arithmetic on whole numbers."""

from typing import TypeVar

import numpy as np

Whole = TypeVar("Whole", int, np.ndarray)


def ceil_div(numerator: Whole, denominator: int) -> Whole:
    """The quotient, rounded up."""
    return -(-numerator // denominator)
