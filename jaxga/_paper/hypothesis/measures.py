"""From the fates of loci to what the rules judge. A fate is 1, -1 or 0: see `models.fates`."""

import numpy as np
from scipy import sparse, stats

from jaxga._paper.claims import Interval

CONFIDENCE = 0.99

DECIDES = 0.5
"""A forced locus decides another if it changes the chance that an allele fixes by this much."""


def agreement(first: np.ndarray, second: np.ndarray) -> Interval:
    """How alike two models' mean fates are, from [trials, formulas, loci] of each. 1 is the same.

    It is the correlation that endless trials would show: only products of different trials enter,
    and their noise is independent. The interval is a jackknife's, over the trials of each formula.
    """
    trials, formulas, _ = first.shape
    pairs = (first, second), (first, first), (second, second)
    products = np.array([np.einsum("tfl,ufl->ftu", a, b, dtype=float) for a, b in pairs])
    products *= 1 - np.eye(trials)

    def correlation(sums: np.ndarray) -> np.ndarray:
        return sums[0] / np.sqrt(sums[1] * sums[2])

    # Leaving a trial out takes its row and column away. The rest of its formula is scaled up.
    each, own = products.sum((2, 3))[..., None], products.sum(2) + products.sum(3)
    whole = each.sum(1, keepdims=True)
    left_out = correlation(whole - each + (each - own) * trials / (trials - 2))
    error = np.sqrt((trials - 1) * left_out.var(1).sum())
    found, half = correlation(whole).item(), error * quantile(formulas * (trials - 1))
    return Interval(found, found - half, found + half)


def quantile(freedom: int) -> float:
    """The standard errors in half of an interval."""
    return float(stats.t.isf((1 - CONFIDENCE) / 2, freedom))


def smallest_seen(found: Interval) -> float:
    """The effect that a test with this interval would find four times in five."""
    half = (found.high - found.low) / 2
    return half * (1 + stats.norm.ppf(0.8) / stats.norm.isf((1 - CONFIDENCE) / 2))


def responses(fates: np.ndarray, forced: np.ndarray) -> np.ndarray:
    """[2, forced, loci]: by how much forcing 1 in place of 0 raises the chance that 1 or 0 fixes.

    The forced alleles are independent. So each pair of replays is an experiment on every one.

    Args:
        fates: [2, pairs, loci], the two sides of each pair.
    """
    alleles, found = fates[0][:, forced].astype(np.float32), []
    for fate in (1, -1):
        changes = (fates[0] == fate).astype(np.float32) - (fates[1] == fate)
        changes[:, forced] = 0
        found.append(alleles.T @ changes / len(changes))
    return np.array(found)


def decided(found: np.ndarray) -> np.ndarray:
    """bool[forced, loci], from `responses`."""
    return abs(found).max(0) >= DECIDES


def by_distance(
    found: np.ndarray, clauses: np.ndarray, ones: np.ndarray, forced: np.ndarray, steps: int = 3
) -> np.ndarray:
    """[forced, steps]: how many loci change their fate, at each distance along the clauses.

    A locus that goes from surely 0 to surely 1 counts as one. Each is counted in the direction in
    which the clauses push it, at the frequencies `ones`. Noise then cancels, and does not add up.
    """
    pushes, linked = _couplings(clauses, ones)
    variances = ones * (1 - ones)
    variances[forced] = 0
    changes, totals = (found[0] - found[1]) / 2, []
    push = 1.0 * (np.arange(len(ones)) == forced[:, None])
    reached = push > 0
    for step in range(steps):
        push = (push * variances if step else push) @ pushes
        is_new = (reached @ linked > 0) & ~reached
        totals.append((np.sign(push) * changes * is_new).sum(1))
        reached |= is_new
    return np.transpose(totals)


def _couplings(clauses: np.ndarray, ones: np.ndarray) -> tuple[sparse.sparray, sparse.sparray]:
    """[loci, loci]: how one's frequency changes what the other's 1 gains, and who is linked."""
    loci, signs = abs(clauses) - 1, np.sign(clauses)
    false = np.where(signs > 0, 1 - ones[loci], ones[loci])
    first, second, third = [0, 0, 1, 1, 2, 2], [1, 2, 0, 2, 0, 1], [2, 1, 2, 0, 1, 0]
    values = (-signs[:, first] * signs[:, second] * false[:, third]).ravel()
    places, shape = (loci[:, first].ravel(), loci[:, second].ravel()), (len(ones), len(ones))
    return sparse.csr_array((values, places), shape), sparse.csr_array(
        (0 * values + 1, places), shape
    )
