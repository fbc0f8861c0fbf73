"""Each trial's own problem: from a list, or drawn from a key."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import Array, lax

from jaxga._common.checks import InputError
from jaxga._engine.describe import describe
from jaxga._kernels import random
from jaxga._tracing import compiling
from jaxga._tracing.batching import EAGER_OPTIONS, op_by_op
from jaxga._tracing.hazards import Watch
from jaxga._tracing.node import replace
from jaxga.problems._problem import Problem, original

Draw: TypeAlias = Callable[[Array], Problem]
Problems: TypeAlias = Problem | Sequence[Problem] | Draw

# A trial's key is folded with each generation, and with these two numbers that none has.
INIT, INSTANCE = np.uint32(2**32 - 1), np.uint32(2**32 - 2)

_MIN_BATCHED = 100
"""Fewer instances are drawn one by one sooner than a batch of them compiles."""


def first_instance(problem: Problems, key: np.ndarray, trials: int) -> Problem:
    """The problem of the trial with this key, which is the first of so many."""
    if isinstance(problem, list | tuple):
        if len(problem) != trials:
            raise InputError(f"There are {len(problem)} problems, so pass trials={len(problem)}.")
        return _checked(problem[0])
    return (
        _drawn(problem, random.fold_in(key, INSTANCE)) if callable(problem) else _checked(problem)
    )


def all_instances(
    problem: Problems, keys: np.ndarray, first: Problem, may_batch: bool
) -> tuple[list[Problem], np.ndarray]:
    """The distinct problems of the trials with these keys, and int[trials]: which each one has."""
    if isinstance(problem, list | tuple):
        _, firsts, which = np.unique(list(map(id, problem)), True, True)
        return [_checked(problem[trial]) for trial in firsts], which
    if not callable(problem) or len(keys) == 1:
        return [first], np.zeros(len(keys), int)
    keys, drawn = np.asarray(random.fold_in(keys.T, INSTANCE)), [first]
    if may_batch and len(keys) >= _MIN_BATCHED:
        watch = Watch("the problem", [problem])
        drawn.append(_drawn(problem, keys[1]))
        if not watch.saw_side_effects():
            drawn = _drawn_together(problem, keys, drawn) or drawn
    drawn += [_drawn(problem, key) for key in keys[len(drawn) :]]
    return drawn, np.arange(len(keys))


def _checked(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(
            f"Expected a problem from jaxga.problems, not {problem!r}. "
            "Wrap a fitness function in problems.from_function or problems.from_host."
        )
    return original(problem)


def _drawn(draw: Draw, key: np.ndarray | Array) -> Problem:
    try:
        problem = draw(random.wrap_key_data(key))
    except InputError:
        raise
    except Exception as error:  # Most often it is a fitness function, and chokes on a key.
        raise InputError(
            f"A function for the problem must take a key and return a problem ({error})"
            ". Wrap a fitness function in problems.from_function or problems.from_host."
        ) from error
    return _checked(problem)


def _drawn_together(draw: Draw, keys: np.ndarray, known: list[Problem]) -> list[Problem] | None:
    """All instances from one call, or None unless that gives just what separate calls would."""
    leaves, tree = jax.tree.flatten(known[0])
    varying: list[int] = []

    def arrays(key: Array) -> list[Array]:
        own, structure = jax.tree.flatten(draw(random.wrap_key_data(key)))
        if len({structure, tree}) > 1:
            raise ValueError("The instances need programs of their own.")
        varying.extend(k for k, leaf in enumerate(own) if isinstance(leaf, jax.core.Tracer))
        return [own[k] for k in varying]

    try:
        with compiling.isolated_config(), warnings.catch_warnings(action="ignore"):
            one = compiling.trace(arrays, keys[0])
            every = compiling.trace(lambda keys: lax.map(op_by_op(one), keys), keys)
            columns = list(map(np.asarray, compiling.launch(every, [keys], EAGER_OPTIONS)))
    except Exception:  # It needs the key's value, as NumPy code does, or its floats could change.
        return None
    problems = []
    for row in zip(*columns, strict=True):
        for place, array in zip(varying, row, strict=True):
            leaves[place] = array
        problems.append(replace(jax.tree.unflatten(tree, leaves), recipe=known[0].recipe))
    is_same = list(map(describe, problems[: len(known)])) == list(map(describe, known))
    return known + problems[len(known) :] if is_same else None
