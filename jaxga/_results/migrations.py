"""Checkpoints of earlier releases, turned into today's as they are read."""

import json
import re

import numpy as np

from jaxga._common.names import TRIAL_STOPS, without_addresses
from jaxga._fitness.encoding import RANK_WORDS
from jaxga._results.study import Json
from jaxga._results.trials import LOG_WIDTH, UNKNOWN_ROW, Arrays, select

_ADDED = re.compile(
    r"(on_bound_for|failed_for|folded_by|centre_best|evaluated_rows|^hit|trend\.median.*)$|memory\.optimiser"
)
"""An earlier release may lack these parts of the carry. It may also have shown an optimiser a flat
vector in place of the user's pytree, so that its state has another shape."""

_LOG = "best_rank_log"


def with_todays_carry(saved: Arrays, carry: Arrays) -> Arrays:
    """A saved part, with zeros for those arrays of today's `carry` that it lacks."""
    stop, count = saved["carry/stop"], len(saved["cell"])
    # A resume may raise a budget that was spent.
    added = {"carry/stop": np.where(stop == TRIAL_STOPS.index("max_evaluations"), 0, stop)}
    for name, array in carry.items():
        key, shape = f"carry/{name}", (count, *array.shape[1:])
        if _ADDED.search(name) and np.shape(saved.get(key, 0)) != shape:
            added[key] = np.zeros(shape, array.dtype)
        elif name.endswith("population.noise") and saved[key].shape != shape:
            # A large `OpenES` now has a low rank. This population is not yet evaluated, so any
            # normal numbers will do.
            added[key] = saved[key][:, np.arange(shape[1]) % saved[key].shape[1]]
        elif name.startswith("report.") and key not in saved:  # Release 1.3 kept no last report.
            unknown = np.nan if array.dtype.kind == "f" else -(array.dtype.kind == "i")
            added[key] = np.full(shape, unknown, array.dtype)
        elif name.endswith("memory.centre.words") and key not in saved:
            # CMAES kept none. Its best genome stands in, until the next generation replaces it.
            added[key] = np.broadcast_to(
                saved["carry/best_genome"].reshape(count, *[1] * (len(shape) - 2), -1), shape
            )
    return saved | added


def from_format_1(header: Json, cells: dict[str, Arrays]) -> tuple[Json, list[Arrays]]:
    """Format 1 lists each trial in its header, and holds each cell's histories end to end."""
    entries: dict[int, list[Json]] = {}
    for entry in header["index"]:
        entries.setdefault(entry["cell"], []).append(entry)
    described, parts = [], []
    for cell, own in entries.items():
        places = [f"{cell}/{entry['number']}" for entry in own]
        instances, genomes = zip(*(header["inputs"][place] for place in places), strict=True)
        arrays = _stacked(cells[str(cell)], own) | {
            "cell": np.full(len(own), cell),
            "trial": np.array([entry["number"] for entry in own]),
            "instance": np.array(instances, bytes),
            "genomes": np.array(list(map(str, genomes)), bytes),
        }
        # Release 1.1 wrote no outputs.
        outputs = np.array([json.dumps(header.get("outputs", {}).get(place)) for place in places])
        for kind in np.unique(outputs):
            described.append({"outputs": json.loads(kind)})
            parts.append(select(arrays, outputs == kind))
    settings = json.loads(without_addresses(json.dumps(header["settings"])))
    return {"settings": settings, "parts": described}, parts


def _stacked(saved: Arrays, entries: list[Json]) -> Arrays:
    """One cell's arrays, each with a first axis over its trials."""
    arrays = {name: array for name, array in saved.items() if name.startswith("carry/")}
    trials, best = np.arange(len(entries)), saved["carry/best_rank"]
    log = np.zeros((0, LOG_WIDTH))
    if best.shape[1] == RANK_WORDS:  # Release 1.0 kept no log, so only its last best is known.
        last = saved["carry/state.generation"] - 1
        log = np.column_stack([trials, last, np.full(len(trials), UNKNOWN_ROW), best])
    for name in entries[0]["rows"]:
        rows, counts = saved[f"history/{name}"], np.array([own["rows"][name] for own in entries])
        if name == _LOG:
            log = np.column_stack([trials.repeat(counts), rows])
        else:
            padded = np.zeros((len(trials), counts.max(), *rows.shape[1:]), rows.dtype)
            padded[np.arange(counts.max()) < counts[:, None]] = rows
            arrays[f"history/{name}"] = padded
    return arrays | {"improvements": log.astype(np.uint32)}
