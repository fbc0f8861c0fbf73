"""The study in one picture."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxga import analysis
from jaxga._paper.claims import interval
from jaxga._paper.figures import grid
from jaxga._paper.hypothesis.evidence import Evidence
from jaxga._paper.hypothesis.measures import CONFIDENCE

CAPTION = (
    "The null passes on only the count of each allele. A forced locus decides another if it "
    "changes the chance that an allele fixes there by a half. Error bars are 99% intervals."
)
_BLUE, _RED, _GREEN, _PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
_SIZES = {"0": 0, "1": 1, "2": 2, "3 to 7": 3, "8 or more": 8}


def draw(evidence: Evidence) -> Figure:
    """Four panels: what is reached, how far a fixation acts, its cascades, and clamping."""
    titles = (
        "Does the GA reach more than the null?",
        "How far does a forced locus act?",
        "How many loci does it decide?",
        "Is clamping more than less mutation?",
    )
    figure, (reach, distance, sizes, arms) = grid(*titles, rows=2, height=3.3)
    analysis.plot_curves(evidence.curves, "best_fitness", ax=reach)
    reach.set_ylabel("satisfied clauses")
    _distances(distance, evidence)
    _sizes(sizes, evidence)
    for (name, arm), colour in zip(
        evidence.arms.items(), (_BLUE, _RED, _GREEN, _PINK), strict=True
    ):
        means = [own.mean() for own in arm.by_rate.values()]
        arms.plot(list(arm.by_rate), means, "o-", color=colour, label=name, markersize=3)
    arms.set(xscale="log", xlabel="mutation rate", ylabel="satisfied clauses at the end")
    for panel in (reach, distance, sizes, arms):
        panel.spines[["top", "right"]].set_visible(False)
        panel.legend(frameon=False, fontsize="small")
    return figure


def _distances(panel: Axes, evidence: Evidence) -> None:
    for shift, model, colour in ((-0.2, "GA", _BLUE), (0.2, "null", _RED)):
        by_step = evidence.cascades[model, 0].distances.mean(1).T
        means, lows, _ = np.transpose([interval(own, CONFIDENCE) for own in by_step])
        places = np.arange(1, len(means) + 1)
        panel.bar(places + shift, means, 0.38, yerr=means - lows, color=colour, label=model)
    panel.set(xticks=places, xlabel="distance, in clauses", ylabel="loci's worth of changed fate")


def _sizes(panel: Axes, evidence: Evidence) -> None:
    heaviest = max(weight for _, weight in evidence.cascades)
    cases = {
        "GA": (evidence.cascades["GA", 0], _BLUE),
        "null": (evidence.cascades["null", 0], _RED),
        f"GA, sets of weight {heaviest}": (evidence.cascades["GA", heaviest], _GREEN),
        "GA on a staircase": (evidence.staircase_cascades["GA"], _PINK),
    }
    for turn, (name, (own, colour)) in enumerate(cases.items()):
        shares = np.histogram(own.decided, [*_SIZES.values(), np.inf])[0] / own.decided.size
        panel.bar(np.arange(len(shares)) + 0.2 * turn - 0.3, shares, 0.19, color=colour, label=name)
    panel.set_xticks(range(len(_SIZES)), _SIZES)
    panel.set(xlabel="loci decided", ylabel="share of the forced loci")
