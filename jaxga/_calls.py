"""Calling a user's Python functions on many genomes, here or on an executor's workers.

A worker process imports this file, so it must not import JAX.
"""

import copy
import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeAlias

Function: TypeAlias = Callable[[Any], object]
Check: TypeAlias = Callable[[], None]
"""Called between evaluations. It raises if the run must end."""

_MOST_TASKS = 512
_POLL_SECONDS = 0.05
_FIXED = {int, float, bool}


def call_each(
    function: Function, genomes: Sequence[object], check: Check | None = None
) -> list[Any]:
    """The function's results, copied, since it may refill and return one array each time."""
    results = []
    for genome in genomes:
        if check:
            check()
        value = function(genome)
        is_fixed = type(value) in _FIXED or not hasattr(value, "__len__")
        results.append(value if is_fixed else copy.deepcopy(value))
    return results


def call_on(
    executor: Executor, work: Sequence[tuple[Function, Sequence[object]]], check: Check | None
) -> list[list[Any]]:
    """`call_each` for each function and its genomes, all submitted before any is waited for."""
    tasks: list[list[Future[list[Any]]]] = []
    try:
        for function, genomes in work:
            size = math.ceil(len(genomes) / _MOST_TASKS) or 1
            tasks.append([])
            for start in range(0, len(genomes), size):
                tasks[-1].append(
                    executor.submit(call_each, function, genomes[start : start + size])
                )
        return [[value for task in own for value in _result(task, check)] for own in tasks]
    except BaseException:
        for own in tasks:
            for task in own:
                task.cancel()
        raise


def _result(task: Future[list[Any]], check: Check | None) -> list[Any]:
    while True:
        if check:
            check()
        if task.done() or wait([task], _POLL_SECONDS).done:
            return task.result()
