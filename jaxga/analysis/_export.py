"""Tidy CSV."""

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from jaxga._common.checks import Unchecked
from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga.analysis._many import is_dict_of_runs
from jaxga.analysis._reading import for_table, has_history, observed

_USUAL = ("mean_fitness", "best_fitness", "clamped_loci", "generations_run", "stop_reason")
_WITHOUT_HISTORY = ("best_genome_fitness", "front_size", "evaluations", *_USUAL[-2:])


def to_csv(
    results: xr.Dataset,
    path: FilePath,
    variables: Sequence[str] = _USUAL,
    *,
    overwrite: bool = False,
) -> None:
    """Write a row for each cell, trial and generation, and a column for each variable.

    A dict of runs adds the column `algorithm`, and a dict of such dicts `problem`.
    By default, a run with `history=False` gives a row for each trial, with what it ended with.
    Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
    table = _rows(results, variables, ("algorithm", "problem"))
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map(_inert)
    writable_folder(Path(path).parent)
    with replacing(path) as file:
        table.rename(columns=_inert).to_csv(file, index=False, quoting=csv.QUOTE_NONNUMERIC)


def _rows(results: Unchecked, variables: Sequence[str], levels: tuple[str, ...]) -> pd.DataFrame:
    if is_dict_of_runs(results) and levels:
        parts = {name: _rows(own, variables, levels[1:]) for name, own in results.items()}
        return pd.concat(parts, names=[levels[0], None]).reset_index(0)
    names = [variables] if isinstance(variables, str) else variables
    if variables is _USUAL and not has_history(results):
        names = [name for name in _WITHOUT_HISTORY if name in results]
    chosen = xr.Dataset({name: for_table(observed(results, name)) for name in names})
    order = dict.fromkeys(dim for name in names for dim in chosen[name].dims)
    table = chosen.to_dataframe(list(order)).reset_index()
    return table[table.pop("was_run")] if "was_run" in table else table


def _inert(value: object) -> str:
    text = str(value)
    return f"'{text}" if re.match(r"[\t\r]|\s*[-+=@]", text) else text
