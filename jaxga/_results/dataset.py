"""Joining the groups' variables into a labelled Dataset."""

import json
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version

import numpy as np
import xarray as xr

from jaxga._results import variables
from jaxga._results.files import FORMAT_VERSION
from jaxga._results.study import Json
from jaxga._results.trials import Trials, places_of
from jaxga._results.variables import Variable

_LIBRARIES = ("jaxga", "jax", "jaxlib", "numpy", "optax", "xarray")
VERSIONS = {name: version(name) for name in _LIBRARIES}


def dataset(
    groups: Sequence[Trials],
    settings: Json,
    labels: Json,
    stop_reason: str,
    since: int | None = None,
) -> xr.Dataset:
    """The results so far.

    Args:
        labels: the coordinates of the trials, the sweep and any axes that the user has named.
        stop_reason: that of the trials that are still running.
        since: for a callback, the first generation that it has not seen.
    """
    span, each = _span(groups, since), []
    for trials in groups:
        own = [
            *variables.by_generation(trials, span, labels),
            *variables.by_trial(trials, stop_reason),
        ]
        own += variables.final_fields(trials)
        each.append(dict([*own, *(variables.improvement_texts(trials) if since is None else ())]))
    places = np.concatenate([places_of(trials.labels) for trials in groups])
    order = slice(None) if (np.diff(places) > 0).all() else np.argsort(places)
    sizes = {dim: len(values) for dim, values in settings["sweep"]} | {
        "trial": len(labels["trial"])
    }
    arrays = {
        name: ((*sizes, *dims), values[order].reshape(*sizes.values(), *values.shape[1:]))
        for name, (dims, values, _) in joined(each).items()
    }
    sizes |= {
        dim: n for dims, own in arrays.values() for dim, n in zip(dims, own.shape, strict=True)
    }
    coords: Json = {dim: np.arange(size) for dim, size in sizes.items()}
    for dim in {"stage", "step"} & set(coords):
        coords[dim] += 1  # The paper counts them from 1.
    for dim, every in (("generation", 1), ("recorded_generation", settings["record_every"])):
        if dim in coords:
            coords[dim] = (coords[dim] + variables.rows_in(span, every).start) * every
    minimised = [encoding.minimise for encoding in groups[0].form.layout.encodings]
    if len(minimised) > 1:
        coords["minimised"] = "objective", minimised
    attrs = {
        "format_version": FORMAT_VERSION,
        "settings": json.dumps(settings),
        "seed": str(settings["seed"]),
        "goal": ",".join("minimise" if own else "maximise" for own in minimised),
        "versions": json.dumps(VERSIONS),
    }
    return xr.Dataset(arrays, coords | labels, attrs)


def _span(groups: Sequence[Trials], since: int | None) -> range:
    """The generations to give. A callback gets only those that all running trials have done."""
    reached = np.concatenate([trials.generation for trials in groups])
    if since is None:
        return range(reached.max())
    is_running = np.concatenate([trials.is_running for trials in groups])
    return range(since, reached[is_running].min(initial=reached.max()))


def joined(parts: Sequence[Mapping[str, Variable]]) -> dict[str, Variable]:
    """Each variable for the trials of all parts. A part that lacks it has NaN, or no violation."""
    found = {}
    for name in dict.fromkeys(name for part in parts for name in part):
        first = next(part[name] for part in parts if name in part)
        lacking = np.float32(0 if name.endswith("_violation") else np.nan)
        arrays = [
            part[name].values
            if name in part
            else np.full((len(part["instance"].values), *first.values.shape[1:]), lacking)
            for part in parts
        ]
        found[name] = first._replace(values=_concatenate_padded(arrays, first.keeps_type))
    if not np.ptp(found["length"].values):
        del found["length"]
    return found


def _concatenate_padded(arrays: Sequence[np.ndarray], keeps_type: bool) -> np.ndarray:
    shapes = {array.shape[1:] for array in arrays}
    if len(shapes) == 1:
        return np.concatenate(arrays)
    dtype = np.result_type(*{array.dtype for array in arrays})
    whole = np.zeros((sum(map(len, arrays)), *np.max(list(shapes), 0)), dtype)
    if not keeps_type or dtype.kind == "f":
        whole = np.full(whole.shape, np.nan, np.result_type(dtype, np.nan))
    for part, array in zip(np.split(whole, np.cumsum([*map(len, arrays)])), arrays, strict=False):
        part[tuple(map(slice, array.shape))] = array
    return whole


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
