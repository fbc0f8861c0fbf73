"""How much memory a run needs, and how many trials to advance at once."""

import contextlib
import math
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import psutil

from jaxga._tracing.node import PyTree
from jaxga.algorithms._protocol import Algorithm
from jaxga.problems import Problem

ROW_BYTES = 100
"""What one generation of one trial costs the host: its record, and its copy in the results."""

TRIAL_BYTES = 4096
"""What the host needs for a trial, apart from its arrays."""

_CPU_BATCH_BYTES = 80_000  # With this much data, a batch's working arrays fit a core's cache.
_CPU_FIXED_BYTES = 12_000  # A generation's fixed cost is about that of breeding this much data.
_CPU_GENOME_BYTES = 50  # Selecting a genome costs about as much as breeding this much.


def bytes_of(tree: PyTree) -> int:
    """The size of some arrays, or of their shapes."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)


def host_bytes() -> int:
    """The memory that this process may still take."""
    return max(
        0,
        min(
            psutil.virtual_memory().available,
            *_left_by_ulimit(),
            *left_by_cgroups(Path("/")),
            2**62,
        ),
    )


def _left_by_ulimit() -> Iterator[int]:
    with contextlib.suppress(AttributeError):  # Only Linux and FreeBSD have it.
        process = psutil.Process()
        if (limit := process.rlimit(psutil.RLIMIT_AS)[0]) != psutil.RLIM_INFINITY:
            yield limit - process.memory_info().vms


def left_by_cgroups(root: Path) -> Iterator[int]:
    """What each memory limit leaves, as a container or SLURM sets on our cgroup or one above it."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, limit, used = (
                ("memory", "memory.limit_in_bytes", "total_rss")
                if controllers
                else ("", "memory.max", "anon")
            )
            for place in (Path(group), *Path(group).parents):
                folder, taken = root / "sys/fs/cgroup" / top / str(place).lstrip("/"), 0
                with contextlib.suppress(
                    OSError, ValueError
                ):  # File caches give way, and do not count.
                    words = (folder / "memory.stat").read_text().split()
                    taken = int(words[words.index(used) + 1])
                with contextlib.suppress(OSError, ValueError):
                    yield int((folder / limit).read_text()) - taken


def free_bytes(devices: Sequence[jax.Device]) -> float:
    """What we plan to use of each device. If an accelerator does not say, a trial run will."""
    if devices[0].platform == "cpu":
        return 0.8 * host_bytes() / len(devices)
    reports = [device.memory_stats() or {} for device in devices]
    return 0.9 * min(r.get("bytes_limit", math.inf) - r.get("bytes_in_use", 0) for r in reports)


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_early(algorithms: Sequence[Algorithm], problem: Problem, trials: int) -> None:
    """Refuse a run whose populations alone cannot fit, before any trial is laid out."""
    sizes = [4 * algorithm.population_size * problem.space.words for algorithm in algorithms]
    require(
        4 * max(sizes),
        free_bytes(jax.local_devices()),
        "One trial",
        "Lower population_size or the length.",
    )
    held = trials * (sum(sizes) + TRIAL_BYTES * len(sizes))
    require(held, host_bytes(), "This run", "Lower trials or population_size, or split the sweep.")


def require(needed: int, available: float, what: str, mend: str) -> None:
    """Raise a MemoryError that gives the estimate."""
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {mend}"
        )


def cpu_batch(trials: int, workers: int, data: int, genomes: int) -> int:
    """How many trials one CPU thread should advance together.

    A batch only shares the fixed cost of a generation. That pays while the batch stays in cache,
    and while the cost is a quarter of the whole or more: a batch must also mask its loops, and
    compiles more slowly. `data` is the bytes of a trial's state, and of its own problem.
    """
    fixed_cost = _CPU_FIXED_BYTES / (data + _CPU_GENOME_BYTES * genomes)
    most = _CPU_BATCH_BYTES // data if fixed_cost >= 1 / 3 else 1

    def duration(size: int) -> float:
        return math.ceil(trials / (size * workers)) * (size + fixed_cost)

    return min(range(1, max(1, min(most, trials)) + 1), key=duration)
