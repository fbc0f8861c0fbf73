"""Pictures of the maps that MAP-Elites fills."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import Collection
from matplotlib.figure import Figure
from PIL import Image

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath
from jaxga.analysis._animation import write_gif
from jaxga.analysis._many import in_panels
from jaxga.analysis._reading import is_minimised, observed, require_dims, swept
from jaxga.analysis._style import axes, finish, literal


@in_panels(overlays=False)
def plot_map(
    results: xr.Dataset,
    trial: int = 0,
    *,
    features: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One trial's map, coloured by fitness. Empty cells are blank. Islands show their best in each.

    Args:
        features: the one or two to draw along. None is the first two. Each place then shows the
            best over all the others.
    """
    values, shown = _map_of(results, "map_fitness", trial, features)
    ax = axes(ax)
    _draw(ax, results, values, shown)
    return ax


def animate_map(
    results: xr.Dataset, path: FilePath, trial: int = 0, *, features: Sequence[str] | None = None
) -> None:
    """Write a GIF of a map as it fills. The run must have `record=["map_fitness"]`."""
    values, shown = _map_of(results, "recorded_map_fitness", trial, features)

    def frames() -> Iterator[Image.Image]:
        figure = Figure(figsize=(4.8, 4), dpi=100, layout="constrained")
        canvas, ax = FigureCanvasAgg(figure), figure.subplots()
        cells = _draw(ax, results, values.isel(recorded_generation=-1), shown)
        for frame in values:
            cells.set_array(np.ma.masked_invalid(np.atleast_2d(frame.values.T).ravel()))
            ax.set_title(f"generation {frame.recorded_generation.item()}", fontsize="medium")
            canvas.draw()
            figure.set_layout_engine("none")
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    write_gif(frames(), path, 100)


def _map_of(
    results: xr.Dataset, name: str, trial: int, features: Sequence[str] | None
) -> tuple[xr.DataArray, list[str]]:
    """One trial's values along the features that are shown, and the names of those."""
    if name not in results:
        raise InputError(f"These results lack {name}. Run MAPElites with record=['map_fitness'].")
    values = observed(results, name)
    values = values.isel(trial=checks.whole("trial", trial, 0, values.sizes["trial"] - 1))
    best = np.fmin if is_minimised(results) else np.fmax
    if "island" in values.dims and "island" not in (features or ()):
        values = values.reduce(best.reduce, "island")
    values = require_dims(values, *(str(dim) for dim in values.dims if dim not in swept(results)))
    known = [str(dim) for dim in values.dims if dim != "recorded_generation"]
    if "cell" in values.dims:
        known = [
            str(k) for k, own in values.coords.items() if own.dims == ("cell",) and k != "cell"
        ]
    shown = known[:2] if features is None else list(features)
    if not 1 <= len(shown) <= 2 or not set(shown) <= set(known):
        raise InputError(f"features must be one or two of {', '.join(known)}, not {features!r}.")
    if "cell" in values.dims:
        return values, shown
    values = values.reduce(best.reduce, [dim for dim in known if dim not in shown])
    return values.transpose(..., *shown), shown


def _draw(ax: Axes, results: xr.Dataset, values: xr.DataArray, shown: list[str]) -> Collection:
    x, y = values[shown[0]].values, values[shown[1]].values if shown[1:] else np.zeros(1)
    colours = "viridis_r" if is_minimised(results) else "viridis"
    cells: Collection
    if "cell" in values.dims:
        y = np.broadcast_to(y, x.shape)
        cells = ax.scatter(x, y, 12, values.values, cmap=colours, plotnonfinite=True)
    else:
        cells = ax.pcolormesh(_edges(x), _edges(y), np.atleast_2d(values.values.T), cmap=colours)
    ax.figure.colorbar(cells, ax=ax, label="fitness")
    if len(shown) == 1:
        ax.set_yticks([])
    finish(ax, literal(shown[0]), literal("".join(shown[1:])))
    return cells


def _edges(centres: np.ndarray) -> np.ndarray:
    half = (centres[1] - centres[0]) / 2 if len(centres) > 1 else 0.5
    return np.append(centres - half, centres[-1] + half)
