"""Our own test of the hypothesis: are there genocliques in MAX 3-SAT?

The rule and the control were written before the run. Do not adjust one to change the verdict.
"""

import json
from typing import cast

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import KDTree

from jaxga import problems
from jaxga._paper.claims import Claim, Finding, interval
from jaxga.analysis._fixing import fixing_in
from jaxga.analysis._interaction import Probe
from jaxga.typing import PyTree

SUPPORTED, PARTLY, UNDECIDED = "supported", "supported in part", "undecided"
_MIN_PAIRS, _BACKGROUNDS = 10, 5


def matched_pairs(times: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two [n, 2] arrays of rows: each locus with its nearest in time, and with that one's match."""
    rows, near = np.arange(len(times)), KDTree(times).query(times, 2, p=1)[1]
    partners = np.where(near[:, 0] == rows, near[:, 1], near[:, 0])
    is_repeat = (partners[partners] == rows) & (partners < rows)
    pairs, typical, controls = np.c_[rows, partners][~is_repeat], np.median(times, 1), []
    for own, partner in pairs:
        order = np.lexsort((abs(typical - typical[partner]), abs(degrees - degrees[partner])))
        controls.append((own, next(row for row in order if row not in (own, partner))))
    return pairs, np.array(controls)


def _judged(run: xr.Dataset) -> Finding:
    settings = json.loads(run.settings)["problem"]
    problem = problems.random_ksat(
        *(settings[name] for name in ("key", "variables", "clauses", "k"))
    )
    fixing, formula = fixing_in(run), cast(PyTree, problem.content)
    if len(fixing.loci) < 2 * _MIN_PAIRS:
        return UNDECIDED, [f"The trials agree on only {len(fixing.loci)} loci."]
    clauses = np.repeat(np.arange(len(formula.sizes)), formula.sizes)
    uses = sparse.csr_array((np.ones(len(clauses)), (abs(formula.literals) - 1, clauses)))
    uses, probe = uses[fixing.loci], Probe(problem, fixing, minimise=False)

    def measured(pairs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = (uses[pairs[:, 0]] * uses[pairs[:, 1]]).sum(1) > 0
        trials = (np.full(len(pairs), trial) for trial in range(_BACKGROUNDS))
        return 100.0 * shares, np.mean([probe.of_pairs(pairs, own) for own in trials], 0)

    pairs, controls = matched_pairs(fixing.times, uses.sum(1))
    return verdict_on(measured(pairs), measured(controls), len(fixing.loci))


def verdict_on(pairs: PyTree, controls: PyTree, loci: int) -> Finding:
    """Each of the first two has, for every pair, 100 if it shares a clause, and its interaction."""
    shares, gains = (interval(own - other) for own, other in zip(pairs, controls, strict=True))
    holds = [shares.low > 0, gains.low > 0]
    return SUPPORTED if all(holds) else PARTLY if any(holds) else UNDECIDED, [
        f"The trials agree on {loci:,} loci, which make {len(pairs[0]):,} pairs.",
        f"{pairs[0].mean():.2f}% of the pairs share a clause, and {controls[0].mean():.2f}% of the "
        f"controls. The difference is {shares.show(2)} points.",
        f"A pair's alleles gain {pairs[1].mean():.4f} clauses more together than apart, and a "
        f"control's {controls[1].mean():.4f}. The difference is {gains.show(4)}.",
    ]


ON_MAXSAT = Claim(
    "Clamping's gain on MAX 3-SAT shows that genocliques fix there.",
    "Run 20 trials of Qc on one instance, and take the loci on whose allele they agree. Pair each "
    "with the one whose times of fixing are closest, trial by trial. Its control is the locus most "
    "like that partner in its number of clauses, and then in its median time. The pairs must share "
    "a clause more often than the controls. Their alleles must also gain more from each other, on "
    "the commonest genome of five trials just after both had fixed. If only one of the two holds, "
    "the hypothesis is supported in part. If neither does, that is no evidence against it: this "
    "rule has not been shown to find sets that are planted in a formula.",
    ("qc-one",),
    _judged,
)
