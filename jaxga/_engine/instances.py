"""A run's trials, and each one's own problem: from a list, or drawn from a key."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._kernels import random
from jaxga.problems._problem import Problem, original

Draw: TypeAlias = Callable[[Array], Problem]
Problems: TypeAlias = Problem | Sequence[Problem] | Draw

# A trial's key is folded with each generation, and with these two numbers that none has.
INIT, INSTANCE = np.uint32(2**32 - 1), np.uint32(2**32 - 2)


def checked_trials(trials: object) -> range:
    """The numbers of the trials, from a count or a range."""
    if not isinstance(trials, range):
        return range(checks.whole("trials", trials))
    if not trials or trials.step < 0 or trials[0] < 0 or trials[-1] >= 2**31:
        raise InputError(f"trials must count up, from 0 or more to below 2**31, not be {trials}.")
    return trials


def own_rows(trials: int | range, count: int) -> slice:
    """Which of so many items, one for each trial, a run takes. A range may pick from them."""
    if isinstance(trials, range) and count > trials[-1]:
        return slice(trials.start, trials.stop, trials.step)
    return slice(None)


def own_targets(target: Unchecked, trials: int | range) -> np.ndarray | None:
    """The target of each trial, if a list gives each its own."""
    if not isinstance(target, list | tuple | range) and not getattr(target, "ndim", 0):
        return None
    own = list(map(checks.plain, target))[own_rows(trials, len(target))]
    if len(own) != len(checked_trials(trials)):
        raise InputError(f"There are {len(own)} targets, so pass trials={len(own)}, or one target.")
    for each in own:
        checks.real("Each target", each)
    return np.array(own)


def instance(problem: Problems, key: np.ndarray) -> Problem:
    """The problem of the trial with this key, or the first of a list."""
    if callable(problem):
        return _drawn(problem, random.fold_in(key, INSTANCE))
    return _checked(problem[0] if isinstance(problem, list | tuple) else problem)


def all_instances(
    problem: Problems, keys: np.ndarray, first: Problem
) -> tuple[list[Problem], np.ndarray]:
    """The distinct problems of the trials with these keys, and int[trials]: which each one has."""
    if isinstance(problem, list | tuple):
        _, firsts, which = np.unique(list(map(id, problem)), True, True)
        return [_checked(problem[trial]) for trial in firsts], which
    if callable(problem):
        return [first, *(instance(problem, key) for key in keys[1:])], np.arange(len(keys))
    return [first], np.zeros(len(keys), int)


def _checked(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem from jaxga.problems, not {problem!r}. "
            "Wrap a fitness function in problems.from_function or problems.from_host."
        )
    return original(problem)


def _drawn(draw: Draw, key: np.ndarray | Array) -> Problem:
    try:
        problem = draw(random.wrap_key_data(jax.device_put(key)))
    except InputError:
        raise
    except Exception as error:  # Most often it is a fitness function, and chokes on a key.
        raise InputError(
            f"A function for the problem must take a key and return a problem ({error})"
            ". Wrap a fitness function in problems.from_function or problems.from_host."
        ) from error
    return _checked(problem)
