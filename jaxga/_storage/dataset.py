"""Assembling trials into a labelled Dataset."""

import json
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxga import _bits
from jaxga._core.codec import violation_of
from jaxga._devices.batches import Group
from jaxga._loop.chunk import STOPS
from jaxga._plan.plan import Job
from jaxga._plan.sweep import labels
from jaxga._plan.trial import Trial
from jaxga._storage.results import FORMAT_VERSION

_LIBRARIES = ("jaxga", "jax", "jaxlib", "numpy", "optax", "xarray")
_VERSIONS = json.dumps({name: version(name) for name in _LIBRARIES})

Variables = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Each variable's own dimensions, and its values with a first axis over all trials."""


def dataset(job: Job, groups: list[Group], halt: str, history: bool = True) -> xr.Dataset:
    """The results so far. `halt` is the stop reason of trials that are not done."""
    variables = _outcomes(job, groups, halt)
    if history:
        variables = _history(job, groups) | variables
    leading = (*job.axes, "trial")
    results = xr.Dataset(
        {
            name: ((*leading, *dims), values.reshape(*job.shape, *values.shape[1:]))
            for name, (dims, values) in variables.items()
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(job.settings),
            "seed": str(job.settings["seed"]),
            "goal": "minimise" if groups[0].codec.minimise else "maximise",
            "versions": _VERSIONS,
            "device": jax.local_devices()[0].device_kind,
        },
    )
    coords: dict[Any, Any] = {name: labels(values) for name, values in job.axes.items()}
    coords |= {dim: np.arange(size) for dim, size in results.sizes.items() if dim not in coords}
    coords |= {dim: coords[dim] + 1 for dim in ("stage", "step") if dim in coords}  # As the paper.
    if "recorded_generation" in coords:
        coords["recorded_generation"] *= job.recording.every
    return results.assign_coords(coords)


def _outcomes(job: Job, groups: list[Group], halt: str) -> Variables:
    trials = job.trials

    def reason(trial: Trial) -> str:
        if trial.carry.stop:
            return STOPS[int(trial.carry.stop)]
        return "generations" if trial.is_done(job.generations) else halt

    ranks = np.stack([trial.carry.best_rank for trial in trials])
    generations = np.array([trial.generation for trial in trials], np.int64)
    lengths = np.array([trial.problem.length for trial in trials])
    genomes = [_bits.unpack(t.carry.best_genome, t.problem.length) for t in trials]
    variables: Variables = {
        "best_genome": (("locus",), _padded(genomes, False)),
        "best_genome_fitness": ((), _fitness(job, groups, ranks)),
        "best_genome_generation": ((), np.array([t.carry.best_generation for t in trials])),
        "generations_run": ((), generations),
        "evaluations": ((), generations * [trial.algorithm.population_size for trial in trials]),
        "stop_reason": ((), np.array([reason(trial) for trial in trials])),
        "instance": ((), np.array([trial.instance for trial in trials])),
    }
    if any(group.constrained for group in groups):
        variables["best_genome_violation"] = ((), violation_of(ranks[:, 0]))
    if len(set(lengths)) > 1:
        variables["length"] = ((), lengths)
    return variables


def _history(job: Job, groups: list[Group]) -> Variables:
    trials, generations = job.trials, max(trial.generation for trial in job.trials)
    snapshots = job.recording.due(0, generations)

    def series(name: str, count: int = generations) -> list[np.ndarray]:
        """Each trial's rows. One that stopped early repeats its last."""
        parts = (trial.rows(name) for trial in trials)
        return [r if len(r) == count else r[np.arange(count).clip(max=len(r) - 1)] for r in parts]

    ranks, by_generation = np.stack(series("best_rank")), ("generation",)
    nan_count = _padded([trial.rows("nan_count") for trial in trials], 0)
    variables: Variables = {
        "mean_fitness": (by_generation, np.stack(series("mean_fitness"))),
        "best_fitness": (by_generation, _fitness(job, groups, ranks)),
        "clamped_loci": (by_generation, np.stack(series("clamped_loci"))),
        "nan_count": (by_generation, nan_count),
    }
    if any(group.constrained for group in groups):
        variables["best_violation"] = (by_generation, violation_of(ranks[..., 0]))
    for name in job.recording.counters:
        shares = [
            counts.astype(np.float32) / np.float32(trial.algorithm.population_size)
            for counts, trial in zip(series(name, snapshots), trials, strict=True)
        ]
        dims = trials[0].problem._counters()[name][0]
        variables[name] = (("recorded_generation", *dims), _padded(shares, np.nan))
    if job.recording.clamped:
        marks = _padded(series("clamped", snapshots), False)
        variables["clamped"] = (("recorded_generation", "locus"), marks)
    for name, _ in job.recording.measures:
        values = _padded(series(name, snapshots), np.nan)
        dims = tuple(f"{name}_axis_{axis}" for axis in range(values.ndim - 2))
        variables[name] = (("recorded_generation", *dims), values)
    if job.keeps_population:
        populations = [_bits.unpack(t.carry.evaluated, t.problem.length) for t in trials]
        variables["final_population"] = (("genome", "locus"), _padded(populations, False))
    return variables


def _fitness(job: Job, groups: list[Group], ranks: np.ndarray) -> np.ndarray:
    """uint32[trials, ..., 4] ranks as 64-bit values."""
    codec_of = {trial: group.codec for group in groups for trial in group.trials}
    parts = []
    for codec in dict.fromkeys(codec_of.values()):
        members = np.array([codec_of[trial] == codec for trial in job.trials])
        parts.append((members, codec.decode([ranks[..., word][members] for word in (1, 2, 3)])))
    kind = np.result_type(*(values for _, values in parts)).kind
    fitness = np.empty(ranks.shape[:-1], f"{kind}8")
    with np.errstate(invalid="ignore"):
        for members, values in parts:
            fitness[members] = values
    return fitness


def _padded(arrays: Sequence[np.ndarray], fill: Any) -> np.ndarray:
    """Stack arrays, filling out those that a sweep over sizes left smaller."""
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.stack(arrays)
    shape = (len(arrays), *np.max(list(shapes), 0))
    stacked = np.full(shape, fill, np.result_type(arrays[0], fill))
    for row, array in zip(stacked, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return stacked


def warn_of_faults(results: xr.Dataset) -> None:
    """Warn of what a user could miss in the arrays."""
    messages = []
    if count := int(results.nan_count.sum()):
        messages.append(f"{count:,} evaluations gave NaN and were ranked last. See nan_count.")
    if count := int(np.count_nonzero(results.get("best_genome_violation", 0))):
        messages.append(f"{count:,} trials found no feasible genome. See best_genome_violation.")
    if (results.stop_reason == "interrupted").any():
        messages.append("The run was interrupted. These results hold what was done.")
    for message in messages:
        warnings.warn(message, stacklevel=4)
