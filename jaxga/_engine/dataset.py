"""Assembling trials into a labelled Dataset."""

import json
import warnings
from importlib.metadata import version

import jax
import numpy as np
import xarray as xr

from jaxga._engine import released
from jaxga._engine.history import IMPROVEMENTS
from jaxga._engine.plan import Plan
from jaxga._engine.progress import as_live, snapshots_due
from jaxga._engine.results import FORMAT_VERSION
from jaxga._engine.sweep import labels
from jaxga._engine.trial import Trial
from jaxga._engine.variables import (
    Variables,
    entry_variables,
    extra_variables,
    fitness_values,
    front_of,
    genome_variables,
    improvements_text,
    is_real,
    padded,
    ragged_fitness,
)
from jaxga._fitness.encoding import RANK_WORDS, violation_of
from jaxga._fitness.fitness import Fitness
from jaxga._names import TRIAL_STOPS
from jaxga.typing import PyTree

_LIBRARIES = ("jaxga", "jax", "jaxlib", "numpy", "optax", "xarray")
_VERSIONS = json.dumps({name: version(name) for name in _LIBRARIES})


def dataset(plan: Plan, ending: str, history: bool = True) -> xr.Dataset:
    """The results so far. `ending` is the stop reason of the trials that are not done."""
    first, several = plan.trials[0], plan.recording.objectives > 1
    variables = (_fronts(plan) if several else _bests(plan)) | _outcomes(plan, ending)
    variables |= _entries(plan)
    if plan.recording.keeps_population:
        variables = _final_population(plan) | variables
    if history:
        variables = _by_generation(plan) | _snapshots(plan) | variables
    if history and not several and "improvements" not in (*variables, *plan.axes):
        variables["improvements"] = (), np.array(list(map(improvements_text, plan.trials)), object)
    goals = ["minimise" if kind.minimise else "maximise" for kind in first.layout.encodings]
    results = xr.Dataset(
        {
            name: ((*plan.axes, "trial", *dims), values.reshape((*plan.shape, *values.shape[1:])))
            for name, (dims, values) in variables.items()
        },
        attrs={
            "format_version": FORMAT_VERSION,
            "settings": json.dumps(plan.settings),
            "seed": str(plan.settings["seed"]),
            "goal": ",".join(goals),
            "versions": _VERSIONS,
            "device": jax.local_devices()[0].device_kind,
        },
    )
    coords = {name: labels(values) for name, values in plan.axes.items()}
    if several and not isinstance(first.problem.objectives, int):
        coords["objective"] = np.array(first.problem.objectives)
    coords |= {
        str(dim): np.arange(size) for dim, size in results.sizes.items() if dim not in coords
    }
    coords |= {
        dim: coords[dim] + 1 for dim in ("stage", "step") if dim in coords and dim not in plan.axes
    }  # As the paper.
    if "recorded_generation" in coords:
        coords["recorded_generation"] *= plan.recording.every
    results = results.assign_coords(coords).assign_coords(first.algorithm.coordinates)
    return (
        results.assign_coords(minimised=("objective", [g == "minimise" for g in goals]))
        if several
        else results
    )


def _is_constrained(plan: Plan) -> bool:
    return any(trial.layout.constrained for trial in plan.trials)


def _bests(plan: Plan) -> Variables:
    trials, each = plan.trials, [trial.progress for trial in plan.trials]
    ranks = np.stack([progress.best_rank for progress in each])
    variables = genome_variables("best_genome", (), trials, [p.best_genome for p in each])
    variables["best_genome_fitness"] = (), fitness_values(trials, ranks)
    variables["best_genome_generation"] = (), np.array([p.best_generation for p in each])
    if trials[0].layout.extras:
        whole = [np.concatenate([p.best_rank, np.asarray(p.best_extras)]) for p in each]
        variables |= extra_variables("best_extras", (), trials, whole)
    if archives := [progress.archive for progress in each if progress.archive]:
        whole = [np.where(is_real(rows[:, :RANK_WORDS])[:, None], rows, 0) for _, rows in archives]
        rows = np.stack([rows[:, :RANK_WORDS] for rows in whole])
        variables |= extra_variables("top_extras", ("place",), trials, whole)
        variables |= genome_variables(
            "top_genome", ("place",), trials, [words for words, _ in archives]
        )
        variables["top_fitness"] = ("place",), ragged_fitness(trials, rows, floats=False)
        if _is_constrained(plan):
            variables["top_violation"] = ("place",), violation_of(rows[..., 0])
    return variables


def _fronts(plan: Plan) -> Variables:
    trials, ranked = plan.trials, plan.trials[0].layout.ranked
    words, rows = [], []
    for own_words, own_rows in (t.progress.archive for t in trials if t.progress.archive):
        kept = front_of(own_rows[:, :ranked], own_words)
        words.append(own_words[kept])
        rows.append(own_rows[kept])
    values = ragged_fitness(trials, padded([own[:, :ranked] for own in rows]))
    return {
        **genome_variables("front_genome", ("member",), trials, words),
        "front_fitness": (("member", "objective"), values),
        "front_size": ((), np.array(list(map(len, rows)))),
        **extra_variables("front_extras", ("member",), trials, rows),
    }


def _entry(trial: Trial, name: str) -> PyTree:
    return as_live(trial.progress.state, trial.layout).memory[name]


def _entries(plan: Plan) -> Variables:
    """What the algorithm names as `in_results`."""
    algorithm, variables = plan.trials[0].algorithm, Variables()
    for name in algorithm.in_results:
        each = [_entry(trial, name) for trial in plan.trials]
        dims = algorithm.dimensions.get(name, ())
        variables |= entry_variables(name, dims, plan.trials, each[0], jax.tree.leaves(each))
    return variables


def _outcomes(plan: Plan, ending: str) -> Variables:
    def reason(trial: Trial) -> str:
        if trial.progress.stop:
            return TRIAL_STOPS[int(trial.progress.stop)]
        return "generations" if trial.is_done(plan.generations) else ending

    trials = plan.trials
    generations = np.array([trial.generation for trial in trials], np.int64)
    variables: Variables = {
        "generations_run": ((), generations),
        "evaluations": ((), generations * [trial.algorithm.population_size for trial in trials]),
        "stop_reason": ((), np.array([reason(trial) for trial in trials])),
        "instance": ((), np.array([trial.instance for trial in trials])),
    }
    if _is_constrained(plan) and plan.recording.objectives == 1:
        ranks = np.stack([trial.progress.best_rank for trial in trials])
        variables["best_genome_violation"] = (), violation_of(ranks[:, 0])
    if len(set(lengths := [trial.problem.length for trial in trials])) > 1:
        variables["length"] = (), np.array(lengths)
    return variables


def _series(plan: Plan, name: str, count: int) -> list[np.ndarray]:
    """Each trial's rows. One that stopped early repeats its last, and one with none gets NaN."""
    like = next(trial.rows(name) for trial in plan.trials if name in trial.history)
    parts = (
        t.rows(name) if name in t.history else np.full((1, *like.shape[1:]), np.nan)
        for t in plan.trials
    )
    return [r if len(r) == count else r[np.arange(count).clip(max=len(r) - 1)] for r in parts]


def _by_generation(plan: Plan) -> Variables:
    trials, count = plan.trials, max(trial.generation for trial in plan.trials)
    ranks, along = np.stack(_series(plan, "best_rank", count)), ("generation",)
    valued = (*along, "objective") if plan.recording.objectives > 1 else along
    variables: Variables = {
        "mean_fitness": (valued, np.stack(_series(plan, "mean_fitness", count))),
        "best_fitness": (valued, fitness_values(trials, ranks)),
        "nan_count": (along, padded([trial.rows("nan_count") for trial in trials])),
    }
    if _is_constrained(plan):
        variables["best_violation"] = along, violation_of(ranks[..., 0])
    others = {*variables, "best_rank", IMPROVEMENTS, *_snapshot_names(plan)}
    for name in sorted({name for trial in trials for name in trial.history} - others):
        variables[name] = along, np.stack(_series(plan, name, count))
    return variables


def _snapshot_names(plan: Plan) -> list[str]:
    """A recorded name that the algorithm reports as one number is not among these."""
    first = plan.trials[0]
    names = [*first.problem.frequencies(), *plan.recording.names, *plan.recording.measure_names]
    return [name for name in dict.fromkeys(names) if name in first.snapshots]


def _snapshots(plan: Plan) -> Variables:
    trials, first, along = plan.trials, plan.trials[0], ("recorded_generation",)
    count = snapshots_due(0, max(trial.generation for trial in trials), plan.recording.every)
    frequencies, variables = first.problem.frequencies(), Variables()
    for name in _snapshot_names(plan):
        rows = _series(plan, name, count)
        if name in frequencies:
            shares = [
                r.astype(np.float32) / np.float32(t.algorithm.population_size)
                for r, t in zip(rows, trials, strict=True)
            ]
            variables[name] = (*along, *frequencies[name].dimensions), padded(shares)
        elif name in first.algorithm.in_results:
            dims = *along, *first.algorithm.dimensions.get(name, ())
            variables |= entry_variables(
                f"recorded_{name}", dims, trials, _entry(first, name), rows
            )
        elif name in released.FALSE_UNLESS_REPORTED:
            variables[name] = (*along, "locus"), padded(rows)
        elif name == "front" and name in plan.record and plan.recording.objectives > 1:
            fronts = padded([padded([kept[front_of(kept)] for kept in own]) for own in rows])
            variables["recorded_front"] = (
                (*along, "recorded_member", "objective"),
                ragged_fitness(trials, fronts),
            )
        else:
            axes = tuple(f"{name}_axis_{axis}" for axis in range(rows[0].ndim - 1))
            variables[name] = (
                (*along, *first.algorithm.dimensions.get(name, axes)),
                padded(rows, np.nan),
            )
    return variables


def _final_population(plan: Plan) -> Variables:
    """The genomes that were evaluated last, with their fitness."""
    trials, dims = plan.trials, ("genome",)
    words = [np.asarray(trial.progress.evaluated) for trial in trials]
    rows: PyTree = [np.asarray(trial.progress.evaluated_rows) for trial in trials]
    found = entry_variables("final_fitness", dims, trials, Fitness(rows[0], trials[0].layout), rows)
    if _is_constrained(plan):
        found["final_violation"] = dims, violation_of(padded([own[:, 0] for own in rows]))
    # A program that is older than these names may use them for its own values.
    taken = {*plan.axes, *trials[0].history}
    found = {name: own for name, own in found.items() if name not in taken}
    return genome_variables("final_population", dims, trials, words) | found


def warn_of_faults(results: xr.Dataset) -> None:
    """Warn of what a user could miss in the arrays."""
    messages = []
    if count := int(results.nan_count.sum()):
        messages.append(f"{count:,} evaluations gave NaN and were ranked last. See nan_count.")
    if count := int(np.count_nonzero(results.get("best_genome_violation", 0))):
        messages.append(f"{count:,} trials found no feasible genome. See best_genome_violation.")
    if "front_fitness" in results and (count := int((results.front_size == 0).sum())):
        messages.append(f"{count:,} trials found no feasible genome, so their fronts are empty.")
    if (results.stop_reason == "interrupted").any():
        messages.append("The run was interrupted. These results hold what was done.")
    for message in messages:
        warnings.warn(message, stacklevel=4)
