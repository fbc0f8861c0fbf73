"""How much memory a run needs, and how many trials to advance at once."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path

import jax
import psutil

from jaxga._algorithms.base import Algorithm
from jaxga._bits import words_for
from jaxga._core.problem import Problem

ROW_BYTES = 100
"""What one generation of one trial costs the host: its record, and its copy in the results."""

_CPU_BATCH_BYTES = 80_000  # With this much data, a batch's working arrays fit a core's cache.
_CPU_FIXED_BYTES = 12_000  # A generation's fixed cost is about that of breeding this much data.
_CPU_GENOME_BYTES = 50  # Selecting a genome costs about as much as breeding this much.


def population_bytes(algorithm: Algorithm, problem: Problem) -> int:
    """The size of one packed population."""
    return 4 * algorithm.population_size * words_for(problem.length)


def working_bytes(algorithm: Algorithm, problem: Problem) -> int:
    """What a device needs while it advances one trial."""
    n = algorithm.population_size
    own = 8 * population_bytes(algorithm, problem) + 32 * problem.length + 256 * n + 2**17
    return own + problem._workspace(n)


def host_bytes() -> int:
    """The memory that this process may still take."""
    available = psutil.virtual_memory().available
    with contextlib.suppress(OSError, ValueError):  # A container or SLURM job may allow less.
        group = Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2]
        available = min(available, int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text()))
    return int(available)


def device_bytes() -> int:
    """The memory of one device that we plan to use."""
    statistics = jax.local_devices()[0].memory_stats() or {}
    return int(0.8 * statistics.get("bytes_limit", host_bytes() / jax.local_device_count()))


def cores() -> int:
    """The CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def check_early(algorithms: Sequence[Algorithm], problem: Problem, trials: int) -> None:
    """Refuse a run whose populations alone cannot fit, before any trial is laid out."""
    working = max(working_bytes(algorithm, problem) for algorithm in algorithms)
    require(working, device_bytes(), "One trial", "Lower population_size or the length.")
    held = trials * sum(population_bytes(algorithm, problem) + 4096 for algorithm in algorithms)
    require(held, host_bytes(), "This run", "Lower trials or population_size, or split the sweep.")


def require(needed: int, available: int, what: str, mend: str) -> None:
    """Raise a MemoryError that gives the estimate."""
    if needed > available:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {available / 1e9:,.1f} GB "
            f"is available. {mend}"
        )


def lanes_per_device(
    trials: int, workers: int, most: int, on_cpu: bool, data: int, genomes: int
) -> int:
    """How many trials one device, or one CPU thread, should advance together.

    An accelerator takes all that fit, which is `most`. On a CPU a batch only shares the fixed
    cost of a generation. That pays while the batch stays in cache, and while the cost is a
    quarter of the whole or more: a batch must also mask its loops, and compiles more slowly.
    `data` is the bytes of a trial's population, and of its problem if it has its own.
    """
    fixed_cost: float = trials
    if on_cpu:
        fixed_cost = _CPU_FIXED_BYTES / (data + _CPU_GENOME_BYTES * genomes)
        most = min(most, _CPU_BATCH_BYTES // data) if fixed_cost >= 1 / 3 else 1

    def duration(lanes: int) -> float:
        return math.ceil(trials / (lanes * workers)) * (lanes + fixed_cost)

    return min(range(1, max(1, min(most, trials)) + 1), key=duration)
