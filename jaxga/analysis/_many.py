"""Letting a function of one run take `runs[algorithm]`, or `runs[algorithm][problem]`."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar, cast

import pandas as pd
import xarray as xr

from jaxga._common.checks import InputError, Unchecked
from jaxga.analysis._style import literal

Function = TypeVar("Function", bound=Callable[..., Any])


def is_dict_of_runs(results: object) -> bool:
    """A Dataset is a mapping too."""
    return isinstance(results, Mapping) and not isinstance(results, xr.Dataset)


def named_runs(results: Unchecked) -> dict[str, xr.Dataset]:
    """One run, or those of a list or of any dicts, by name."""
    if isinstance(results, list | tuple):
        results = {f"run {place}": run for place, run in enumerate(results, 1)}
    if not is_dict_of_runs(results):
        return {"": results}
    return {
        ", ".join(filter(None, (str(name), inner))): run
        for name, own in results.items()
        for inner, run in named_runs(own).items()
    }


def for_each_run(function: Function) -> Function:
    """The arrays for the runs of a dict gain the dimension `algorithm`, and then `problem`."""

    def each(results: Unchecked, dims: tuple[str, ...], *args: object, **more: object) -> Unchecked:
        if not is_dict_of_runs(results):
            return function(results, *args, **more)
        if not results or not dims:
            raise InputError("Pass a run, or runs[algorithm], or runs[algorithm][problem].")
        parts = [each(own, dims[1:], *args, **more) for own in results.values()]
        labels = pd.Index(list(results), name=dims[0], tupleize_cols=False)
        return xr.concat(parts, labels, join="outer", coords="different", compat="equals")

    @functools.wraps(function)
    def call(results: Unchecked, *args: object, **more: object) -> Unchecked:
        return each(results, ("algorithm", "problem"), *args, **more)

    return cast(Function, call)


def in_panels(overlays: bool) -> Callable[[Function], Function]:
    """A plot of a dict gets a panel for each run, and returns their Figure.

    If the plot `overlays` the runs of a dict itself, there is a panel for each problem.
    """

    def decorate(plot: Function) -> Function:
        @functools.wraps(plot)
        def call(results: Unchecked, *args: object, **more: object) -> Unchecked:
            is_nested = is_dict_of_runs(results) and any(map(is_dict_of_runs, results.values()))
            if not (is_nested if overlays else is_dict_of_runs(results)):
                return plot(results, *args, **more)
            if more.pop("ax", None) is not None:
                raise InputError("These runs need several panels. Choose one, or leave ax out.")
            parts = _by_problem(results) if overlays else named_runs(results)
            import matplotlib.pyplot as plt  # It picks a back end.

            columns = min(len(parts), 3 if len(parts) < 10 else 4)
            rows = math.ceil(len(parts) / columns)
            figure = plt.figure(figsize=(4.2 * columns, 3.2 * rows), layout="constrained")
            for place, (title, own) in enumerate(parts.items(), 1):
                ax = plot(own, *args, **more, ax=figure.add_subplot(rows, columns, place))
                ax.set_title(literal(title))
            return figure

        return cast(Function, call)

    return decorate


def _by_problem(runs: Unchecked) -> dict[object, dict[str, xr.Dataset]]:
    if not all(map(is_dict_of_runs, runs.values())):
        raise InputError("Pass runs[algorithm][problem], with a dict for every algorithm.")
    problems = dict.fromkeys(problem for own in runs.values() for problem in own)
    return {p: {name: own[p] for name, own in runs.items() if p in own} for p in problems}
