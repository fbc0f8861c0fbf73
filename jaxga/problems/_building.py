"""What the functions that make problems share."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness.fitness import directions
from jaxga._fitness.outcomes import Objectives, checked_objectives, count_of
from jaxga._kernels import random
from jaxga._tracing.node import assign
from jaxga.problems._problem import Problem, Recipe
from jaxga.spaces import Bits, Space
from jaxga.spaces._conversion import as_space

MAX_LENGTH = 2**27

Arguments = ParamSpec("Arguments")
Made = TypeVar("Made", bound=Problem)


def recipe(
    optional: tuple[str, ...] = (),
    shared: tuple[str, ...] = (),
) -> Callable[[Callable[Arguments, Made]], Callable[Arguments, Made]]:
    """Let a problem remember the call that made it, so that any argument can be swept.

    An `optional` argument is left out while it has its default. So adding one to a released
    function does not change how results and checkpoints describe the older calls. Arguments are
    copied, except those that stay `shared` with the caller.
    """

    def decorate(build: Callable[Arguments, Made]) -> Callable[Arguments, Made]:
        signature = inspect.signature(build)

        @functools.wraps(build)
        def remembering(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Made:
            try:
                call = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{build.__name__}(): {error}") from None
            call.apply_defaults()
            arguments = {
                name: value if name in shared else _kept(value)
                for name, value in call.arguments.items()
                if name not in optional or value is not signature.parameters[name].default
            }
            with jax.transfer_guard("allow"):  # Its data must get to the device.
                problem = build(**arguments)  # type: ignore[call-arg, arg-type]
            assign(problem, "recipe", Recipe(remembering, arguments))
            return problem

        return remembering

    return decorate


def users_settings(
    function: object,
    violation: object,
    length: object,
    space: object,
    objectives: object,
    minimise: object,
    name: object,
) -> tuple[Space, Objectives, tuple[bool, ...]]:
    """Check what `from_function` and `from_host` share."""
    if not callable(function):
        raise InputError(f"The first argument must be a fitness function, not {function!r}.")
    if violation is not None and not callable(violation):
        raise InputError(f"violation must be a function of a genome, not {violation!r}.")
    if not isinstance(name, str | None):
        raise InputError(f"name must be a text, not {name!r}.")
    if (length is None) == (space is None):
        raise InputError("Pass either a number of bits or space=, such as spaces.Reals(0, 1, 10).")
    found, named = as_space(length if space is None else space), checked_objectives(objectives)
    checked_length(found.length)
    return found, named, directions(minimise, count_of(named))


def checked_noisy(noisy: object) -> bool | str:
    """Check a `noisy` argument."""
    if isinstance(noisy, str) and noisy != "shared":
        raise InputError(f'noisy must be True, False or "shared", not {noisy!r}.')
    return noisy if isinstance(noisy, str) else checks.flag("noisy", noisy)


def _kept(value: object) -> object:
    """An argument that will still hold the same if the caller reuses or exhausts theirs."""
    if isinstance(value, Iterator):
        return list(value)
    return value.copy() if isinstance(value, np.ndarray | list | dict) else value


def checked_length(value: object, name: str = "length") -> int:
    """Check a number of loci."""
    return checks.whole(name, value, 1, MAX_LENGTH)


def bits(length: object, name: str = "length") -> Bits:
    """The space of bitstrings of a length that is checked."""
    return Bits(checked_length(length, name))


def integer_array(name: str, values: Unchecked) -> np.ndarray:
    """`values` as int64, if they are all whole numbers in a regular shape."""
    try:
        array = np.asarray(values)
    except ValueError:
        array = np.array(None)
    if array.size and (array.dtype.kind not in "iub" or array.max() >= 2**63):
        raise checks.InputError(f"{name} must be a regular array of whole numbers below 2**63.")
    return array.astype(np.int64)


def random_loci(key: random.Key, length: int) -> np.ndarray:
    """All loci, in a random order."""
    return np.argsort(random.host_words(random.key_data(key), (length,)), kind="stable")


def distinct_draws(words: np.ndarray, bound: int) -> np.ndarray:
    """Turn random uint64[k, n] into n sets of k distinct numbers below `bound` (Floyd's method)."""
    draws = np.zeros(words.shape, np.int64)
    for turn, row in enumerate(words):
        end = bound - len(words) + turn
        draw = (row % np.uint64(end + 1)).astype(np.int64)
        draws[turn] = np.where((draws[:turn] == draw).any(0), end, draw)
    return draws
