"""Checkpoints of earlier formats, turned into today's as they are read."""

import json

import numpy as np

from jaxga._engine.describe import Json
from jaxga._engine.improvements import UNKNOWN_ROW, WIDTH
from jaxga._engine.trials import Arrays, select
from jaxga._fitness.encoding import RANK_WORDS

ADDED_PROGRESS = ("on_bound_for", "folded_by", "evaluated_rows")
"""Checkpoints of 1.1 lack these parts of a trial's progress. They start from zero."""

_LOG = "best_rank_log"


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
            described.append({"outputs": json.loads(kind), "program": None})
            parts.append(select(arrays, outputs == kind))
    return {"settings": header["settings"], "builder": None, "parts": described}, parts


def _stacked(saved: Arrays, entries: list[Json]) -> Arrays:
    """One cell's arrays, each with a first axis over its trials."""
    arrays = {name: array for name, array in saved.items() if name.startswith("carry/")}
    trials, best = np.arange(len(entries)), saved["carry/best_rank"]
    log = np.zeros((0, WIDTH))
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
