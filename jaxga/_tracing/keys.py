"""Names for what one process has traced or compiled, by which another may find it on disk.

A name must change with all that could change the program. So it can only be given to what is plain
data, or jaxga's own code, whose source it includes. Anything else is traced in each process.
"""

import contextlib
import functools
import hashlib
import os
import platform
import sys
import types
from importlib.metadata import version
from pathlib import Path

import jax
import jaxlib
import numpy as np

from jaxga._digests import array_digest, digest
from jaxga._kernels import for_platform
from jaxga._tracing.internals import CALLBACK_MODULE
from jaxga.typing import PyTree

SOURCE = digest(*map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py"))))
"""A digest of jaxga's code, as it was imported. Two installs from git may share a version."""

_PLAIN = (types.NoneType, bool, int, float, str, bytes, slice)


class _NoName(Exception):
    """Only its identity in this process describes this value."""


def name_of(*parts: object) -> str | None:
    """A name for what is made from these parts under today's settings, if they can have one."""
    try:
        spelled = _spelled(parts)
    except _NoName:
        return None
    settings = for_platform.value, sorted(jax.config.values.items()), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr((builder(), settings, spelled)).encode()).hexdigest()[:40]


@functools.cache
def builder() -> tuple[object, ...]:
    """The software and the processor. Machine code for one processor may crash another."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, version("optax")
    device = jax.local_devices()[0]
    return SOURCE, versions, _processor(), device.device_kind, device.client.platform_version


def _processor() -> list[str]:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        lines = file.read(2**14).partition("\n\n")[0].splitlines()
        kinds = ("vendor", "cpu family", "model", "flags", "Features", "CPU part", "CPU impl")
        if found := [line for line in lines if line.startswith(kinds)]:
            return found
    return [platform.machine(), platform.node()]


def _spelled(value: PyTree) -> object:
    """A value as nested lists, whose text is the same in every process."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in (tuple, list):
        return [kind.__name__, *map(_spelled, value)]
    if kind is dict:
        return ["dict", *map(_spelled, value.items())]
    if isinstance(value, np.ndarray | np.generic):
        return (
            _spelled(value.tolist())
            if value.dtype == object
            else [value.shape, array_digest(value)]
        )
    if isinstance(value, np.dtype | jax.core.ShapedArray):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        tree: PyTree = value
        return _spelled((tree.node_data(), tree.children()))
    if isinstance(value, type | types.FunctionType):
        if value.__module__.split(".")[0] not in ("jaxga", "builtins") or "<" in value.__qualname__:
            raise _NoName
        return f"{value.__module__}.{value.__qualname__}"
    if kind.__module__ == CALLBACK_MODULE:  # The machine code does not hold it. See `saving`.
        return "callback"
    if hasattr(kind, "identity"):  # All that its equality goes by.
        return [_spelled(kind), _spelled(value.identity())]
    if not hasattr(value, "__dict__") or kind.__module__ == "builtins":
        raise _NoName
    return [_spelled(kind), _spelled(vars(value))]
