"""Advancing trials in batches, on this process's devices."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxga._bits import random
from jaxga._core.codec import RANK_WORDS
from jaxga._core.problem import Problem, score_population
from jaxga._core.scoring import score
from jaxga._loop.chunk import Carry, Lane, Layout, Limits, Scored, run_chunk, sample
from jaxga._plan import memory
from jaxga._plan.describe import digest
from jaxga._plan.plan import INIT, NEVER, Job
from jaxga._plan.trial import Trial

_ROWS = 2048
_SNAPSHOT_BYTES = 2**22


def group_trials(job: Job) -> list["Group"]:
    """Sort trials by the program that they need."""

    @functools.cache
    def structure(settings: Any) -> Any:
        leaves, tree = jax.tree.flatten(settings)
        return tree, tuple((np.shape(x), str(getattr(x, "dtype", type(x)))) for x in leaves)

    members: dict[Any, list[Trial]] = {}
    for trial in job.trials:
        members.setdefault((structure(trial.algorithm), structure(trial.problem)), []).append(trial)
    return [Group(job, trials) for trials in members.values()]


class Group:
    """Trials that differ only in numbers, and so share one compiled program.

    Attributes:
        codec: how their fitness is encoded.
        constrained: whether their problem has constraints.
        size: the trials in a batch, over all devices. `plan` sets it.
        overhead: the seconds that the host last spent around a chunk, whatever its length.
    """

    def __init__(self, job: Job, trials: list[Trial]) -> None:
        self.job, self.trials, first = job, trials, trials[0]
        self.on_host, self.overhead = first.problem._on_host, 0.0
        blank = jax.eval_shape(lambda: self._first_carry(first))
        self._stand_in = self._blank_scores(first.problem) if self.on_host else first.problem
        population = blank.state.population
        scores = jax.eval_shape(score_population, self._stand_in, first.key, population)
        self.codec, self.constrained = scores.codec, scores.feasibility is not None

        target = None if job.target is None else self.codec.threshold(job.target)
        for trial in trials:
            trial.carry = blank  # Only its structure counts, until the trial starts or is restored.
            trial.limits = Limits(
                target=np.zeros(RANK_WORDS, np.uint32) if target is None else target,
                has_target=np.bool_(target is not None),
                stagnation=np.int32(job.stagnation or NEVER),
                generations=np.int32(job.last_generation(trial)),
            )
        self._sample = functools.partial(sample, job.recording)
        # With the types that a batch has, the chunk reuses what is traced here.
        algorithm = jax.tree.map(np.asarray, first.algorithm)
        self._example = (self._stand_in, _lane(first)._replace(algorithm=algorithm))
        snapshot = jax.eval_shape(self._sample, *self._example)[2]
        self._snapshot_bytes = _bytes(snapshot)
        self.working = memory.working_bytes(first.algorithm, first.problem) + _bytes(blank)

    def host_bytes(self) -> int:
        """What the host holds for these trials by the end. An early stop is taken on trust."""
        rows = 1 if self.job.may_end_early else self.job.generations
        snapshots = self.job.recording.due(0, rows)
        history = rows * memory.ROW_BYTES + 3 * snapshots * self._snapshot_bytes
        first = self.trials[0]
        unpacked = 1 + self.job.keeps_population * first.algorithm.population_size
        return len(self.trials) * (_bytes(first.carry) + history + unpacked * first.problem.length)

    def fingerprint(self) -> str:
        """A digest of the program, which shows any change in a user's functions."""
        return digest(jax.jit(self._sample).lower(*self._example).as_text().encode())

    def plan(self, trials: int, threads: int, batch_size: int | None) -> None:
        """Choose the batch for this many trials, and the program that advances it."""
        first, devices = self.trials[0], tuple(jax.local_devices())
        devices = devices[: min(trials, batch_size or trials)] or devices[:1]
        on_cpu, available = devices[0].platform == "cpu", memory.device_bytes() // threads
        problems = dict.fromkeys(trial.problem for trial in self.trials)
        columns = zip(*map(jax.tree.leaves, problems), strict=True)
        differs = [any(not _same(leaf, column[0]) for leaf in column) for column in columns]
        own_data = _bytes(first.problem) if any(differs) else 0
        working = self.working + own_data
        working += _SNAPSHOT_BYTES + self._snapshot_bytes if self._snapshot_bytes else 0
        if batch_size is None:
            data = memory.population_bytes(first.algorithm, first.problem) + own_data
            workers, genomes = threads * len(devices), first.algorithm.population_size
            most = available // working
            lanes = memory.lanes_per_device(trials, workers, most, on_cpu, data, genomes)
        else:
            lanes = math.ceil(min(batch_size, trials) / len(devices))
            memory.require(lanes * working, available * threads, "A batch", "Lower batch_size.")
        self.size = lanes * len(devices)

        if self.on_host:
            differs = [True] * len(jax.tree.leaves(self._stand_in))
        stacked = tuple(flag and self.size > 1 for flag in differs)
        recording, rows = self.job.recording, 1 if self.on_host else _ROWS
        slots = min(recording.due(0, rows), max(1, _SNAPSHOT_BYTES // (self._snapshot_bytes or 1)))
        self.layout = Layout(recording, rows, slots, stacked)
        self.program = _program(self.layout, devices)

    def advance(self, trials: list[Trial], until: int) -> Iterator[None]:
        """Take one batch of trials, all at one generation, to `until`. Yields after each chunk."""
        layout, recording = self.layout, self.job.recording
        for trial in trials:
            if not trial.history:
                trial.carry = jax.device_get(self._first_carry(trial))
        start = trials[0].generation
        while trials and start < until:
            end = min(until, start + layout.rows, start + layout.slots * recording.every)
            began, arguments = time.monotonic(), self.arguments(trials)
            called = time.monotonic()
            outputs = jax.block_until_ready(
                self.program(*arguments, np.int32(start), np.int32(end))
            )
            returned = time.monotonic()
            self._file(trials, start, *jax.device_get(outputs))
            self.overhead = 0.0 if self.on_host else called - began + time.monotonic() - returned
            trials, start = [trial for trial in trials if trial.carry.stop == 0], end
            yield

    def arguments(self, trials: list[Trial]) -> tuple[Lane, Problem]:
        """The stacked lanes and problem. Copies of the first trial fill a short batch."""
        spare = self.size - len(trials)
        lanes = [_lane(trial) for trial in trials]
        stopped = lanes[0]._replace(carry=lanes[0].carry._replace(stop=np.int32(1)))
        problems = [_evaluated(t) if self.on_host else t.problem for t in trials]
        columns = zip(*map(jax.tree.leaves, problems + problems[:1] * spare), strict=True)
        leaves = [
            _stack(*column) if stacked else column[0]
            for column, stacked in zip(columns, self.layout.stacked, strict=True)
        ]
        problem = jax.tree.unflatten(jax.tree.structure(problems[0]), leaves)
        return jax.tree.map(_stack, *lanes, *[stopped] * spare), problem

    def _file(self, trials: list[Trial], start: int, carry: Carry, info: Any, extra: Any) -> None:
        ends = carry.state.generation
        info = jax.tree.map(lambda rows: rows[:, : ends.max() - start], info)
        usual = {
            "best_rank": info._best,
            "mean_fitness": info.mean_fitness,
            "clamped_loci": info.clamped_loci,
            "nan_count": info.nan_count,
        }
        leaves, tree = jax.tree.flatten(carry)
        for lane, trial in enumerate(trials):
            end = int(ends[lane])
            trial.carry = jax.tree.unflatten(tree, [leaf[lane, ...] for leaf in leaves])
            for record, count in (usual, end - start), (extra, self.job.recording.due(start, end)):
                for name, rows in record.items():
                    trial.history.setdefault(name, []).append(rows[lane, :count].copy())

    def _first_carry(self, trial: Trial) -> Carry:
        key = random.fold(trial.key, INIT)
        state = trial.algorithm.init(key, trial.problem.length, trial.genomes)
        return Carry(
            state=state,
            best_rank=np.zeros(RANK_WORDS, np.uint32),
            best_genome=np.zeros(state.population.shape[1], np.uint32),
            best_generation=np.int32(0),
            stop=np.int32(0),
            evaluated=state.population if self.job.keeps_population else None,
        )

    def _blank_scores(self, problem: Problem) -> Scored:
        """Scores of the right structure, made without calling the user's function."""
        zeros, settings = np.zeros(self.trials[0].algorithm.population_size), vars(problem)
        scores = score(zeros, settings["minimise"])
        return Scored(
            problem.length, scores.constrained(zeros) if settings["constraint"] else scores
        )


@functools.lru_cache(maxsize=64)
def _program(layout: Layout, devices: tuple[Any, ...]) -> Callable[..., Any]:
    def chunk(lanes: Lane, problem: Problem, start: Any, end: Any) -> Any:
        local = functools.partial(run_chunk, layout)
        if len(devices) == 1:
            return local(lanes, problem, start, end)
        split, whole = PartitionSpec("trial"), PartitionSpec()
        return jax.shard_map(
            local,
            mesh=Mesh(np.array(devices), ("trial",)),
            in_specs=(split, layout.per_leaf(problem, split, whole), whole, whole),
            out_specs=split,
            check_vma=False,
        )(lanes, problem, start, end)

    return jax.jit(chunk, compiler_options=compiler_options())


@functools.cache
def compiler_options() -> dict[str, Any]:
    """On a CPU: wide vectors, and a program that keeps to one core, as each has its own batch."""
    if jax.default_backend() != "cpu":
        return {}
    options = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
        "xla_cpu_parallel_codegen_split_count": memory.cores(),
        # The second pass gives some loops to another code generator, which rounds otherwise.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting",
    }
    with contextlib.suppress(jax.errors.JaxRuntimeError):  # A later XLA may not know them.
        jax.jit(lambda: (), compiler_options=options).lower().compile()
        return options
    return {}


def _lane(trial: Trial) -> Lane:
    return Lane(trial.algorithm, trial.key, trial.limits, trial.carry)


def _evaluated(trial: Trial) -> Scored:
    scores = score_population(trial.problem, trial.key, trial.carry.state.population)
    return Scored(trial.problem.length, scores)


def _stack(*leaves: Any) -> np.ndarray:
    return np.asarray(leaves[0])[None] if len(leaves) == 1 else np.stack(leaves)


def _same(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second)


def _bytes(tree: Any) -> int:
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in arrays)
