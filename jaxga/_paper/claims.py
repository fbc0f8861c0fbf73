"""The paper's claims, each with a rule that turns results into a verdict.

The rules were written before the runs. Do not adjust one to change its verdict.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import stats

from jaxga import analysis

YES, PARTLY, NO = "reproduced", "reproduced in part", "not reproduced"

Finding = tuple[str, list[str]]
"""A verdict, and what was measured."""


class Interval(NamedTuple):
    """A mean and its confidence interval."""

    mean: float
    low: float
    high: float

    def show(self, digits: int = 2, unit: str = "") -> str:
        """As text."""
        mean, low, high = (f"{value:,.{digits}f}{unit}" for value in self)
        return f"{mean} ({low} to {high})"


def interval(values: ArrayLike, confidence: float = 0.95) -> Interval:
    """The mean over trials, with its t interval."""
    values = np.asarray(values, float).ravel()
    error = values.std(ddof=1) / math.sqrt(len(values))
    half = stats.t.isf((1 - confidence) / 2, len(values) - 1) * error
    return Interval(values.mean(), values.mean() - half, values.mean() + half)


def gap(first: xr.Dataset, second: xr.Dataset, variable: str, confidence: float = 0.95) -> Interval:
    """How far the first run is ahead of the second."""
    found = analysis.compare(first, second, variable, confidence=confidence)
    return Interval(found.difference, found.low, found.high)


@dataclass(frozen=True)
class Claim:
    """What the paper says, our rule, and the experiments whose results the rule reads."""

    says: str
    rule: str
    needs: tuple[str, ...]
    judge: Callable[..., Finding]


def _tally(*parts: object) -> str:
    return YES if all(parts) else PARTLY if any(parts) else NO


def _ascending(u: xr.Dataset) -> Finding:
    stages = analysis.fixation_generation(u, "stage_frequency", threshold=0.8)
    fixed = stages.isel(staircase=0, stage=slice(7)).transpose("stage", "trial").values
    if np.isnan(fixed).any():
        in_order, order = False, "Some of the first seven stages never fixed."
    else:
        least = min(map(interval, np.diff(fixed, axis=0)), key=lambda wait: wait.low)
        means = ", ".join(f"{mean:.0f}" for mean in fixed.mean(1))
        in_order = least.low > 0
        order = f"Stages 1 to 7 fix in generations {means}. "
        order += f"The wait between two stages that comes closest to 0 is {least.show(0)}."
    mean, fifth = u.mean_fitness.transpose("generation", "trial").values, u.sizes["generation"] // 5
    early, late = mean[fifth] - mean[0], mean[-1] - mean[-1 - fifth]
    gains = interval(early).show(), interval(late).show()
    pace = "Fitness gains {} in the first fifth, and {} in the last.".format(*gains)
    return _tally(in_order, interval(early - late).low > 0), [order, pace]


def _span(basic: xr.Dataset, scattered: xr.Dataset) -> Finding:
    gaps = {
        span: gap(scattered.sel({"problem.span": span}), basic, "mean_fitness", confidence=0.9)
        for span in scattered["problem.span"].values.tolist()
    }
    lines = [
        f"With a span of {span:,}, fitness differs from the basic function's by {found.show()}."
        for span, found in gaps.items()
    ]
    return _tally(*(found.low > -0.3 and found.high < 0.3 for found in gaps.values())), lines


def _summit(uc: xr.Dataset) -> Finding:
    top = uc.step_frequency.isel(recorded_generation=-1, staircase=0, step=-1).values
    verdict = YES if (top >= 0.9).all() else PARTLY if (top >= 0.9).mean() >= 0.5 else NO
    return verdict, [
        f"{(top >= 0.9).sum()} of {len(top)} trials hold the top step.",
        f"Its frequency at the end is {interval(top).show(3)}.",
    ]


def _clamping(q: xr.Dataset, qc: xr.Dataset) -> Finding:
    gain, clamped = gap(qc, q, "best_fitness"), interval(qc.clamped_loci.isel(generation=-1))
    lead = (qc.best_fitness - q.best_fitness).transpose("generation", "trial").values
    growth = interval(lead[-1] - lead[-1 - len(lead) // 8])
    # The paper's figure is a mean of 10 trials, which we take to vary as ours do.
    margin = (gain.high - gain.mean) * math.sqrt(1 + q.sizes["trial"] / 10)
    in_full = gain.mean + margin >= 1148.5 and clamped.low > 2500 and growth.low > 0
    return (NO if gain.low <= 0 else YES if in_full else PARTLY), [
        f"Qc leads by {gain.show(1)} clauses.",
        f"With the error of the paper's own ten trials, the margin is {margin:.1f}.",
        f"{clamped.show(0)} loci are clamped.",
        f"The lead grows by {growth.show(0)} over the last eighth.",
    ]


def _hitchhiking(u: xr.Dataset, m: xr.Dataset) -> Finding:
    shares = []
    for run in (u, m):
        early = run.sel(recorded_generation=slice(100))
        # Stage 41 affects the fitness only of genomes that have climbed step 40.
        if early.step_frequency.sel(step=40).any():
            return NO, ["Selection had reached the measured loci, so they show nothing."]
        ones = early.one_frequency.isel(recorded_generation=-1, locus=slice(-40, None))
        shares.append(100 * (abs(ones - 0.5) > 0.4).mean("locus").rename("share").to_dataset())
    under_u, under_m = (interval(share["share"]) for share in shares)
    more = gap(shares[1], shares[0], "share").low > 0
    verdict = YES if under_m.low > 50 and under_u.high < 10 else PARTLY if more else NO
    return verdict, [f"Fixed under M: {under_m.show(1, '%')}.", f"Under U: {under_u.show(1, '%')}."]


def _crossover(u1: xr.Dataset, m1: xr.Dataset, u2: xr.Dataset, m2: xr.Dataset) -> Finding:
    single, multiple = gap(m1, u1, "mean_fitness"), gap(u2, m2, "mean_fitness")
    lines = [f"M leads on f1 by {single.show()}.", f"U leads on f2 by {multiple.show()}."]
    return _tally(single.low > 0, multiple.low > 0), lines


CLAIMS = (
    Claim(
        "U's first seven steps fix in ascending order, and its progress slows.",
        "Each step includes the one before, so their order proves nothing. We time the stages "
        "instead. A stage has fixed when its frequency first reaches 0.8. Each wait between "
        "stages must be above 0, and the first fifth of the run must gain more than the last. If "
        "only one of the two holds, the claim is reproduced in part.",
        ("u-f1",),
        _ascending,
    ),
    Claim(
        "The results do not depend on span, L or V.",
        "Equivalence by two one-sided tests at 5%: the 90% interval of the difference in final "
        "mean fitness must lie within 0.3, one step, of 0 at every span. "
        "If that holds at only some spans, the claim is reproduced in part.",
        ("span-basic", "span"),
        _span,
    ),
    Claim(
        "Uc climbs all 50 steps of f1.",
        "The top step must end with a frequency of 0.9 or more in every trial. If it does in at "
        "least half of them, the claim is reproduced in part.",
        ("uc-f1",),
        _summit,
    ),
    Claim(
        "Qc beats Q by 1,148.5 clauses with over 2,500 loci clamped, and the gap is still growing.",
        "Qc's lead, paired by instance, must reach 1,148.5 within the errors of both. The "
        "clamped loci must be above 2,500, and the lead's growth late in the run above 0. If Qc "
        "leads but one of these fails, the claim is reproduced in part.",
        ("q", "qc"),
        _clamping,
    ),
    Claim(
        "M hitchhikes and U hardly does.",
        "Take the last 40 loci of f1 in generation 100, when no genome has climbed near them. "
        "The share within 0.1 of fixation must be above 50% under M and below 10% under U. If "
        "the share is only higher under M than under U, the claim is reproduced in part.",
        ("u-f1", "m-f1"),
        _hitchhiking,
    ),
    Claim(
        "M beats U on f1, and U beats M on f2.",
        "Each lead in final mean fitness must be above 0. If only one of the two holds, the "
        "claim is reproduced in part.",
        ("u-f1", "m-f1", "u-f2", "m-f2"),
        _crossover,
    ),
)
