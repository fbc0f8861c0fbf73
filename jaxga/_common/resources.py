"""How much memory there is, and the error when that is too little."""

import math
import os
from collections.abc import Sequence

import jax
import psutil

from jaxga.typing import PyTree


def bytes_of(tree: PyTree) -> int:
    """The size of some arrays, or of their shapes."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)


def host_bytes() -> int:
    """The machine's free memory."""
    return psutil.virtual_memory().available


def free_bytes(devices: Sequence[jax.Device]) -> float:
    """What we plan to use of each device. If an accelerator does not say, a trial run will."""
    if devices[0].platform == "cpu":
        return 0.8 * host_bytes() / len(devices)
    reports = [device.memory_stats() or {} for device in devices]
    return 0.9 * min(r.get("bytes_limit", math.inf) - r.get("bytes_in_use", 0) for r in reports)


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def equal_parts(total: int, most: int) -> int:
    """The size of the fewest equal parts that hold `total`, with at most `most` in each, or one."""
    return math.ceil(total / math.ceil(total / max(most, 1)))


def require(needed: int, available: float, what: str, mend: str) -> None:
    """Raise a MemoryError that gives the estimate."""
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {mend}"
        )
