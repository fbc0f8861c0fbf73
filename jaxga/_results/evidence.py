"""Comparing the values in a checkpoint with those that its problem gives now."""

from collections.abc import Callable

import numpy as np

from jaxga._results.trials import Trials
from jaxga._results.variables import fitness_values

Score = Callable[[np.ndarray], np.ndarray]
"""From one genome's words to the row of its fitness now."""

_REPEATS = 8
"""A Python function that gives one value so many times has no noise."""

_ROUNDING = 1e-4
"""Another compiler or device may change a JAX function's values by this share of their scale."""


def has_new_value(trials: Trials, trial: int, score: Score, is_python: bool) -> bool:
    """Whether a trial's best genome, or one on its front, now has another value or extra."""
    carry, layout = trials.carry, trials.form.layout
    words, saved = carry["best_genome"][trial], carry["best_rank"][trial]
    if len(layout.encodings) > 1:
        place = trial, carry["archive.1"][trial, :, 0].argmax()  # One that is not empty.
        words, saved = carry["archive.0"][place], carry["archive.1"][place]
    elif layout.extras:
        saved = np.concatenate([saved, carry["best_extras"][trial]])
    now = score(words)
    if not is_python:
        before, after = (fitness_values(row[None], layout)[0] for row in (saved, now))
        means = trials.history.get("mean_fitness")
        return not _are_close(after, before, 1 if means is None else means[trial, 0])
    # A number that keeps changing is only noisy, as an extra that is a time may be.
    parts = [slice(layout.ranked), *(columns for _, columns in layout.extra_columns())]
    parts = [part for part in parts if (now[part] != saved[part]).any()]
    for _ in range(_REPEATS):
        again = score(words) if parts else now
        parts = [part for part in parts if (now[part] == again[part]).all()]
    return bool(parts)


def has_new_start(saved: Trials, replayed: Trials, is_python: bool) -> bool:
    """Whether generation 0 had other values when it was run again."""
    begun = saved.generation > 0
    if not begun.any():
        return False
    before, after = (own.history["mean_fitness"][begun, 0] for own in (saved, replayed))
    if is_python:
        return not np.array_equal(before, after, equal_nan=True)
    return not _are_close(after, before, np.abs(before).max())


def _are_close(now: np.ndarray, saved: np.ndarray, scale: np.ndarray | float) -> bool:
    margin = _ROUNDING * np.nan_to_num(np.abs(scale), posinf=0) / 10
    return bool(np.isclose(now, saved, _ROUNDING, margin, equal_nan=True).all())
