"""`jaxga plot`."""

from pathlib import Path

import click
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxga import analysis
from jaxga._common import checks
from jaxga._disk.writing import replacing, writable_folder
from jaxga._results.files import load
from jaxga.analysis._reading import cells, has_history, observed, swept, time_of
from jaxga.analysis._style import literal
from jaxga.analysis._sweep_plots import panel_grid

_FORMATS = ("png", "svg", "pdf", "csv")


def plot_file(path: Path, out: Path, variable: str | None, overwrite: bool) -> None:
    """Draw or export one results file."""
    kind = out.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise checks.unknown("file type for --out", kind, _FORMATS)
    if out.exists() and not overwrite:
        raise checks.InputError(f"{out} exists. Choose another --out, or pass --overwrite.")
    results = load(path)
    if kind == "csv":
        chosen = {"variables": [variable]} if variable else {}
        analysis.to_csv(results, out, **chosen, overwrite=True)
    else:
        figure = Figure(layout="constrained")
        _draw(figure, results, variable)
        figure.suptitle(literal(path.stem))
        writable_folder(out.parent)
        with replacing(out) as file:
            figure.savefig(file, format=kind, dpi=120)
    click.echo(f"Wrote {out}")


def _draw(figure: Figure, results: xr.Dataset, variable: str | None) -> None:
    dims, name = swept(results), variable or "best_fitness"
    if variable is None and "map_fitness" in results and not has_history(results):
        name = "map_fitness"
    if "front_fitness" in results and variable in (None, "front_fitness"):
        is_solid = results.sizes["objective"] == 3
        analysis.plot_front(results, ax=figure.add_subplot(projection="3d" if is_solid else None))
        return
    values = observed(results, name)
    if name == "one_frequency":
        analysis.plot_loci(results, ax=figure.subplots())
    elif name == "map_fitness":
        each = list(cells(results, dims))
        for ax, (label, cell) in zip(np.ravel(panel_grid(figure, len(each))), each, strict=False):
            analysis.plot_map(cell, ax=ax).set_title(literal(label), fontsize="medium")
    elif name == "linkage":
        analysis.plot_linkage(results, ax=figure.subplots())
    elif name in ("step_frequency", "stage_frequency"):
        analysis.plot_frequencies(results, name, ax=figure.subplots())
    elif time_of(values) is None:
        analysis.plot_sweep(results, name, ax=figure.subplots())
    elif len(dims) > 1:
        analysis.plot_panels(results, name, ax=panel_grid(figure, results.sizes[dims[0]]))
    elif dims or variable:
        analysis.plot_curves(results, name, ax=figure.subplots())
    else:
        analysis.plot_performance(results, ax=figure.subplots())
