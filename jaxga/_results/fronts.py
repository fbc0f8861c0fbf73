"""Finding the fronts in the archives of many trials at once."""

import numpy as np

from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.layout import Layout


def is_real(rows: np.ndarray, layout: Layout) -> np.ndarray:
    """Which rows of an archive are neither empty nor NaN. An integer's words may all be 0."""
    found = rows[..., 0] != 0
    for place, encoding in enumerate(layout.encodings):
        if encoding.dtype.kind == "f":
            found &= rows[..., layout.value_columns(place)].any(-1)
    return found


def fronts_of(
    rows: np.ndarray, layout: Layout, words: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The feasible, non-dominated and distinct rows in each of many archives: [archives, n, width].

    Returns:
        [archives, most, width], those rows in the order of the first objective, and then zeros.
        Then int[archives, most], their places, and bool[archives, most], which of those are in use.
    """
    owners, places = np.nonzero((rows[..., 0] == FEASIBLE) & is_real(rows, layout))
    if len(places):
        import moocore

        names = (rows if words is None else words)[owners, places]
        firsts = _distinct(np.column_stack([owners.astype(np.uint32), names]))[0]
        owners, places = owners[firsts], places[firsts]
        # Standings are small whole numbers, so they compare exactly as floats.
        objectives = np.split(rows[owners, places, 1 : layout.ranked], len(layout.encodings), 1)
        standings = np.stack([_distinct(own)[1] for own in objectives], 1)
        # A later archive is shifted to be better in one objective and worse in another. No row then
        # dominates a row of another archive, and one call serves for all.
        points = standings.astype(float)
        points[:, :2] += np.outer(owners * len(places), [1, -1])
        kept = moocore.is_nondominated(-points, keep_weakly=True)
        order = np.lexsort([*-standings[kept].T[::-1], owners[kept]])
        owners, places = owners[kept][order], places[kept][order]
    sizes = np.bincount(owners, minlength=len(rows))
    is_used = np.arange(sizes.max(initial=0)) < sizes[:, None]
    fronts = np.zeros(is_used.shape, int)
    fronts[is_used] = places
    return np.take_along_axis(rows, fronts[..., None], 1) * is_used[..., None], fronts, is_used


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of the first of each distinct row, in sorted order, and each row's standing."""
    texts = np.ascontiguousarray(rows, ">u4").view(f"S{4 * rows.shape[1]}")  # They sort fastest.
    return np.unique(texts[:, 0], return_index=True, return_inverse=True)[1:]
