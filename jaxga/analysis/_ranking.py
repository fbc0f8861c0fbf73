"""Many algorithms on many problems: their ranks, a diagram and a table."""

import itertools
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from scipy import stats

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga.analysis._comparison import common_budget, partners_in, rank_p_value, superiority
from jaxga.analysis._reading import is_minimised, require_dims
from jaxga.analysis._runtimes import best_within_target
from jaxga.analysis._statistics import Table
from jaxga.analysis._style import axes, caption, literal

Runs: TypeAlias = Mapping[str, Mapping[str, xr.Dataset]]


@dataclass(frozen=True)
class Ranking:
    """Many algorithms on many problems.

    Attributes:
        medians: the median best-so-far value, with a row for each problem.
        ranks: each algorithm's mean rank over the problems, best first. 1 is the best possible.
        p_value: of Friedman's test that all rank alike. With two algorithms, of the sign test.
        pairs: p-values for each pair, from sign tests over the problems with Holm's correction.
        effects: the chance that a trial of the row's algorithm beats one of the column's, on a
            random problem. A tie counts half. This is Vargha and Delaney's A.
    """

    medians: pd.DataFrame
    ranks: pd.Series
    p_value: float
    pairs: pd.DataFrame
    effects: pd.DataFrame = field(default_factory=pd.DataFrame)

    def __str__(self) -> str:
        table = pd.concat([self.ranks.rename("mean rank"), self.pairs], axis=1).to_string(
            float_format="{:.3g}".format, na_rep=""
        )
        return (
            f"{table}\nThe named columns are Holm-corrected p-values for each pair.\n"
            f"Over {len(self.medians)} problems, the test that all rank alike "
            f"gives p = {self.p_value:.2g}."
        )


def _losses(runs: Runs, evaluations: int | None) -> Iterator[tuple[str, int, list[np.ndarray]]]:
    """For each problem, the sign that makes its values losses, and each algorithm's losses."""
    for problem in next(iter(runs.values())):
        own = [each[problem] for each in runs.values()]
        budget, sign = evaluations or common_budget(*own), 1 if is_minimised(own[0]) else -1
        if any(is_minimised(run) != is_minimised(own[0]) for run in own):
            raise InputError(f"On {problem!r}, some runs minimise and some maximise.")
        found = (
            require_dims(best_within_target(run, budget), "trial").astype(float) for run in own
        )
        yield problem, sign, [(sign * values).fillna(math.inf).values for values in found]


def _check(runs: Runs, least: int) -> None:
    each = list(runs.values()) if isinstance(runs, Mapping) else []
    are_dicts = all(isinstance(own, Mapping) and not isinstance(own, xr.Dataset) for own in each)
    if (
        not are_dicts
        or len(each) < least
        or any(len(own) < least or set(own) != set(each[0]) for own in each)
    ):
        raise InputError(
            "Pass runs[algorithm][problem] for two or more algorithms, each on the same two or "
            "more problems."
        )


def _holm(p_values: list[float]) -> np.ndarray:
    order, corrected = np.argsort(p_values), np.zeros(len(p_values))
    corrected[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return corrected.clip(max=1)


def rank_algorithms(runs: Runs, *, evaluations: int | None = None) -> Ranking:
    """Rank algorithms by the median of their best-so-far values at an equal budget.

    Only wins and losses count, so the problems' scales do not matter. A trial that reached its
    target counts as having just that value, since it was stopped there.

    Args:
        runs: `runs[algorithm][problem]` is a run. Every algorithm needs every problem.
        evaluations: the budget. None is, for each problem, the largest that all were given.
    """
    _check(runs, 2)
    names, (problems, signs, losses) = list(runs), zip(*_losses(runs, evaluations), strict=True)
    medians = np.array([[np.median(own) for own in row] for row in losses])
    standings = stats.rankdata(medians, axis=1)
    ranks = pd.Series(standings.mean(0), names).sort_values(kind="stable")

    def sign_test(a: int, b: int) -> float:
        wins, ties = (
            (standings[:, a] < standings[:, b]).sum(),
            (standings[:, a] == standings[:, b]).sum(),
        )
        return stats.binomtest(wins, len(problems) - ties).pvalue if ties < len(problems) else 1.0

    pairs, effects = np.full((2, len(names), len(names)), np.nan)
    couples = list(itertools.combinations(range(len(names)), 2))
    p_values = [sign_test(a, b) for a, b in couples]
    for (a, b), p in zip(couples, _holm(p_values), strict=True):
        pairs[a, b] = pairs[b, a] = p
        effects[b, a] = np.mean([superiority(row[a], row[b]) for row in losses])
        effects[a, b] = 1 - effects[b, a]
    is_simple = len(names) == 2 or not np.ptp(standings, axis=1).any()
    overall = min(p_values) if is_simple else float(stats.friedmanchisquare(*standings.T).pvalue)
    by_rank = (Table(own, names, names).loc[ranks.index, ranks.index] for own in (pairs, effects))
    values = Table(np.array(signs)[:, None] * medians, list(problems), names)
    return Ranking(values, ranks, overall, *by_rank)


def table(runs: Runs, *, evaluations: int | None = None, alpha: float = 0.05) -> pd.DataFrame:
    """A paper's table: the median best-so-far value and its interquartile range, as text.

    It has a row for each problem, and a column for each algorithm. A star marks the best median of
    a row, and each that a rank test with Holm's correction cannot tell from it at the level
    `alpha`. From eight trials on, the tests are paired as in `compare`. With fewer, a paired test
    could hardly reach that level. The table's `to_latex` escapes the names. The other
    arguments are those of `rank_algorithms`.
    """
    _check(runs, 1)
    checks.real("alpha", alpha, 0, 1)
    rows = {}
    for problem, sign, losses in _losses(runs, evaluations):
        best, *others = np.argsort(list(map(np.median, losses)), kind="stable")
        own, p_values = [each[problem] for each in runs.values()], []
        has_many = len(losses[best]) >= 8
        with warnings.catch_warnings(action="ignore"):  # Infinite values have no range.
            for other in others:
                partners = partners_in(own[other], own[best]) if has_many else None
                theirs = losses[other] if partners is None else losses[other][partners]
                p_values.append(rank_p_value(losses[best], theirs, paired=partners is not None))
            starred = {best, *itertools.compress(others, _holm(p_values) > alpha)}
            rows[problem] = [
                f"{sign * np.median(each) + 0:.4g} ({stats.iqr(each):.2g})" + "*" * (k in starred)
                for k, each in enumerate(losses)
            ]
    return Table(list(rows.values()), list(rows), list(runs))


def plot_critical_difference(
    runs: Runs | Ranking,
    *,
    evaluations: int | None = None,
    alpha: float = 0.05,
    ax: Axes | None = None,
) -> Axes:
    """The algorithms along their mean ranks. A bar joins those that the tests cannot tell apart.

    The tests are those of `rank_algorithms`, whose result may be passed too. Unlike Nemenyi's, the
    test of a pair does not depend on which other algorithms took part, but for Holm's correction.
    """
    ranking = runs if isinstance(runs, Ranking) else rank_algorithms(runs, evaluations=evaluations)
    ranks, k, ax = ranking.ranks, len(ranking.ranks), axes(ax)
    groups = _groups(~(ranking.pairs.to_numpy() <= checks.real("alpha", alpha, 0, 1)))
    for row, (first, last) in enumerate(groups, 1):
        ends = ranks.iloc[first] - 0.03, ranks.iloc[last] + 0.03
        ax.plot(
            ends, [-0.4 * row] * 2, color="black", linewidth=4, solid_capstyle="butt", gid="bar"
        )
    for place, (name, rank) in enumerate(ranks.items()):
        is_left = 2 * place < k
        edge, y = 0.9 if is_left else k + 0.1, -0.4 * len(groups) - 1 - min(place, k - 1 - place)
        ax.plot([rank, rank, edge], [0, y, y], color="0.3", linewidth=1)
        side = "right" if is_left else "left"
        ax.text(edge, y, literal(f" {name} ({rank:.2f}) "), ha=side, va="center")
    ax.set(xlim=(0.9, k + 0.1), ylim=(-0.4 * len(groups) - k / 2 - 1, 0), yticks=[])
    ax.set_xticks(range(1, k + 1))
    ax.xaxis.tick_top()
    ax.set_title(f"mean rank on {len(ranking.medians)} problems", fontsize="medium")
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    caption(
        ax, f"Bars: no difference at the level {alpha:g}, by sign tests with Holm's correction."
    )
    return ax


def _groups(are_alike: np.ndarray) -> list[tuple[int, int]]:
    """The first and last place of each longest stretch in which all pairs are alike."""
    found: list[tuple[int, int]] = []
    for first in range(len(are_alike)):
        ends = range(first, len(are_alike))
        last = max(end for end in ends if are_alike[first : end + 1, first : end + 1].all())
        if last > max([first, *(end for _, end in found)]):
            found.append((first, last))
    return found
