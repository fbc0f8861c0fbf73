"""Animations of one-frequencies, as GIF files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from PIL import Image

from jaxga._disk.writing import FilePath, replacing, writable_folder
from jaxga.analysis._plots import one_trial
from jaxga.analysis._style import COLOURS, finish, literal

_FRAME_MILLISECONDS = 40


def animate(results: xr.Dataset, path: FilePath, trial: int = 0, *, title: str = "") -> None:
    """Write a GIF of one trial's one-frequencies, with a frame for each recorded generation.

    Clamped loci are marked if the run recorded "clamped".
    """
    frequencies = one_trial(results, "one_frequency", trial)
    clamped = one_trial(results, "clamped", trial).values if "clamped" in results else None
    write_gif(_frames(frequencies, clamped, title), path, _FRAME_MILLISECONDS)


def write_gif(frames: Iterator[Image.Image], path: FilePath, milliseconds: int) -> None:
    """Write frames as a GIF that loops."""
    writable_folder(Path(path).parent)
    with replacing(path) as file:
        options = {"duration": milliseconds, "loop": 0, "optimize": False}
        next(frames).save(file, "GIF", save_all=True, append_images=frames, **options)


def _frames(
    frequencies: xr.DataArray, clamped: np.ndarray | None, title: str
) -> Iterator[Image.Image]:
    figure = Figure(figsize=(6.4, 2.8), dpi=100, layout="constrained")
    canvas, ax, loci = FigureCanvasAgg(figure), figure.subplots(), frequencies.locus.values
    ax.set(xlim=(loci[0] - 1, loci[-1] + 1), ylim=(-0.05, 1.05))
    ax.set_title(literal(title), loc="left", fontsize="medium")
    finish(ax, "locus", "one-frequency")
    size = 3 if len(loci) <= 500 else 1.5
    style: dict[str, Any] = {"markeredgewidth": 0, "animated": True, "antialiased": False}
    (free,) = ax.plot([], [], "s", color=COLOURS[0], markersize=size, label="mutated", **style)
    (held,) = ax.plot([], [], "^", color=COLOURS[1], markersize=2 * size, label="clamped", **style)
    if clamped is not None:
        figure.legend(loc="outside right center", frameon=False, handletextpad=0)
    clock = ax.set_title("generation 0", loc="right", fontsize="medium")
    canvas.draw()
    figure.set_layout_engine("none")
    clock.set_text("")
    canvas.draw()
    background = canvas.copy_from_bbox(figure.bbox)

    # A few fixed colours keep the file small.
    colours = [(grey,) * 3 for grey in np.linspace(0, 1, 6)] + [to_rgb(c) for c in COLOURS[:2]]
    palette = Image.new("P", (1, 1))
    palette.putpalette([round(255 * part) for colour in colours for part in colour])
    for row, generation in enumerate(frequencies.recorded_generation.values):
        values = frequencies.values[row]
        marks = np.zeros(len(loci), bool) if clamped is None else clamped[row]
        free.set_data(loci[~marks], values[~marks])
        held.set_data(loci[marks], values[marks])
        clock.set_text(f"generation {generation}")
        canvas.restore_region(background)
        for artist in (free, held, clock):
            ax.draw_artist(artist)
        picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
        yield picture.quantize(palette=palette, dither=Image.Dither.NONE)
