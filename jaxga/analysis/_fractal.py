"""Fractal addressing: the paper's Algorithm 2, which lays all genomes out on a square."""

from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxga._common.checks import InputError
from jaxga.analysis._style import axes, finish

_MAX_LOCI = 24
_BLOCK = 2**16


class Evaluable(Protocol):
    """What a fractal plot needs of a problem."""

    @property
    def length(self) -> int: ...
    def evaluate(self, genomes: np.ndarray, key: int) -> ArrayLike: ...


def fractal_address(
    genomes: ArrayLike, x_loci: ArrayLike, y_loci: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y) address of each of bool[..., length] genomes, from 0.

    `x_loci` and `y_loci` are the paper's matrices X and Y, 0-based. Their first rows choose
    the coarsest blocks.

    >>> from jaxga import analysis
    >>> x, y = analysis.fractal_address([1, 0, 0, 1], [[0], [2]], [[1], [3]])
    >>> int(x), int(y)
    (2, 1)
    """
    bits = np.asarray(genomes, bool)
    x, y = _system(x_loci, y_loci, bits.shape[-1], 124)
    places = 1 << np.arange(len(x))[::-1]
    return bits[..., x] @ places, bits[..., y] @ places


def fractal_image(
    problem: Evaluable, x_loci: ArrayLike, y_loci: ArrayLike, *, key: int = 0
) -> np.ndarray:
    """The fitness of every genome, at `image[y, x]`. The problem may have up to 24 loci."""
    x, _ = _system(x_loci, y_loci, problem.length, _MAX_LOCI)
    image, count = np.empty((2 ** len(x),) * 2), 2**problem.length
    for start in range(0, count, _BLOCK):
        codes = np.arange(start, min(start + _BLOCK, count))
        genomes = (codes[:, None] >> np.arange(problem.length)) & 1 == 1
        columns, rows = fractal_address(genomes, x_loci, y_loci)
        image[rows, columns] = problem.evaluate(genomes, (key * 2**_MAX_LOCI + start) % 2**64)
    return image


def plot_fractal(
    problem: Evaluable,
    x_loci: ArrayLike,
    y_loci: ArrayLike,
    *,
    key: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """A fractal plot: a grey pixel for each genome, lighter for a higher value."""
    image = fractal_image(problem, x_loci, y_loci, key=key)
    ax = axes(ax)
    picture = ax.imshow(image, "gray", origin="lower", interpolation="nearest")
    ax.figure.colorbar(picture, ax=ax, label="fitness", shrink=0.8)
    return finish(ax, "x address", "y address")


def _system(
    x_loci: ArrayLike, y_loci: ArrayLike, length: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    if length > most:
        raise InputError(
            f"{length} loci are too many for fractal addressing here. The limit is {most}."
        )
    x, y = np.ravel(x_loci), np.ravel(y_loci)
    if len(x) != len(y) or sorted([*x, *y]) != list(range(length)):
        raise InputError(
            f"x_loci and y_loci must be of one size, and hold each locus from 0 to {length - 1} "
            "once between them."
        )
    return x.astype(int), y.astype(int)
