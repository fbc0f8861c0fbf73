"""What a run had found after a number of evaluations, and how many it took to reach a target."""

import bisect
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga.analysis._many import for_each_run
from jaxga.analysis._reading import has_history, is_minimised, observed, require_dims, where_run

Log: TypeAlias = list[tuple[int | None, float]]
Targets: TypeAlias = ArrayLike | Sequence[ArrayLike]

OWN_STOPS = ["target", "stagnation", "converged", "stop"]
"""A trial that stops for one of these keeps its value for any larger budget."""

_RESAMPLES = 5000
_MAX_RESAMPLED = 500
_UNKNOWN = "This run resumed a checkpoint of jaxga 1.0, which kept no log. Run it afresh."


def logs_of(results: xr.Dataset) -> tuple[xr.DataArray, Iterator[Log]]:
    """An array with the dimensions of the trials, and each trial's improvements in its order."""
    if (
        isinstance(results, xr.Dataset)
        and "best_genome_fitness" in results
        and "improvements" not in results
        and has_history(results)
    ):
        raise InputError(
            "These results are from jaxga 1.0, which did not log each evaluation. Run them again."
        )
    texts = observed(results, "improvements")
    return texts, map(json.loads, texts.values.ravel())


@for_each_run
def evaluations_to(results: xr.Dataset, target: ArrayLike | None = None) -> xr.DataArray:
    """The evaluations that each trial took to find a feasible genome at least this good.

    The count is exact, in the order in which genomes were scored, and inf if the target was never
    reached. The target may be chosen after the run. A list of targets adds the dimension `target`.
    None is each cell's own. That needs no history.
    It may also be a DataArray along `trial`, with a target for each.

    Returns:
        Floats with the swept dimensions and `trial`.

    Raises:
        InputError: if trials stopped short of the target, or it needs a history that they lack.

    >>> import jaxga
    >>> first = [[0, 0, 0], [1, 1, 1]]
    >>> results = jaxga.run(jaxga.SGA(4), jaxga.problems.onemax(3), generations=1, genomes=first)
    >>> jaxga.analysis.evaluations_to(results, [0, 3, 4]).values.tolist()
    [[1.0, 2.0, inf]]
    """
    if not has_history(results):
        return _hits_without_history(results, target)
    if isinstance(target, xr.DataArray) and "trial" in target.dims:
        alone = (results.sel(trial=[trial]) for trial in results.trial.values)
        found = [evaluations_to(own, target.sel(trial=own.trial).item()) for own in alone]
        return xr.concat(found, "trial")
    targets = [checks.plain(each) for each in np.ravel(np.array(target, object))]
    for each in targets * (target is not None):
        checks.real("target", each)
    like, logs = logs_of(results)
    sign = -1 if is_minimised(results) else 1
    own_targets = _own_targets(results, like, is_needed=target is None)
    reasons = observed(results, "stop_reason").values.ravel()

    def count(
        log: Log, values: list[float], target: float, own_target: float, reason: str
    ) -> float:
        place = bisect.bisect_left(values, sign * target)
        # The run compared in the fitness's own type.
        if reason == "target" and target == own_target:
            place = min(place, len(log) - 1)
        if reason == "target" and place == len(log):
            raise InputError(
                f"Some trials stopped at target={own_target}, so nobody knows when they would have "
                f"reached {target}. Run them with that target, or with none."
            )
        if place < len(log) and log[place][0] is None:
            raise InputError(_UNKNOWN)
        return math.inf if place == len(log) else float(log[place][0] or 0)

    counts = np.reshape(
        [
            [count(log, values, own if each is None else each, own, reason) for each in targets]  # type: ignore[arg-type]
            for log, own, reason in zip(logs, own_targets, reasons, strict=True)
            for values in [list(itertools.accumulate((sign * value for _, value in log), max))]
        ],
        (*like.shape, -1),
    )
    if target is None or not np.ndim(target):
        return where_run(xr.DataArray(counts[..., 0], like.coords, like.dims, "evaluations"))
    if "target" in like.dims:
        raise InputError("These results sweep the target. Give one target, or choose a cell first.")
    coords = {**like.coords, "target": targets}
    return where_run(xr.DataArray(counts, coords, (*like.dims, "target"), "evaluations"))


def _hits_without_history(results: xr.Dataset, target: ArrayLike | None) -> xr.DataArray:
    has_hit = observed(results, "stop_reason") == "target"
    own = _own_targets(results, has_hit, is_needed=target is None)
    if target is not None and (np.ndim(target) or set(own) != {target}):
        observed(results, "improvements")  # This says that they lack a history.
    spent = observed(results, "evaluations")
    if (spent > observed(results, "generations_run")).any():
        spent = (
            observed(results, "evaluations_to_target")
            if "evaluations_to_target" in results
            else 0 * spent
        )
    if (has_hit & (spent == 0)).any():
        raise InputError(
            "With history=False, release 1.3 counted only whole generations, which overstates a "
            "running time. Run it again, or read results.evaluations."
        )
    return where_run(spent.where(has_hit, math.inf).rename("evaluations"))


def _own_targets(results: xr.Dataset, like: xr.DataArray, is_needed: bool) -> list[Any]:
    """For each trial, in the order of `like`, the target at which it was to stop, or None."""
    settings = json.loads(results.attrs.get("settings", "{}"))
    found = [settings.get("target")] * like.size
    if found[:1] == ["by trial"]:
        found = observed(results, "target").transpose(*like.dims).values.ravel().tolist()
    if "target" in like.coords and "target" not in settings.get("algorithm", ()):
        labels = like.target.broadcast_like(like).transpose(*like.dims).values.ravel().tolist()
        found = [
            json.loads(own.replace("None", "null")) if isinstance(own, str) else own
            for own in labels
        ]
    if is_needed and None in found:
        raise InputError("This run had no target of its own. Pass one.")
    return found


@for_each_run
def best_so_far(results: xr.Dataset, evaluations: int | None = None) -> xr.DataArray:
    """The best feasible value in each trial's first `evaluations`, or NaN if it had none.

    With None, it is given for every generation. A trial that stopped at its target, stagnated or
    converged keeps its last value. One that was given too small a budget is an error.

    Returns:
        A DataArray with the swept dimensions and `trial`, and `generation` if `evaluations`
        is None.
    """
    if evaluations is None:
        return observed(results, "best_so_far")
    budget = checks.whole("evaluations", evaluations, 1, 2**63)
    is_minimised(results)
    spent, reasons = observed(results, "evaluations"), observed(results, "stop_reason")
    size = spent // observed(results, "generations_run")
    if "active" in results:  # Only its largest is known.
        size = 0 * size + json.loads(results.settings)["algorithm"]["population_size"]
    # A run stops before a generation that would exceed max_evaluations.
    short = (spent + (size - 1) * (reasons == "max_evaluations") < budget) & ~reasons.isin(
        OWN_STOPS
    )
    if short.any():
        raise InputError(
            f"A trial made only {int(spent.where(short).min()):,} evaluations, not {budget:,}. "
            "Run it for longer, or use fewer."
        )
    if not has_history(results):
        return _best_without_history(results, budget, size)
    if "improvements" not in results:  # Release 1.0 knows only whole generations.
        whole = observed(results, "best_so_far")
        last = (budget // size - 1).clip(max=whole.sizes["generation"] - 1)
        return (
            whole.isel(generation=last.clip(0), drop=True)
            .where(last >= 0)
            .drop_vars("generation", errors="ignore")
        )
    like, logs = logs_of(results)

    def best(log: Log) -> float:
        within = [value for count, value in log if count is not None and count <= budget]
        if not within and log and log[0][0] is None:
            raise InputError(_UNKNOWN)
        return within[-1] if within else math.nan

    return like.copy(data=np.reshape([best(log) for log in logs], like.shape)).rename("best_so_far")


def best_within_target(results: xr.Dataset, evaluations: int) -> xr.DataArray:
    """`best_so_far`, but no better than the run's target. How far a last step overshot is luck."""
    best = best_so_far(results, evaluations)
    targets = np.array(_own_targets(results, best, is_needed=False), float).reshape(best.shape)
    is_beyond = best < targets if is_minimised(results) else best > targets
    return best.where(~is_beyond, targets) if is_beyond.any() else best


def _best_without_history(results: xr.Dataset, budget: int, size: xr.DataArray) -> xr.DataArray:
    found_by = (observed(results, "best_genome_generation") + 1) * size
    if (found_by.clip(max=observed(results, "evaluations")) > budget).any():
        raise InputError(
            f"A run with history=False does not know its best after {budget:,} evaluations. Run it "
            "with that max_evaluations, or with a history."
        )
    best = observed(results, "best_genome_fitness").rename("best_so_far")
    if "best_genome_violation" in results:
        return best.where(observed(results, "best_genome_violation") == 0)
    return best


@for_each_run
def success_rate(results: xr.Dataset, target: ArrayLike | None = None) -> xr.DataArray:
    """The share of the trials that reached the target.

    Returns:
        A DataArray with the swept dimensions, and `target` for a list of targets.
    """
    return (
        where_run(evaluations_to(results, target) < math.inf).mean("trial").rename("success_rate")
    )


@for_each_run
def expected_running_time(
    results: xr.Dataset, target: ArrayLike | None = None, *, confidence: float = 0.95
) -> xr.Dataset:
    """The evaluations that it takes to reach a target if each failed trial is followed by another.

    Returns:
        `ert`, which is all the evaluations spent up to the hits or the failures, over the number of
        hits. `low` and `high` bound it, by a seeded bootstrap over the trials. All may be inf.
        `success_rate` is there too.
    """
    tail = (1 - checks.real("confidence", confidence, 0, 1)) / 2
    ert, resampled, rate = bootstrapped_ert(results, target)
    low, high = resampled.quantile(
        [tail, 1 - tail], "resample", method="inverted_cdf", skipna=False
    ).drop_vars("quantile")
    return xr.Dataset({"ert": ert, "low": low, "high": high, "success_rate": rate})


def bootstrapped_ert(
    results: xr.Dataset, target: ArrayLike | None
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """The expected running time, that of each `resample` of the trials, and the success rate.

    All cells use the same seeds. So those that have the same trials are resampled alike.
    """
    hits = evaluations_to(results, target)
    reached, was_run = hits < math.inf, hits.notnull()
    spent = hits.where(reached, observed(results, "evaluations")).fillna(0)
    rng, resampled = np.random.default_rng(0), xr.DataArray(np.nan)
    patterns = was_run.transpose(..., "trial").values.reshape(-1, hits.sizes["trial"])
    with np.errstate(divide="ignore", invalid="ignore"):
        for pattern in filter(np.any, {own.tobytes(): own for own in patterns}.values()):
            chosen = {"trial": np.flatnonzero(pattern)}
            terms = np.stack([own.isel(chosen).transpose(..., "trial") for own in (spent, reached)])
            sums = _resampled_sums(terms, rng)
            dims = *(dim for dim in hits.dims if dim != "trial"), "resample"
            found = xr.DataArray(np.divide(*sums), dims=dims)
            has_pattern = (was_run == xr.DataArray(pattern, dims="trial")).all("trial")
            resampled = xr.where(has_pattern, found, resampled)
        count = reached.sum("trial")
        return spent.sum("trial") / count, resampled, count / was_run.sum("trial")


def runs_in(
    results: Unchecked,
) -> list[xr.Dataset]:
    """One run, or those of a list or a dict."""
    if isinstance(results, xr.Dataset):
        return [results]
    return list(results.values() if isinstance(results, Mapping) else results)


def _resampled_sums(terms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """From [..., trials], the sums over each resample of the trials: [..., resamples].

    Many trials are dealt into some equal groups at random, and those are resampled. That takes
    linear time. The sums are then scaled to the very spread that resampling trials would give.
    """
    n = terms.shape[-1]
    if n <= _MAX_RESAMPLED:
        return terms @ rng.multinomial(n, np.full(n, 1 / n), _RESAMPLES).T
    centred = (terms - terms.mean(-1, keepdims=True))[..., rng.permutation(n)]
    groups = np.add.reduceat(centred, np.arange(_MAX_RESAMPLED) * n // _MAX_RESAMPLED, -1)
    spread, of_groups = ((own**2).sum(-1, keepdims=True) for own in (centred, groups))
    scale = np.sqrt(spread / np.where(of_groups > 0, of_groups, 1))
    return np.maximum(terms.sum(-1, keepdims=True) + scale * _resampled_sums(groups, rng), 0)


def runtime_ecdf(
    results: xr.Dataset | Sequence[xr.Dataset], targets: Targets | None = None
) -> xr.DataArray:
    """The share of all pairs of a trial and a target that were reached, by evaluations.

    Args:
        results: one run, or a list with a run for each problem. Each problem weighs the same.
        targets: a list for all problems, or a list of lists with one for each. None is the
            target of each run.

    Returns:
        Shares from 0 to 1, along the dimension `evaluations`.
    """
    runs = runs_in(results)
    given: list[Any] = list(targets) if isinstance(targets, Sequence | np.ndarray) else [targets]
    each: list[Any] = given if any(np.ndim(own) for own in given) else [targets] * len(runs)
    if len(each) != len(runs):
        raise InputError(
            f"There are {len(runs)} runs and {len(each)} lists of targets. Give one for each."
        )
    hits = [
        np.sort(require_dims(evaluations_to(run, own), "trial", "target").values, None)
        for run, own in zip(runs, each, strict=True)
    ]
    steps = np.unique(np.concatenate([*hits, [1, max(int(run.evaluations.max()) for run in runs)]]))
    steps = steps[steps < math.inf]
    share = np.mean([np.searchsorted(own, steps, "right") / len(own) for own in hits], 0)
    return xr.DataArray(share, {"evaluations": steps.astype(np.int64)}, "evaluations", "share")
