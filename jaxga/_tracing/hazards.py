"""What tracing silently changes: it freezes random numbers, and narrows 64-bit arrays."""

import contextlib
import pickle
import random
import types
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import cast

import jax
import numpy as np
from jax.extend.core import Literal

from jaxga._common.checks import InputError
from jaxga._common.narrowing import is_coarse, loss_of
from jaxga._tracing.jaxprs import nested
from jaxga._tracing.node import has_tracers
from jaxga._tracing.programs import Closure
from jaxga._tracing.references import has_type, is_library, module_of, names_in, reachable

_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator, random.Random)
# Code that names one of these may make a generator of its own, which nobody else can watch.
_MAKERS = {"default_rng", "RandomState", "Random", "SystemRandom", "urandom", "secrets", "uuid4"}


class Watch:
    """Looks at what a function can reach before it is traced, and again after."""

    def __init__(self, what: str, code: Sequence[object]) -> None:
        self._what, self._reached = what, list(reachable(*code))
        self._generators = [v for _, v in self._reached if issubclass(type(v), _GENERATORS)]
        self._states = self._random_states()

    def check(self, found: Closure, trace_again: Callable[[], Closure]) -> None:
        """Refuse a trace that drew random numbers, or narrowed a value."""
        if self._states != self._random_states() or self._differs(found, trace_again):
            raise InputError(
                f"{self._what[:1].upper()}{self._what[1:]} draws random numbers from NumPy or "
                "Python. JAX traces it once, so they would be the same in every call. "
                "Use jax.random with the key: a fitness function gets one with noisy=True."
            )
        if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            self._check_widths(found, trace_again)

    def _random_states(self) -> list[object]:
        own = map(_state_of, self._generators)
        return [random.getstate(), pickle.dumps([np.random.get_state(legacy=False), *own])]

    def _differs(self, found: Closure, trace_again: Callable[[], Closure]) -> bool:
        own = (v for _, v in self._reached if has_type(v, types.FunctionType))
        names = set[str]().union(
            *(names_in(f.__code__) for f in own if not is_library(f.__module__))
        )
        if not names & _MAKERS and not any(
            has_type(g, random.SystemRandom) for g in self._generators
        ):
            return False
        first, second = (
            Closure(tuple(a for a in each.arrays if not has_tracers(a)), each.program)
            for each in (found, trace_again())
        )
        return first.fingerprint() != second.fingerprint()

    def _check_widths(self, found: Closure, trace_again: Callable[[], Closure]) -> None:
        """Only a trace with 64-bit types shows whether a wide value really reaches JAX."""
        named = [
            (path, loss)
            for path, value in self._reached
            if _is_data(value) and (loss := loss_of(value))
        ]
        if not named and not any(map(_may_have_lost, _constants(found, scalars=False))):
            return
        wide: list[np.ndarray] = []
        with (
            contextlib.suppress(Exception),
            warnings.catch_warnings(action="ignore"),
            jax.enable_x64(True),
        ):
            wide = list(_constants(trace_again(), scalars=bool(named)))
        if loss := next(filter(None, map(loss_of, wide)), None):
            name = next((path for path, same in named if same == loss), f"An array in {self._what}")
            raise InputError(f"{name} holds {loss}. Set jax_enable_x64, or use problems.from_host.")


def _state_of(generator: object) -> object:
    """The state of one of the `_GENERATORS`, read by its base class's own method."""
    if has_type(generator, random.Random):
        return random.Random.getstate(generator)
    if has_type(generator, np.random.RandomState):
        return np.random.RandomState.get_state(generator, legacy=False)
    if type(generator) is np.random.Generator:
        generator = generator.bit_generator
    is_numpys = has_type(generator, np.random.BitGenerator) and is_library(
        module_of(type(generator))
    )
    return cast(np.random.BitGenerator, generator).state if is_numpys else None


def _is_data(value: object) -> bool:
    """Whether it is a float, an array or a table, which can be read with no side effect."""
    module = str(module_of(type(value)))
    is_array = issubclass(type(value), float | np.ndarray | np.generic)
    return is_library(module) and (is_array or module.startswith("pandas"))


def _constants(function: Closure, scalars: bool) -> Iterator[np.ndarray]:
    inner = list(nested(function.program.jaxpr))
    values = [*function.arrays, *(array for _, arrays in inner for array in arrays)]
    if scalars:
        values += [v.val for eqn in inner[0][0].eqns for v in eqn.invars if isinstance(v, Literal)]
    arrays = (np.asarray(v) for v in values if not isinstance(v, jax.Array))
    return (array for array in arrays if array.dtype.kind in "iuf")


def _may_have_lost(narrow: np.ndarray) -> bool:
    """Whether a 32-bit array looks like one that `loss_of` would have warned of."""
    if narrow.dtype.kind != "f":
        return True
    return bool(np.isinf(narrow).any()) or (narrow.size > 1 and is_coarse(narrow))
