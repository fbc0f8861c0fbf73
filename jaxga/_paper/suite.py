"""The paper's experiments by name, at full size or quick."""

from pathlib import Path
from typing import Any, cast

from jaxga._experiments.experiment import Experiment
from jaxga.analysis._fixing import MIN_TRIALS

TITLES = {
    "u-f1": "U on f1",
    "m-f1": "M on f1",
    "uc-f1": "Uc on f1",
    "u-f2": "U on f2",
    "m-f2": "M on f2",
    "q": "Q on MAX 3-SAT",
    "qc": "Qc on MAX 3-SAT",
    "span-basic": "U on the basic f1",
    "span": "U on scattered f1",
    "q-rates": "Q at lower mutation rates",
    "local-search": "Single-flip local search",
    "cardinality": "U and M by cardinality",
    "mutation": "U by mutation rate",
    "order": "U by size and order",
}
MAIN = tuple(TITLES)[:7]
ANIMATED = ("u-f1", "uc-f1", "m-f1", "u-f2", "m-f2")
FRAMES = "-frames"
"""Ends the name of an animated experiment's first trial, recorded in every generation."""

_QUICK_GENERATIONS = 150


def experiments(names: tuple[str, ...], quick: bool) -> dict[str, Experiment]:
    """The named experiments, each followed by the run for its animation."""
    folder = Path(__file__).with_name("experiments")
    if not folder.is_dir():  # A wheel has its own copy. A checkout keeps them at the top.
        folder = Path(__file__).parents[2] / "experiments"
    chosen = {}
    for name in names:
        experiment = Experiment.read(folder / f"{name}.toml")
        chosen[name] = experiment = _quick(name, experiment) if quick else experiment
        if name in ANIMATED:
            generations = min(500, experiment.generations or 500)
            changes = {"trials": 1, "generations": generations, "record_every": 1}
            chosen[name + FRAMES] = experiment.model_copy(update=changes)
    return chosen


def _quick(name: str, experiment: Experiment) -> Experiment:
    changes: dict[str, Any] = {"trials": 3, "generations": _QUICK_GENERATIONS, "record_every": 1}
    if "variables" in experiment.problem:
        changes["problem"] = experiment.problem | {"variables": 500, "clauses": 2500}
    if clamping := experiment.algorithm.get("clamping"):
        changes["algorithm"] = experiment.algorithm | {"clamping": clamping | {"flag_period": 20}}
    if name == "local-search":
        changes["generations"] = 200 * _QUICK_GENERATIONS
    if name == "u-f1":
        changes["trials"] = MIN_TRIALS
    if name == "order":
        changes["sweep"] = {"population_size": [500], "problem.order": [4, 8]}
    if name == "span":
        changes["sweep"] = {"problem.span": [200, 2000]}
    if name == "cardinality":
        changes["sweep"] = cast(dict[str, Any], experiment.sweep) | {
            "problem": {"cardinality": [1, 10]}
        }
    return experiment.model_copy(update=changes)
