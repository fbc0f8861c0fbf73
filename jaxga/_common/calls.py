"""Calling a user's Python function on many genomes, here or on an executor's workers.

A worker process imports this file, so it must not import JAX.
"""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor, Future, wait
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

Function: TypeAlias = Callable[..., object]
Block: TypeAlias = np.ndarray | dict[str, "Block"]
"""Some genomes, with a row for each."""
Check: TypeAlias = Callable[[], None]
"""Called between evaluations. It raises if the run must end."""

MAX_TASKS = 512
_POLL_SECONDS = 0.05
_IMMUTABLE = {int, float, bool, np.float64}


class Task(NamedTuple):
    """A function and its genomes. If `batched`, it gets them all in one call.

    With `seeds`, a row for each genome, each call also gets a NumPy `Generator`.
    """

    function: Function
    block: Block
    batched: bool
    seeds: np.ndarray | None = None


class Done(NamedTuple):
    """What each call returned, and whether the function changed a genome that it was given."""

    results: list[object]
    has_changed: bool


def call(task: Task, check: Check | None = None) -> Done:
    """Do one task."""
    function, block, batched, seeds = task
    genomes = [_unshared(block)] if batched else each(block)
    before = _contents(block)
    has_parts = isinstance(block, dict | list) or getattr(block, "dtype", None) == "O"
    copies = list(map(_unshared, genomes)) if has_parts else []
    results = []
    for place, genome in enumerate(genomes):
        if check:
            check()
        if seeds is None:
            result = function(genome)
        else:
            result = function(genome, np.random.default_rng(seeds[place]))
        # The function may refill and return one array each time.
        results.append(result if type(result) in _IMMUTABLE else _copied(result))
    return Done(results, _contents(block) != before or any(map(_differs, copies, genomes)))


class Pool(Protocol):
    """Anything that maps a function over items, such as a `multiprocessing.Pool`."""

    def map(self, function: Callable[[Task], Done], tasks: Sequence[Task], /) -> Iterable[Done]: ...


def call_on(executor: Executor | Pool, tasks: Sequence[Task], check: Check | None) -> list[Done]:
    """Do the tasks. All are submitted before any is waited for."""
    if not hasattr(executor, "submit"):
        if check:
            check()
        return list(executor.map(call, tasks))
    futures: list[Future[Done]] = []
    try:
        for task in tasks:
            futures.append(executor.submit(call, task))
        return [_result(future, check) for future in futures]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def task_size(genomes: int) -> int:
    """How many of these genomes to send to a worker at once."""
    return math.ceil(genomes / MAX_TASKS)


def _result(future: Future[Done], check: Check | None) -> Done:
    while True:
        if check:
            check()
        if future.done() or wait([future], _POLL_SECONDS).done:
            return future.result()


def each(block: Block) -> list[Any]:
    """A genome for each row. A single number becomes a Python one."""
    if isinstance(block, dict):
        rows = zip(*map(each, block.values()), strict=True)
        return [dict(zip(block, row, strict=True)) for row in rows]
    return block.tolist() if block.ndim == 1 else list(block)


def _copied(result: object) -> object:
    if type(result) is tuple and _IMMUTABLE.issuperset(map(type, result)):
        return result
    return copy.deepcopy(result) if hasattr(result, "__len__") else result


def _unshared(genome: object) -> object:
    """The same values in dicts and lists of their own."""
    if type(genome) is list:
        return genome.copy()
    if not isinstance(genome, dict):
        return genome
    return {k: _unshared(v) if type(v) in (dict, list) else v for k, v in genome.items()}


def _contents(block: Block) -> object:
    if isinstance(block, dict):
        return list(map(_contents, block.values()))
    return block.tobytes() if isinstance(block, np.ndarray) else None


def _differs(old: object, new: object) -> bool:
    """Whether an entry has another number in it. Removing an entry, as `pop` does, is harmless."""
    if isinstance(old, dict) and isinstance(new, dict):
        return any(
            _differs(part, new[name])
            for name, part in old.items()
            if new.get(name, part) is not part
        )
    if isinstance(old, list) and isinstance(new, list):
        return len(old) != len(new) or any(
            a is not b and _differs(a, b) for a, b in zip(old, new, strict=True)
        )
    if isinstance(old, int | float | np.ndarray) and isinstance(new, int | float | np.ndarray):
        return old is not new and not np.array_equal(old, new)
    return False
