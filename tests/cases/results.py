"""Small results, made up or cached, for the tests of `analysis`."""

import functools
import json

import numpy as np
import xarray as xr

import jaxga
from jaxga import problems

NAME = "<b>$x_1$"


def results(values, **variables):
    values = np.asarray(values)
    curves = dict.fromkeys(
        ["best_fitness", "mean_fitness", "clamped_loci"], (("trial", "generation"), values)
    )
    variables = {
        "best_genome_fitness": values.max(1),
        "generations_run": [values.shape[1]] * len(values),
        "evaluations": [values.shape[1]] * len(values),
    } | variables
    per_trial = {name: ("trial", column) for name, column in variables.items()}
    return xr.Dataset(curves | per_trial, {"generation": np.arange(values.shape[1])})


A = results([[0, 1], [0, 4], [3, 7]], instance=["a", "b", "c"], stop_reason=["target"] * 3)


def logged(logs, spent=100, goal="maximise"):
    columns = {
        "improvements": list(map(json.dumps, logs)),
        "evaluations": [spent] * len(logs),
        "generations_run": [spent] * len(logs),
        "stop_reason": ["generations"] * len(logs),
    }
    return xr.Dataset(
        {name: ("trial", column) for name, column in columns.items()}, attrs={"goal": goal}
    )


@functools.cache
def onemax(algorithm):
    algorithms = {"ga": jaxga.SGA(20), "ea": jaxga.MuPlusLambda()}
    return jaxga.run(algorithms[algorithm], problems.onemax(12), trials=8, max_evaluations=2000)
