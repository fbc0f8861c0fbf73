"""Pictures of fronts."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._disk.writing import FilePath
from jaxga.analysis._animation import write_gif
from jaxga.analysis._fronts import attainment, fronts_of, members, objective_names
from jaxga.analysis._many import in_panels, named_runs
from jaxga.analysis._reading import cells, require_dims, swept
from jaxga.analysis._style import COLOURS, axes, caption, finish, literal, trials_in

_MAX_FRAMES = 100


@in_panels(overlays=True)
def plot_front(
    results: xr.Dataset | Mapping[str, xr.Dataset],
    trial: int | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The fronts of a run, or of a dict of named runs: one trial's, or with None all trials'.

    Two or three objectives are drawn as points. More are drawn in parallel coordinates, with a
    line for each genome. So are three, if `ax` is not 3D.
    """
    runs, groups = named_runs(results), {}
    for name, run in runs.items():
        for label, cell in cells(run, swept(run)):
            fronts = fronts_of(cell)
            if trial is not None:
                fronts = fronts.isel(
                    trial=checks.whole("trial", trial, 0, fronts.sizes["trial"] - 1)
                )
            groups[", ".join(filter(None, (name, label)))] = members(
                fronts.values.reshape(-1, fronts.shape[-1])
            )
    labels = _labels(next(iter(runs.values())))
    if ax is None and len(labels) == 3:
        import matplotlib.pyplot as plt

        ax = plt.figure(layout="constrained").add_subplot(projection="3d")
    source = (
        f"the front{'s' * (trials_in(*runs.values()) != '1 trial')} of {trials_in(*runs.values())}"
        if trial is None
        else f"the front of trial {trial}"
    )
    return _draw(axes(ax), groups, labels, np.vstack(list(groups.values())), source)


def _labels(results: xr.Dataset) -> list[str]:
    goals = zip(objective_names(results), results.minimised.values, strict=True)
    return [
        literal(f"{name.replace('_', ' ')} ({'min' if lower else 'max'})") for name, lower in goals
    ]


def _draw(
    ax: Axes, groups: dict[str, np.ndarray], labels: list[str], every: np.ndarray, source: str
) -> Axes:
    """`every` holds all the points that the scales must cover."""
    finite = every[np.isfinite(every).all(1)]
    low, high = (finite.min(0), finite.max(0)) if len(finite) else np.zeros((2, len(labels)))
    width, as_points = np.where(high > low, high - low, 1), len(labels) == 2 + (ax.name == "3d")
    for place, (name, points) in enumerate(groups.items()):
        style: dict[str, Any] = {"color": COLOURS[place % len(COLOURS)], "label": literal(name)}
        if as_points:
            ax.plot(
                *points.T, "os^Dv"[place % 5], markersize=4, markeredgewidth=0, alpha=0.7, **style
            )
        else:  # One line, broken by NaN between the genomes.
            heights = np.pad((points - low) / width, ((0, 0), (0, 1)), constant_values=np.nan)
            ax.plot(
                np.tile(np.arange(len(labels) + 1), len(points)),
                heights.ravel(),
                linewidth=0.7,
                alpha=0.4,
                **style,
            )
    if not as_points:
        ticks = (
            f"{label.replace(' (', chr(10) + '(')}\n{a:.3g} to\n{b:.3g}"
            for label, a, b in zip(labels, low, high, strict=True)
        )
        ax.set_xticks(range(len(labels)), ticks, fontsize="small")
        ax.grid(axis="x", color="0.6")
        ax.set_ylim(-0.03, 1.03)
        return finish(ax, "objective", "place in its range", f"Lines: the genomes on {source}.")
    for axis, label, a, b in zip(
        "xyz", labels, low - 0.05 * width, low + 1.05 * width, strict=False
    ):
        ax.set(**{f"{axis}label": label, f"{axis}lim": (a, b)})
    if ax.name != "3d":
        return finish(ax, labels[0], labels[1], f"Points: the genomes on {source}.")
    ax.view_init(25, 40)  # type: ignore[attr-defined]
    ax.set_box_aspect(None, zoom=0.88)  # type: ignore[call-arg]
    if any(groups):
        ax.legend(ax.lines, map(literal, groups), fontsize="small", frameon=False)
    caption(ax, f"Points: the genomes on {source}.")
    return ax


@in_panels(overlays=False)
def plot_attainment(
    results: xr.Dataset, percentiles: Sequence[float] = (10, 50, 90), *, ax: Axes | None = None
) -> Axes:
    """Attainment surfaces for two objectives: what each percentage of the trials reached."""
    table, labels = attainment(results, percentiles), _labels(results)
    if len(labels) != 2:
        raise InputError(
            "This plot is for two objectives. For three, analysis.attainment gives the table."
        )
    ax = axes(ax)
    for percentile, corners in table.groupby("percentile"):
        points = corners.values[
            np.argsort(corners.values[:, 0] * (1 if results.minimised[0] else -1))
        ]
        colour = COLOURS[len(ax.lines) % len(COLOURS)]
        ax.step(
            points[:, 0],
            points[:, 1],
            where="post",
            label=f"{percentile:g}% of trials",
            color=colour,
        )
    return finish(
        ax,
        labels[0],
        labels[1],
        f"Line: the edge of what that share of {trials_in(results)} reached.",
    )


def animate_front(results: xr.Dataset, path: FilePath, trial: int = 0) -> None:
    """Write a GIF of one trial's front, from up to 100 of those that `record=["front"]` kept."""
    fronts = fronts_of(results, over_time=True)
    fronts = fronts.isel(trial=checks.whole("trial", trial, 0, fronts.sizes["trial"] - 1))
    fronts = require_dims(fronts, "recorded_generation", "member", "objective")
    labels = _labels(results)
    every = members(fronts.values.reshape(-1, len(labels)))

    def frames() -> Iterator[Image.Image]:
        figure = Figure(figsize=(5.2, 4), dpi=90, layout="constrained")
        canvas = FigureCanvasAgg(figure)
        ax = figure.add_subplot(projection="3d" if len(labels) == 3 else None)
        for row in np.unique(np.linspace(0, len(fronts) - 1, _MAX_FRAMES).round().astype(int)):
            ax.clear()
            _draw(
                ax, {"": members(fronts.values[row])}, labels, every, f"the front of trial {trial}"
            )
            ax.set_title(f"generation {fronts.recorded_generation.values[row]}", fontsize="medium")
            canvas.draw()
            figure.set_layout_engine("none")
            yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")

    write_gif(frames(), path, 120)
