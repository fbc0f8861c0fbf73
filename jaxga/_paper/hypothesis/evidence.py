"""All that the rules and the picture need, as a few small arrays."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import xarray as xr

from jaxga._paper.claims import Interval
from jaxga._paper.hypothesis import measures
from jaxga._paper.hypothesis.models import FIXED
from jaxga._paper.hypothesis.study import ARMS, MODELS, PAPERS_RATE, Study

Value = TypeVar("Value")


class Whole(NamedTuple):
    """Whole runs of the GA and of the null on one kind of problem, with the same keys.

    Attributes:
        reached: [2, trials], the last best fitness, or on staircases the last mean.
        sets: [2, trials], how many of the known sets have fixed.
        agreement: of the GA's fates with the null's, and `blind` with those of a null that never
            felt the planted sets.
    """

    reached: np.ndarray
    sets: np.ndarray
    agreement: Interval | None = None
    blind: Interval | None = None


class Cascades(NamedTuple):
    """What forcing a locus did. Each array starts with [backgrounds, forced loci].

    Attributes:
        decided: how many other loci it decided, and `early` how many after half of the replay.
        swayed: the same with half of the threshold.
        distances: see `measures.by_distance`.
        partners: the share of the other two loci of its planted set that it decided.
    """

    decided: np.ndarray
    early: np.ndarray
    swayed: np.ndarray
    distances: np.ndarray
    partners: np.ndarray


class Arm(NamedTuple):
    """One way to spare mutations: its last best fitness by rate, and afresh at the best rate."""

    by_rate: dict[float, np.ndarray]
    rate: float
    fresh: np.ndarray


class Evidence(NamedTuple):
    """Keys are a model's name, or the weight of the planted sets, or both.

    Attributes:
        sooner: the best shorter flag period for clamping, its best rate, and fresh trials of those.
    """

    curves: dict[str, xr.Dataset]
    formulas: dict[int, Whole]
    staircases: dict[str, Whole]
    cascades: dict[tuple[str, int], Cascades]
    staircase_cascades: dict[str, Cascades]
    arms: dict[str, Arm]
    sooner: tuple[int, float, np.ndarray]


def gather(study: Study) -> Evidence:
    """Make all the runs."""
    weights = study.size.weights
    replayed = [*((model, 0) for model in MODELS), *(("GA", weight) for weight in weights)]
    return Evidence(
        _by_model(study.whole_runs),
        {weight: _on_formulas(study, weight) for weight in (0, *weights)},
        {"f1": _on_staircases(study, 1), "f2": _on_staircases(study, 10)},
        {case: _cascades(study, *case) for case in replayed},
        _by_model(lambda model: _staircase_cascades(study, model)),
        {arm: _arm(study, arm) for arm in ARMS},
        _sooner(study),
    )


def _by_model(function: Callable[[str], Value]) -> dict[str, Value]:
    return {model: function(model) for model in MODELS}


def _on_formulas(study: Study, weight: int) -> Whole:
    runs = [study.whole_runs(model, weight) for model in MODELS]
    ours, theirs, blind = (
        run.fate.values[:, -1].reshape(-1, study.size.formulas, study.size.variables)
        for run in (*runs, study.whole_runs("null"))
    )
    are_fixed = np.array([ours, theirs])[..., abs(study.sets) - 1] == np.sign(study.sets)
    return Whole(
        np.array([run.best_fitness[:, -1] for run in runs]),
        are_fixed.all(-1).sum(-1).reshape(2, -1),
        measures.agreement(ours, theirs),
        measures.agreement(ours, blind[: len(ours)]),
    )


def _on_staircases(study: Study, cardinality: int) -> Whole:
    runs = [study.staircases(model, cardinality) for model in MODELS]
    stages = [(run.stage_frequency[:, -1] >= FIXED).sum(["staircase", "stage"]) for run in runs]
    return Whole(np.array([run.mean_fitness[:, -1] for run in runs]), np.array(stages))


def _counts(replays: xr.Dataset, forced: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The responses at the end, and the first three arrays of `Cascades` for one background."""
    early, last = (measures.responses(replays.fate.values[:, :, row], forced) for row in (1, 2))
    return last, [measures.decided(own).sum(1) for own in (last, early, 2 * last)]


def _cascades(study: Study, model: str, weight: int) -> Cascades:
    rows = []
    for after in study.size.saved_after[: 1 if weight else None]:
        for formula, clauses in enumerate(study.formulas):
            saved = study.background(formula, after)
            found, counts = _counts(study.replays(model, formula, after, weight), saved.forced)
            distances = measures.by_distance(found, clauses, saved.genomes.mean(0), saved.forced)
            partners = np.take_along_axis(measures.decided(found), abs(saved.sets[:, 1:]) - 1, 1)
            rows.append([*counts, distances, partners.mean(1)])
    return Cascades(*map(np.array, zip(*rows, strict=True)))


def _staircase_cascades(study: Study, model: str) -> Cascades:
    each = (study.staircase_replays(model, after) for after in study.size.stairs_saved_after)
    counts = np.array([_counts(replays, saved.forced)[1] for saved, replays in each])
    decided, early, swayed = counts.swapaxes(0, 1)
    return Cascades(decided, early, swayed, np.zeros(0), np.zeros(0))


def _sooner(study: Study) -> tuple[int, float, np.ndarray]:
    tried = itertools.product((2, 4, 8), (PAPERS_RATE / 2, PAPERS_RATE, 2 * PAPERS_RATE))
    divisor, rate = max(tried, key=lambda own: float(study.sooner(*own).best_fitness[:, -1].mean()))
    fresh = study.sooner(divisor, rate, fresh=True).best_fitness.values[:, -1]
    return study.size.flag_period // divisor, rate, fresh


def _arm(study: Study, arm: str) -> Arm:
    by_rate = {rate: study.arm(arm, rate).best_fitness.values[:, -1] for rate in study.size.rates}
    rate = max(by_rate, key=lambda rate: by_rate[rate].mean())
    return Arm(by_rate, rate, study.arm(arm, rate, fresh=True).best_fitness.values[:, -1])
