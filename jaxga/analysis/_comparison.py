"""Testing whether runs differ."""

import itertools
import json
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga.analysis._fronts import INDICATORS
from jaxga.analysis._reading import at, is_minimised, observed, require_dims, without_absent
from jaxga.analysis._runtimes import OWN_STOPS, best_so_far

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
    """

    difference: float
    low: float
    high: float
    effect_size: float
    p_value: float
    paired: bool
    rank_p_value: float = field(default=math.nan, compare=False)
    sentence: str = field(default="", compare=False, repr=False)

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

    The tests are paired if each trial has its own instance and the two runs share those.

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
        budget = _common_budget(*runs) if evaluations is None else evaluations
        arrays = [best_so_far(run, budget) for run in runs]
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
    ours, theirs = (np.ravel(without_absent(run).get("instance", [])).tolist() for run in runs)
    paired = len(set(ours)) == len(a) == len(b) and set(ours) == set(theirs)
    x, y = a.values, b.values[[theirs.index(i) for i in ours]] if paired else b.values
    means = [float(np.mean(v)) for v in (x, y)]
    finite = [value for value in (*x.tolist(), *y.tolist()) if math.isfinite(value)]
    # Large integers keep their differences.
    x, y = (np.asarray(v.astype(object) - min(finite, default=0), float) for v in (x, y))
    with warnings.catch_warnings(action="ignore"):  # SciPy warns if one run has no spread.
        difference, low, high, effect, p = _t_test(x, y, paired, confidence)
        worst = math.inf if first.attrs.get("goal") == "minimise" else -math.inf
        rank_p = _rank_test(
            np.where(np.isnan(x), worst, x), np.where(np.isnan(y), worst, y), paired
        )
    sentence = (
        f"{what} has a mean of {means[0]:.6g} in the first run ({len(x)} trials) and "
        f"{means[1]:.6g} in the second ({len(y)} trials). The difference is {difference:.3g}, "
        f"with a {100 * confidence:g}% interval from {low:.3g} to {high:.3g}. The "
        f"{'paired' if paired else 'Welch'} t-test gives p = {p:.2g}, and the "
        f"{'Wilcoxon' if paired else 'Mann-Whitney'} rank test p = {rank_p:.2g}."
    )
    return Comparison(difference, low, high, effect, p, paired, rank_p, sentence)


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


def _rank_test(x: np.ndarray, y: np.ndarray, paired: bool) -> float:
    if not paired:
        return 1.0 if len({*x, *y}) == 1 else float(stats.mannwhitneyu(x, y).pvalue)
    differences = x[x != y] - y[x != y]
    signed = np.sign(differences) * stats.rankdata(abs(differences))
    return float(stats.wilcoxon(signed).pvalue) if len(signed) else 1.0


def _common_budget(*runs: xr.Dataset) -> int:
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


@dataclass(frozen=True)
class Ranking:
    """Many algorithms on many problems.

    Attributes:
        medians: the median best-so-far value, with a row for each problem.
        ranks: each algorithm's mean rank over the problems, best first. 1 is the best possible.
        p_value: of Friedman's test that all rank alike. With two algorithms, of the sign test.
        pairs: p-values for each pair, from sign tests over the problems with Holm's correction.
    """

    medians: pd.DataFrame
    ranks: pd.Series
    p_value: float
    pairs: pd.DataFrame

    def __str__(self) -> str:
        table = pd.concat([self.ranks.rename("mean rank"), self.pairs], axis=1).to_string(
            float_format="{:.3g}".format, na_rep=""
        )
        return (
            f"{table}\nThe named columns are Holm-corrected p-values for each pair.\n"
            f"Over {len(self.medians)} problems, the test that all rank alike "
            f"gives p = {self.p_value:.2g}."
        )


def rank_algorithms(
    runs: Mapping[str, Mapping[str, xr.Dataset]], *, evaluations: int | None = None
) -> Ranking:
    """Rank algorithms by the median of their best-so-far values at an equal budget.

    Only wins and losses count, so the problems' scales do not matter.

    Args:
        runs: `runs[algorithm][problem]` is a run. Every algorithm needs every problem.
        evaluations: the budget. None is, for each problem, the largest that all were given.
    """
    names, problems = list(runs), list(next(iter(runs.values()), ()))
    if (
        len(names) < 2
        or len(problems) < 2
        or any(set(own) != set(problems) for own in runs.values())
    ):
        raise InputError(
            "Pass runs[algorithm][problem] for two or more algorithms, each on the same two or "
            "more problems."
        )
    medians = pd.DataFrame(index=problems, columns=names, dtype=float)
    standings = pd.DataFrame(index=problems, columns=names, dtype=float)
    for problem in problems:
        own = [runs[name][problem] for name in names]
        budget, sign = evaluations or _common_budget(*own), 1 if is_minimised(own[0]) else -1
        losses = [
            float(
                (sign * require_dims(best_so_far(run, budget), "trial").astype(float))
                .fillna(math.inf)
                .median()
            )
            for run in own
        ]
        medians.loc[problem] = sign * np.array(losses)
        standings.loc[problem] = stats.rankdata(losses)
    ranks = standings.mean().sort_values(kind="stable")

    def sign_test(a: str, b: str) -> float:
        wins = int((standings[a] < standings[b]).sum())
        losses = int((standings[a] > standings[b]).sum())
        return stats.binomtest(wins, wins + losses).pvalue if wins + losses else 1.0

    tests = sorted((sign_test(a, b), a, b) for a, b in itertools.combinations(names, 2))
    pairs, corrected = pd.DataFrame(index=ranks.index, columns=ranks.index, dtype=float), 0.0
    for place, (p, a, b) in enumerate(tests):
        pairs.loc[a, b] = pairs.loc[b, a] = corrected = max(
            corrected, min(1, p * (len(tests) - place))
        )
    if len(names) == 2 or (standings.nunique(axis=1) == 1).all():
        return Ranking(medians, ranks, tests[0][0], pairs)
    return Ranking(
        medians, ranks, float(stats.friedmanchisquare(*standings.values.T).pvalue), pairs
    )
