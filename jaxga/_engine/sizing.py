"""How many trials and generations to advance at once, and the memory that this takes."""

import math
import weakref

import jax

from jaxga._common import resources
from jaxga._engine.traced import Traced

ROW_BYTES = 100
"""What one generation of one trial costs the host: its record, and its copy in the results."""

MAX_ROWS = 2048
_FEW_ROWS = 32
_FIXED_ROWS = 128
_SNAPSHOT_BYTES = 2**22
_BUFFER_BYTES = 2**22  # For a CPU's records.
_DEVICE_BUFFER_BYTES = 2**27  # For an accelerator's records, which mostly stay on it.

# A chunk's evaluations may keep an accelerator busy for some milliseconds, which hides the host's
# work. That is so many numbers, or so many passes of the loops in a fitness function.
_CHUNK_NUMBERS, _CHUNK_PASSES = 2**34, 2**11
_CHUNK_BREEDING_NUMBERS = 2**37  # Breeding is mostly work on bits, which fuses well.

_CPU_BATCH_BYTES = 80_000  # With this much data, a batch's working arrays fit a core's cache.
_CPU_FIXED_BYTES = 12_000  # A generation's fixed cost is about that of breeding this much data.
_CPU_GENOME_BYTES = 50  # Selecting a genome costs about as much as breeding this much.

_PLANNED = weakref.WeakKeyDictionary[jax.stages.Compiled, int]()
"""Asking the compiler takes as long as a short run."""


def cpu_batch(traced: Traced, trials: int, workers: int) -> int:
    """How many trials one CPU thread should advance together.

    A batch only shares the fixed cost of a generation. That pays while the batch stays in cache,
    and while the cost is a quarter of the whole or more: a batch must also mask its loops, and
    compiles more slowly.
    """
    problem = [own.take(0) for own in jax.tree.leaves(traced.inputs[-1]) if own.rows is not None]
    data, genomes = resources.bytes_of((traced.blank.state, problem)), traced.form.population_size
    fixed_cost = _CPU_FIXED_BYTES / (data + _CPU_GENOME_BYTES * genomes)
    most = _CPU_BATCH_BYTES // data if fixed_cost >= 1 / 3 else 1

    def duration(size: int) -> float:
        return math.ceil(trials / (size * workers)) * (size + fixed_cost)

    return min(range(1, max(1, min(most, trials)) + 1), key=duration)


def chunk_length(traced: Traced, each: int) -> int:
    """The most generations in a chunk, with so many trials on a device."""
    group, every = traced.group, traced.form.every
    slots = _SNAPSHOT_BYTES // max(resources.bytes_of(traced.snapshots), 1)
    most = max(min(_most_rows(traced, each), max(slots, 1) * every), 1)
    period = min(group.last_generations.max(), group.plan.given.callback_every or math.inf)
    return fixed_length(int(period), every, most) if group.is_pipelined else most


def _most_rows(traced: Traced, each: int) -> int:
    """The clock and the signals are heeded only between chunks."""
    evaluation, breeding, _ = (function.program for function in traced.functions)
    if traced.group.problem.on_host or evaluation.calls_back() or breeding.calls_back():
        return 1  # Python may take any time.
    may_turn_slow = "while" in evaluation.primitives
    row_bytes = each * max(resources.bytes_of(traced.record), 1)
    if traced.group.plan.platform == "cpu":  # The host asks for as many as its clock allows.
        return min(_FEW_ROWS if may_turn_slow else MAX_ROWS, _BUFFER_BYTES // row_bytes)
    if may_turn_slow or "debug_callback" in evaluation.primitives:  # It waits for the host anyway.
        return 1
    return min(
        _FIXED_ROWS,
        _DEVICE_BUFFER_BYTES // row_bytes,
        _CHUNK_BREEDING_NUMBERS // (each * breeding.cost.numbers),
        _CHUNK_NUMBERS // (each * evaluation.cost.numbers),
        _CHUNK_PASSES // max(evaluation.cost.passes, 1),
    )


def fixed_length(period: int, every: int, most: int) -> int:
    """A length whose chunks end at each snapshot, and if they can, at the end of a period."""
    lengths = range(min(most, period), 0, -1)
    in_step = [n for n in lengths if n % every == 0 or every % n == 0 or n == period < every]
    filling = [n for n in in_step if period % n == 0]
    # A chunk that is not full costs a second compile, which is better than very short chunks.
    return next((own[0] for own in (filling, in_step) if 8 * own[0] >= lengths[0]), lengths[0])


def check_host_memory(groups: list[Traced]) -> None:
    """Refuse a run whose results cannot fit. An early stop is taken on trust."""
    held = 0
    for traced in groups:
        group, plan = traced.group, traced.group.plan
        may_end_early = plan.can_stop or plan.given.callback or plan.given.time_limit is not None
        rows = plan.recording.history * (1 if may_end_early else int(group.last_generations.max()))
        snapshots = len(range(0, rows, traced.form.every)) * resources.bytes_of(traced.snapshots)
        genomes = 1 + plan.recording.keeps_population * traced.form.population_size
        carry = 2 * resources.bytes_of(traced.blank) + genomes * group.problem.length
        held += len(group) * (carry + rows * ROW_BYTES + 3 * snapshots)
        mend = "Lower trials or population_size."
        if rows > 1:
            limit = "max_evaluations" if plan.ends_by_budget.any() else "generations"
            recorded = ", record less, raise record_every" * bool(snapshots)
            mend = f"Lower {limit} or trials{recorded} or set history=False."
    if groups:
        resources.require(held, resources.host_bytes(), "What this run records", mend)


def is_out_of_memory(error: BaseException) -> bool:
    """JAX's fast path for a call reports XLA's errors as a ValueError."""
    is_xlas = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_xlas and "RESOURCE_EXHAUSTED" in str(error)


def planned_bytes(program: jax.stages.Compiled) -> int:
    """What a program needs on each device, by its compiler's own account."""
    if program not in _PLANNED and (found := program.memory_analysis()):
        held = found.argument_size_in_bytes + found.temp_size_in_bytes
        # The host may still be reading one chunk's outputs while the next writes its own.
        outputs = 2 * (found.output_size_in_bytes - found.alias_size_in_bytes)
        _PLANNED[program] = held + outputs + found.generated_code_size_in_bytes
    return _PLANNED.get(program, 0)
