"""The paper's runs, held against two independent implementations of the paper.

The staircase values are from 20 trials of a NumPy program, and the MAX 3-SAT values from 40
trials of a C program.
"""

import math
from typing import NamedTuple

import xarray as xr

MAX_ERRORS = 4
"""A value must be met within so many combined standard errors."""


class Reference(NamedTuple):
    """A variable's mean over trials after so many generations, and its standard error."""

    run: str
    generations: int
    variable: str
    mean: float
    error: float


REFERENCES = [
    Reference("u-f1", 1000, "mean_fitness", 5.72, 0.09),
    Reference("u-f1", 1000, "best_fitness", 9.66, 0.15),
    Reference("u-f1", 5000, "mean_fitness", 8.13, 0.04),
    Reference("u-f1", 5000, "best_fitness", 13.43, 0.09),
    Reference("m-f1", 1000, "mean_fitness", 5.46, 0.15),
    Reference("m-f1", 1000, "best_fitness", 9.36, 0.23),
    Reference("m-f1", 5000, "mean_fitness", 9.75, 0.05),
    Reference("m-f1", 5000, "best_fitness", 16.67, 0.16),
    Reference("uc-f1", 1000, "mean_fitness", 9.34, 0.20),
    Reference("uc-f1", 1000, "best_fitness", 12.58, 0.22),
    Reference("uc-f1", 1000, "clamped_loci", 99, 3),
    Reference("uc-f1", 5000, "mean_fitness", 15.00, 0.01),
    Reference("uc-f1", 5000, "best_fitness", 18.07, 0.09),
    Reference("uc-f1", 5000, "clamped_loci", 200, 0),
    Reference("u-f2", 1000, "mean_fitness", 25.87, 0.11),
    Reference("u-f2", 1000, "best_fitness", 33.33, 0.26),
    Reference("m-f2", 1000, "mean_fitness", 14.45, 0.19),
    Reference("m-f2", 1000, "best_fitness", 18.63, 0.27),
    Reference("q", 4000, "best_fitness", 46_968, 5),
    Reference("qc", 4000, "best_fitness", 48_053, 6),
    # No error is known for the clamped loci. Taking 0 makes that check stricter.
    Reference("qc", 4000, "clamped_loci", 2490, 0),
    Reference("qc less q", 4000, "best_fitness", 1085, math.hypot(5, 6)),
]

HEADER = ["Run", "Generations", "Variable", "jaxga", "Reference", "Errors apart"]


def compared(reference: Reference, results: xr.Dataset) -> tuple[list[object], bool]:
    """A row under `HEADER`, and whether the results meet the reference."""
    values = results[reference.variable].sel(generation=reference.generations - 1)
    mean, error = float(values.mean()), float(values.std(ddof=1)) / math.sqrt(len(values))
    gap, combined = mean - reference.mean, math.hypot(error, reference.error)
    row = [
        *reference[:3],
        f"{mean:,.2f} ± {error:.2f}",
        f"{reference.mean:,g} ± {reference.error:.2g}",
        f"{gap / combined:+.1f}" if combined else f"{gap:+g} exactly",
    ]
    return row, abs(gap) <= MAX_ERRORS * combined
