"""A compiled program as a value that can be pickled, and back.

Machine code is not always enough. Only lowering makes JAX load a library that the program calls,
and only lowering gives the Python functions that it calls back.
"""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from jaxga._digests import digest
from jaxga._tracing import internals


class Saved(NamedTuple):
    """A compiled program.

    Attributes:
        serialized: as JAX gives it, but without callbacks.
        calls: the names of the functions outside the program that it calls.
        text: a digest of the lowered program, which numbers the callbacks.
    """

    serialized: internals.Serialized
    calls: set[str]
    text: str


def saved(lowered: Lowered, program: Compiled, devices: Sequence[jax.Device]) -> Saved:
    """Raises if JAX cannot save this program, as with a callback on an accelerator."""
    text = lowered.as_text()
    calls = set(re.findall(r"custom_call @(?!Sharding|xla\.)([\w.]+)", text))
    if _calls_back(calls) and devices[0].platform == "cpu":
        program = internals.without_callbacks(program)
    return Saved(serialize_executable.serialize(program), calls, digest(text.encode()))


def loaded(entry: Saved, devices: Sequence[jax.Device], lower: Callable[[], Lowered]) -> Compiled:
    """Undo `saved`. Raises if `lower` is needed, and now gives another program."""
    if any(not name.startswith("lapack_") for name in entry.calls):
        if digest((lowered := lower()).as_text().encode()) != entry.text:
            raise LookupError("Another program was saved under this name.")
        if _calls_back(entry.calls):
            return internals.with_callbacks(entry.serialized, devices, lowered)
    elif entry.calls:  # Any program that calls LAPACK loads all of it.
        jax.jit(jax.lax.linalg.lu).trace(np.eye(1, dtype="f4")).lower(lowering_platforms=("cpu",))
    return serialize_executable.deserialize_and_load(*entry.serialized, devices[0].client, devices)


def _calls_back(calls: set[str]) -> bool:
    return any("python" in name for name in calls)
