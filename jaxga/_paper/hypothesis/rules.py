"""The study's questions, each with a rule that turns the evidence into a verdict.

The rules were committed before the runs, after a small pilot on another formula. Do not adjust one
to change its verdict. Intervals are at 99%.
"""

import numpy as np
from numpy.typing import ArrayLike

from jaxga._paper.claims import Claim, Finding, Interval, interval
from jaxga._paper.hypothesis.evidence import Cascades, Evidence, Whole
from jaxga._paper.hypothesis.measures import CONFIDENCE, smallest_seen
from jaxga._paper.hypothesis.study import ARMS, PAPERS_RATE

MORE, LESS, UNSEEN = "more", "less", "no difference is seen"
SAME, OTHER = "the same alleles", "other alleles"
CHAIN, SELDOM = "yes, in a chain", "seldom"
CANNOT_TELL = "the data cannot tell"

ALIKE = 0.95
"""Two models fix the same alleles if their agreement is above this."""


def _mean(values: ArrayLike) -> Interval:
    return interval(values, CONFIDENCE)


def _sign(lead: Interval) -> str:
    return MORE if lead.low > 0 else LESS if lead.high < 0 else UNSEEN


def _lead(first: np.ndarray, second: np.ndarray, digits: int) -> str:
    """A paired difference. If none is seen, it says what would have been."""
    lead = _mean(first - second)
    unseen = f", where {smallest_seen(lead):,.{digits}f} would have been seen"
    return lead.show(digits) + unseen * (_sign(lead) == UNSEEN)


def _from_weight(found: dict[int, bool]) -> str:
    """The least weight from which on a test always finds the planted sets."""
    sure = [weight for weight in found if all(found[own] for own in found if own >= weight)]
    return f"from the weight {min(sure)} on" if sure else "at none of the weights"


def judge_reach(evidence: Evidence) -> Finding:
    """Does the GA reach more than the null?"""

    def line(name: str, runs: Whole, digits: int, has_sets: bool = True) -> str:
        (ours, theirs), (first, second) = runs.sets, runs.reached
        sets = f" It fixes {ours.mean():.1f} sets, and leads by {_lead(ours, theirs, 1)}."
        return f"{name}: the GA leads by {_lead(first, second, digits)}." + sets * has_sets

    plain = evidence.formulas[0]
    lines = [line(f"Weight {w}", own, 0, bool(w)) for w, own in evidence.formulas.items()]
    lines += [line(name, own, 2) for name, own in evidence.staircases.items()]
    return _sign(_mean(plain.reached[0] - plain.reached[1])), lines


def judge_alleles(evidence: Evidence) -> Finding:
    """Does the GA fix anything that the null does not?"""
    alike = {w: (own.agreement, own.blind) for w, own in evidence.formulas.items()}
    (plain, _), found, lines = alike.pop(0), {}, []
    assert plain is not None
    for weight, (seeing, blind) in alike.items():
        assert seeing is not None and blind is not None
        found[weight] = blind.high < plain.low
        lines += [f"Weight {weight}: {seeing.show(3)}, and with a blind null {blind.show(3)}."]
    verdict = SAME if plain.low > ALIKE and any(found.values()) else CANNOT_TELL
    return OTHER if plain.high < ALIKE else verdict, [
        f"The agreement is {plain.show(3)}.",
        *lines,
        f"Sets that only the GA felt would be found {_from_weight(found)}.",
    ]


def judge_cascades(evidence: Evidence) -> Finding:
    """Does one fixation make the next possible?"""

    def line(name: str, own: Cascades) -> str:
        counts = (_mean(counts.mean(1)).show(2) for counts in own[:3])
        return (
            "{}: a forced locus decides {} others. After half the time it is {}, and with half the "
            "threshold {}.".format(name, *counts)
            + f" {(own.decided == 0).mean():.0%} decide none, and the most is {own.decided.max()}."
        )

    plain, stairs = evidence.cascades["GA", 0], evidence.staircase_cascades["GA"]
    lines, found = [line("The formulas", plain), line("f1", stairs)], {}
    for (_, weight), own in evidence.cascades.items():
        if weight:
            same = plain.decided[: len(own.decided)]
            found[weight] = _mean(own.decided - same).low > 0
            lines += [
                f"Weight {weight}: it decides {own.decided.mean():.2f}, which is more by "
                f"{_lead(own.decided, same, 2)}, and {own.partners.mean():.0%} of its partners."
            ]
    lines += [f"Planted sets are found {_from_weight(found)}."]
    decided = _mean(plain.decided.mean(1))
    has_power = _mean(stairs.decided).low > 1 and any(found.values())
    return (
        CHAIN if decided.low > 1 else SELDOM if decided.high < 1 and has_power else CANNOT_TELL,
        lines,
    )


def judge_responses(evidence: Evidence) -> Finding:
    """Does a fixation change more in the GA than in the null?"""
    ours, theirs = (evidence.cascades[model, 0] for model in ("GA", "null"))
    first, second = ours.distances.mean(1), theirs.distances.mean(1)
    lines = [
        f"At distance {step}: {_mean(a).show(2)} in the GA, and {_mean(b).show(2)} in the null."
        for step, (a, b) in enumerate(zip(first.T, second.T, strict=True), 1)
    ]
    stairs = [own.decided for own in evidence.staircase_cascades.values()]
    return _sign(_mean(first.sum(1) - second.sum(1))), [
        *lines,
        f"In all, the GA leads by {_lead(first.sum(1), second.sum(1), 2)}.",
        f"In the null, a forced locus decides {_mean(theirs.decided.mean(1)).show(2)} others, and "
        f"on f1 {_mean(stairs[1]).show(2)}.",
    ]


def judge_clamping(evidence: Evidence) -> Finding:
    """Is clamping more than less mutation?"""
    clamping, *others = (evidence.arms[arm] for arm in ARMS)
    lines = [f"Clamping is best at the rate {clamping.rate:g}, with {clamping.fresh.mean():,.0f}."]
    for name, arm in zip(ARMS[1:], others, strict=True):
        at_papers = _lead(clamping.by_rate[PAPERS_RATE], arm.by_rate[PAPERS_RATE], 0)
        lines += [
            f"{name.capitalize()}: best at {arm.rate:g}. Clamping leads by "
            f"{_lead(clamping.fresh, arm.fresh, 0)}, and at the paper's rate by {at_papers}."
        ]
    period, rate, sooner = evidence.sooner
    lines += [
        f"A check that was added after the runs: with the flag period {period} and the rate "
        f"{rate:g}, "
        f"clamping leads the best even arm by {_lead(sooner, evidence.arms['evenly'].fresh, 0)}."
    ]
    signs = {_sign(_mean(clamping.fresh - arm.fresh)) for arm in others}
    return LESS if LESS in signs else MORE if signs == {MORE} else UNSEEN, lines


QUESTIONS = (
    Claim(
        "Does the GA reach more than selection on single loci?",
        "Run Qc and the null with the same keys, on three formulas. The sign of the paired "
        "difference in their last best fitness decides. Planted sets and the staircases show "
        "whether the null can fix sets.",
        (),
        judge_reach,
    ),
    Claim(
        "Does it fix other alleles?",
        f"Correlate the loci's mean fates in the two. They fix the same alleles above {ALIKE}, and "
        "others below. The first counts only if the correlation falls when the GA alone gets "
        "planted sets.",
        (),
        judge_alleles,
    ),
    Claim(
        "Does one fixation make the next possible?",
        "Force a locus to each allele, and replay. It decides another locus if it changes the "
        "chance that an allele fixes there by a half. A chain goes on if each decides more than "
        "one. Fewer counts only if f1 shows a chain, and planted sets raise the number.",
        (),
        judge_cascades,
    ),
    Claim(
        "Does a fixation change more in the GA than in the null?",
        "Add up the changes in the fates of all loci within three clauses of a forced one. The "
        "sign of the difference, paired by background, decides.",
        (),
        judge_responses,
    ),
    Claim(
        "Is clamping more than less mutation?",
        "Give as many mutations to all loci evenly, or freeze as many loci at random, or keep a "
        "constant rate. Choose each arm's best rate, and run it afresh. Clamping is more if it "
        "beats all three, and less if one beats it.",
        (),
        judge_clamping,
    ),
)
