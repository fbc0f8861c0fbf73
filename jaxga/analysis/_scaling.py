"""How the running time grows with the size of the problem."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import NullFormatter

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga.analysis._many import for_each_run, in_panels, named_runs
from jaxga.analysis._reading import label_beside, lines_along, require_dims, setting_named, split_by
from jaxga.analysis._runtimes import bootstrapped_ert
from jaxga.analysis._style import COLOURS, axes, finish, literal, trials_in

Law: TypeAlias = Callable[[np.ndarray], np.ndarray]


@for_each_run
def scaling_law(
    results: xr.Dataset,
    size: str = "problem.length",
    *,
    law: Law | None = None,
    target: float | None = None,
    confidence: float = 0.95,
    by: str | None = None,
) -> xr.Dataset:
    """Fit `coefficient * size**exponent` to the expected running times of a sweep over sizes.

    The fit is by least squares on the logarithms. The intervals come from a seeded bootstrap over
    the trials, so they cover chance, and not a law of the wrong form.

    Args:
        size: the swept setting that is the size.
        law: a function of the size, such as `lambda n: n * np.log(n)`. Then only the
            coefficient of that is fitted.
        target: the value to reach. None is each cell's own target.
        by: a setting or label whose values each get a law, along a dimension of that name. None is
            your label in a list sweep, if that tells the cells of one size apart.

    Returns:
        A Dataset of `coefficient`, `exponent` unless there is a `law`, and `ert` along `size`. Each
        has the dimension `bound`, which holds "estimate", "low" and "high".

    Raises:
        InputError: if there are too few sizes, or one whose trials all missed the target.
    """
    setting_named(results, size)
    if (by := by or label_beside(results, size)) is None:
        return _with_bounds(_fits(results, size, law, target), confidence)
    parts = [
        _with_bounds(_fits(own, size, law, target), confidence) for _, own in split_by(results, by)
    ]
    return xr.concat(parts, xr.DataArray(pd.unique(results[by].values), dims=by), join="outer")


def _fits(results: xr.Dataset, size: str, law: Law | None, target: float | None) -> xr.Dataset:
    """The fit to the trials themselves, and then to each resample of them, along `resample`."""
    sizes = setting_named(results, size).values
    ert, resampled, _ = bootstrapped_ert(results, target)
    (dim,) = results[size].dims
    times = np.c_[require_dims(ert, str(dim)), require_dims(resampled, str(dim), "resample")]
    sizes, times = sizes[~np.isnan(times[:, 0])], times[~np.isnan(times[:, 0])]
    if sizes.dtype.kind not in "iuf" or (sizes <= 0).any() or len(sizes) < (1 if law else 2):
        raise InputError(f"A law needs two or more sizes above 0, and {size} has {sizes.tolist()}.")
    if len(set(sizes)) < len(sizes):
        raise InputError(f"Several cells have one {size}. Select those of one algorithm first.")
    if (missed := np.isinf(times[:, 0])).any():
        raise InputError(
            f"With a {size} of {sizes[missed][0]}, no trial reached the target. Run it for longer, "
            "or leave that cell out."
        )
    # A resample with no hit has an infinite time. It stays the slowest, but must not make a NaN.
    logs = np.log(times.clip(max=1e300))
    if law is None:
        exponent, offset = np.polyfit(np.log(sizes.astype(float)), logs, 1)
    else:
        offset = (logs - np.log(_values(law, sizes))[:, None]).mean(0)
    with np.errstate(over="ignore"):
        found = {"ert": ((size, "resample"), times), "coefficient": ("resample", np.exp(offset))}
    return xr.Dataset(found | ({} if law else {"exponent": ("resample", exponent)}), {size: sizes})


def _values(law: Law, sizes: np.ndarray) -> np.ndarray:
    try:
        values = np.asarray(law(sizes.astype(float)), float)
    except (TypeError, ValueError):  # It takes one size at a time, as `math.log` does.
        values = np.array([law(size) for size in sizes.astype(float)], float)
    if values.shape != sizes.shape or not (np.isfinite(values) & (values > 0)).all():
        raise InputError(f"law must give a number above 0 for each size, not {values}.")
    return values


def _with_bounds(fits: xr.Dataset, confidence: float) -> xr.Dataset:
    tail = (1 - checks.real("confidence", confidence, 0, 1)) / 2
    estimate, resamples = fits.isel(resample=[0]), fits.isel(resample=slice(1, None))
    ends = resamples.quantile([tail, 1 - tail], "resample", method="inverted_cdf")
    parts = (
        estimate.rename_dims(resample="bound"),
        ends.drop_vars("quantile").rename_dims(quantile="bound"),
    )
    found = xr.concat(parts, "bound").transpose("bound", ...)
    return found.assign_coords(bound=["estimate", "low", "high"])


@in_panels(overlays=True)
def plot_scaling(
    results: xr.Dataset | Mapping[str, xr.Dataset],
    size: str = "problem.length",
    *,
    law: Law | None = None,
    target: float | None = None,
    confidence: float = 0.95,
    by: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The expected running time against the size, with the law that `scaling_law` fits.

    Each run of a dict, and each value of any other swept setting, gets a law of its own. In a sweep
    that is a list, `by` names the setting that tells them apart, unless a label of yours does.
    """
    ax = axes(ax)
    runs = named_runs(results)
    lines = (
        (", ".join(filter(None, (name, label))), line)
        for name, run in runs.items()
        for label, line in lines_along(run, size, by)
    )
    for place, (name, line) in enumerate(lines):
        fits, colour = _fits(line, size, law, target), COLOURS[place % len(COLOURS)]
        sizes = fits[size].values
        n = xr.DataArray(np.geomspace(sizes.min(), sizes.max()), dims="n")
        shape = n**fits.exponent if law is None else n.copy(data=_values(law, n.values))
        found = _with_bounds(fits.assign(curve=fits.coefficient * shape), confidence)
        ert, low, high = found.ert.values
        ax.plot(sizes, ert, "o", color=colour, markersize=4)
        ax.vlines(sizes, low, high, color=colour)
        curve = found.curve.values
        ax.plot(n, curve[0], color=colour, linewidth=1.3, label=_label(name, found))
        ax.fill_between(n, curve[1], curve[2], color=colour, alpha=0.25, linewidth=0)
    ax.set(xscale="log", yscale="log")
    ticks = np.unique(np.concatenate([run[size] for run in runs.values()]))
    ticks = ticks[:: 1 + len(ticks) // 9]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_formatter(NullFormatter())
    points = trials_in(*runs.values())
    note = f"Points: {points}. Bars, band and brackets: {100 * confidence:g}% intervals."
    return finish(ax, literal(size), "expected evaluations to the target", note)


def _label(name: str, fit: xr.Dataset) -> str:
    coefficient = fit.coefficient.values
    if "exponent" in fit:
        text = "{:.3g} n^{:.2f} ({:.2f} to {:.2f})".format(coefficient[0], *fit.exponent.values)
    else:
        text = "{:.3g} ({:.3g} to {:.3g}) times the law".format(*coefficient)
    return literal(f"{name}: {text}" if name else text)
