"""Testing whether runs differ."""

import json
import math
import warnings
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga.analysis._fronts import INDICATORS
from jaxga.analysis._reading import at, observed, require_dims, without_absent
from jaxga.analysis._runtimes import OWN_STOPS, best_within_target

_WHOLE_POPULATIONS = ("SGA", "PBIL", "NaturalGradientEDA", "OpenES", "PGPE", "SNES")


@dataclass(frozen=True)
class Comparison:
    """How a first run differs from a second. Print it for a sentence.

    Attributes:
        difference: the first mean less the second.
        low: the lower end of the difference's confidence interval.
        high: its upper end.
        effect_size: Cohen's d: the difference over the pooled standard deviation of the trials.
        p_value: of the two-sided t-test, paired or Welch's.
        paired: whether trials were paired, because they share their instances.
        rank_p_value: of the two-sided rank test: Wilcoxon's if paired, or Mann and Whitney's.
            A trial with no feasible genome ranks last.
        sentence: what was compared, and what was found.
        superiority: the chance that a trial of the first run is better than one of the second, by
            the run's own goal. A tie counts half. This is Vargha and Delaney's A.
    """

    difference: float
    low: float
    high: float
    effect_size: float
    p_value: float
    paired: bool
    rank_p_value: float = field(default=math.nan, compare=False)
    sentence: str = field(default="", compare=False, repr=False)
    superiority: float = field(default=math.nan, compare=False)

    def __str__(self) -> str:
        return self.sentence or repr(self)


def compare(
    first: xr.Dataset,
    second: xr.Dataset,
    variable: str = "best_so_far",
    *,
    generation: int | None = None,
    confidence: float = 0.95,
    evaluations: int | None = None,
    reference: ArrayLike | None = None,
) -> Comparison:
    """Compare two runs. By default, by the best that each trial found on an equal budget.

    The tests are paired if the trials have several instances, and the two runs share those. A trial
    that reached its target counts as having just that value, since it was stopped there.

    Args:
        variable: a name in the results, "best_so_far", "hypervolume" or "igd_plus".
        generation: where to read a variable. None is the last generation of each run.
        confidence: of the interval.
        evaluations: the budget for "best_so_far". None is the largest that both runs were given.
        reference: the point for "hypervolume", or the front for "igd_plus".
    """
    checks.real("confidence", confidence, 0, 1)
    runs = first, second
    if evaluations is not None and (variable != "best_so_far" or generation is not None):
        raise InputError(
            'evaluations goes with the variable "best_so_far", and with no generation.'
        )
    if variable == "best_so_far" and generation is None and "best_genome_fitness" in first:
        if first.attrs.get("goal") != second.attrs.get("goal"):
            raise InputError("One run minimises and one maximises. Compare runs of one problem.")
        budget = common_budget(*runs) if evaluations is None else evaluations
        arrays = [best_within_target(run, budget) for run in runs]
        what = f"The best found in {budget:,} evaluations"
    elif variable in INDICATORS and variable not in first:
        arrays = [INDICATORS[variable](run, reference) for run in runs]
        what = f"The {variable} of the last front"
    else:
        arrays = [at(run, variable, generation) for run in runs]
        what = f"{variable} {'at the end' if generation is None else f'in generation {generation}'}"
    a, b = (require_dims(array, "trial") for array in arrays)
    if min(len(a), len(b)) < 2:
        raise InputError("A comparison needs at least 2 trials in each run.")
    if variable in ("best_fitness", "mean_fitness"):
        _warn_if_unfair(runs, variable, generation)
    partners = partners_in(second, first) if len(a) == len(b) else None
    paired = partners is not None and len(partners) == len(a)
    x, y = a.values, b.values[partners] if paired else b.values
    means = [float(np.mean(v)) for v in (x, y)]
    finite = [value for value in (*x.tolist(), *y.tolist()) if math.isfinite(value)]
    # Large integers keep their differences.
    x, y = (np.asarray(v.astype(object) - min(finite, default=0), float) for v in (x, y))
    with warnings.catch_warnings(action="ignore"):  # SciPy warns if one run has no spread.
        difference, low, high, effect, p = _t_test(x, y, paired, confidence)
        worst = math.inf if first.attrs.get("goal") == "minimise" else -math.inf
        x, y = (np.where(np.isnan(own), worst, own) for own in (x, y))
        rank_p = rank_p_value(x, y, paired)
    wins = superiority(y, x) if worst > 0 else superiority(x, y)
    sentence = (
        f"{what} has a mean of {means[0]:.6g} in the first run ({len(x)} trials) and "
        f"{means[1]:.6g} in the second ({len(y)} trials). The difference is {difference:.3g}, "
        f"with a {100 * confidence:g}% interval from {low:.3g} to {high:.3g}. The "
        f"{'paired' if paired else 'Welch'} t-test gives p = {p:.2g}, and the "
        f"{'Wilcoxon' if paired else 'Mann-Whitney'} rank test p = {rank_p:.2g}."
    )
    if failures := int(a.isnull().sum() + b.isnull().sum()):
        sentence += f" There is no mean, as {failures} trials found no feasible genome."
    return Comparison(difference, low, high, effect, p, paired, rank_p, sentence, wins)


def partners_in(other: xr.Dataset, run: xr.Dataset) -> np.ndarray | None:
    """For each of a run's trials, one of the other's with its instance, if they share several."""
    ours, theirs = (np.ravel(without_absent(own).get("instance", [])) for own in (run, other))
    if len(set(ours)) < 2 or sorted(ours) != sorted(theirs):
        return None
    return np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]


def _t_test(
    x: np.ndarray, y: np.ndarray, paired: bool, confidence: float
) -> tuple[float, float, float, float, float]:
    difference = float(x.mean() - y.mean())
    pooled = math.sqrt((x.var() * len(x) + y.var() * len(y)) / (len(x) + len(y) - 2))
    limit = math.copysign(math.inf, difference) if difference else 0.0
    effect = difference / pooled if pooled else limit
    if not (np.ptp(x - y) if paired else np.ptp(x) + np.ptp(y)):
        return difference, difference, difference, effect, float(not difference)
    test = stats.ttest_rel(x, y) if paired else stats.ttest_ind(x, y, equal_var=False)
    low, high = map(float, test.confidence_interval(confidence))
    return difference, low, high, effect, float(test.pvalue)


def superiority(x: np.ndarray, y: np.ndarray) -> float:
    """The chance that one of x is above one of y. A tie counts half."""
    ranks = stats.rankdata(np.r_[x, y])[: len(x)]
    return float((ranks.mean() - (len(x) + 1) / 2) / len(y))


def rank_p_value(x: np.ndarray, y: np.ndarray, paired: bool) -> float:
    """Of Wilcoxon's test if they are paired, and otherwise of Mann and Whitney's."""
    if not paired:
        return 1.0 if len({*x, *y}) == 1 else float(stats.mannwhitneyu(x, y).pvalue)
    differences = x[x != y] - y[x != y]
    signed = np.sign(differences) * stats.rankdata(abs(differences))
    return float(stats.wilcoxon(signed).pvalue) if len(signed) else 1.0


def common_budget(*runs: xr.Dataset) -> int:
    """The most evaluations that all trials were given."""
    spent = np.concatenate([observed(run, "evaluations").values.ravel() for run in runs])
    by_choice = np.concatenate(
        [observed(run, "stop_reason").isin(OWN_STOPS).values.ravel() for run in runs]
    )
    spent, by_choice = spent[~np.isnan(spent)], by_choice[~np.isnan(spent)]
    return int(spent.max() if by_choice.all() else spent[~by_choice].min())


def _warn_if_unfair(
    runs: tuple[xr.Dataset, xr.Dataset], variable: str, generation: int | None
) -> None:
    if not all("evaluations" in run and "settings" in run.attrs for run in runs):
        return
    budgets = [
        int(
            run.evaluations.max()
            if generation is None
            else (run.evaluations // run.generations_run).max() * (generation + 1)
        )
        for run in runs
    ]
    kinds = {json.loads(run.settings)["algorithm"]["kind"] for run in runs} - set(
        _WHOLE_POPULATIONS
    )
    reasons = []
    if budgets[0] != budgets[1]:
        reasons.append(f"the runs made {budgets[0]:,} and {budgets[1]:,} evaluations")
    if kinds:
        names = " and ".join(sorted(kinds))
        reasons.append(f"{variable} describes only the latest children of {names}")
    if reasons:
        warnings.warn(
            f"This comparison may mislead: {', and '.join(reasons)}. "
            "compare(a, b) compares the best so far on an equal budget.",
            stacklevel=3,
        )
