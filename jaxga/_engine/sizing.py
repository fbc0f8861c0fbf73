"""How much memory a run needs, and how many trials to advance at once."""

import math
from collections.abc import Sequence

import jax

from jaxga import _memory
from jaxga.algorithms._protocol import Algorithm
from jaxga.problems import Problem
from jaxga.typing import PyTree

ROW_BYTES = 100
"""What one generation of one trial costs the host: its record, and its copy in the results."""

TRIAL_BYTES = 4096
"""What the host needs for a trial, apart from its arrays."""

_CPU_BATCH_BYTES = 80_000  # With this much data, a batch's working arrays fit a core's cache.
_CPU_FIXED_BYTES = 12_000  # A generation's fixed cost is about that of breeding this much data.
_CPU_GENOME_BYTES = 50  # Selecting a genome costs about as much as breeding this much.


def check_early(algorithms: Sequence[Algorithm], problem: Problem, trials: int) -> None:
    """Refuse a run whose populations alone cannot fit, before any trial is laid out."""
    rows = [own.population_size if own.holds_genomes else 1 for own in algorithms]
    sizes = [4 * count * problem.space.words for count in rows]
    mend = "Lower population_size or the length."
    _memory.require(4 * max(sizes), _memory.device_bytes(), "One trial", mend)
    held = trials * (sum(sizes) + TRIAL_BYTES * len(sizes))
    mend = "Lower trials or population_size, or split the sweep."
    _memory.require(held, _memory.host_bytes(), "This run", mend)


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


def planned_bytes(program: jax.stages.Compiled) -> int:
    """What a program needs on each device, by its compiler's own account."""
    found: PyTree = program.memory_analysis()
    if found is None:
        return 0
    held = (
        found.argument_size_in_bytes + found.temp_size_in_bytes + found.generated_code_size_in_bytes
    )
    # The host may still be reading one chunk's outputs while the next writes its own.
    return held + 2 * (found.output_size_in_bytes - found.alias_size_in_bytes)
