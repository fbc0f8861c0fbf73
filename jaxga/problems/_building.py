"""What the functions that make problems share."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxga._base import checks
from jaxga._core.problem import Problem

MAX_LENGTH = 2**27

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=Problem)


def recipe(build: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
    """Let a problem remember the call that made it, so that any argument can be swept."""
    signature = inspect.signature(build)

    @functools.wraps(build)
    def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
        try:
            call = signature.bind(*args, **kwargs)
        except TypeError as error:
            raise TypeError(f"{build.__name__}(): {error}") from None
        call.apply_defaults()
        arguments = {name: _kept(value) for name, value in call.arguments.items()}
        problem = build(**arguments)  # type: ignore[call-arg]
        problem._set("_recipe", (remembering, arguments))
        return problem

    return remembering


def _kept(value: Any) -> Any:
    """An argument that will still hold the same if the caller reuses or exhausts theirs."""
    if isinstance(value, Iterator):
        return list(value)
    return value.copy() if isinstance(value, np.ndarray | list | dict) else value


def checked_length(value: Any, name: str = "length") -> int:
    """Check a number of loci."""
    return checks.whole(name, value, 1, MAX_LENGTH)


def integer_array(name: str, values: Any) -> np.ndarray:
    """`values` as int64, if they are all whole numbers in a regular shape."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.size and (array.dtype.kind not in "iub" or array.max() >= 2**63):
        raise checks.InputError(f"{name} must be a regular array of whole numbers below 2**63.")
    return array.astype(np.int64)


def distinct_draws(words: np.ndarray, bound: int) -> np.ndarray:
    """Turn random uint64[k, n] into n sets of k distinct numbers below `bound` (Floyd's method)."""
    draws = np.zeros(words.shape, np.int64)
    for turn, row in enumerate(words):
        end = bound - len(words) + turn
        draw = (row % np.uint64(end + 1)).astype(np.int64)
        draws[turn] = np.where((draws[:turn] == draw).any(0), end, draw)
    return draws
