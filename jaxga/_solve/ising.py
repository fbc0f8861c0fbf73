"""Max-Cut and QUBO: how annealing and tabu search share the budget.

Both become an Ising model, which minimises the sum of J s_i s_j over the edges, with each s either
1 or -1. A QUBO's linear terms are edges to one more spin, which stands for a true variable.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from jaxga._common.integers import ceil_div
from jaxga._solve import annealing, tabu
from jaxga._solve.budget import Budget
from jaxga.problems._quadratic import Pairs

_SHORT_ANNEALS = (0.01, 0.05)  # These come first, so that an early signal gets a fair answer.
_TABU = (0.04, 0.1, 0.2, 0.2)
_FEW_SPINS = 256  # With more, a long anneal pays, and tabu search goes on only if it starts well.


def couplings(content: Pairs) -> sparse.csr_array:
    """The symmetric matrix J, scaled to below 1 by a power of two, which rounds nothing."""
    (first, second), n = content.pairs.T, content.length
    weights = np.array(content.weights, float) * (-1 if content.minimise == content.is_cut else 1)
    if not content.is_cut:  # x_i x_j is (1 + s_i s_n + s_j s_n + s_i s_j) / 4.
        last = np.full_like(first, n)
        first = np.r_[first, first, second]
        second = np.r_[second, last, last]
        weights = np.tile(weights, 3)
        n += 1
    apart = first != second
    half = sparse.coo_array((weights[apart], (first[apart], second[apart])), (n, n)).tocsr()
    matrix = half + half.T
    matrix.eliminate_zeros()
    matrix.data = np.ldexp(matrix.data, -np.frexp(np.abs(matrix.data).max(initial=0))[1])
    return matrix


def search(content: Pairs, seed: int, budget: Budget) -> Iterator[np.ndarray]:
    """Yield the best genome after each share. A step is a sweep, or flips of about equal work."""
    matrix, rng = couplings(content), np.random.default_rng(seed)
    if not matrix.nnz:
        return
    anneal, n = annealing.annealer(matrix, content.length, rng), matrix.shape[0]

    def annealed(share: float, best: np.ndarray) -> np.ndarray:
        return annealing.crossed(matrix, np.column_stack([anneal(budget.calls(share)), best]))

    def genome(spins: np.ndarray) -> np.ndarray:
        return spins > 0 if content.is_cut else spins[:-1] == spins[-1]

    best = np.ones(n)
    for share in _SHORT_ANNEALS:
        best = annealed(share, best)
        yield genome(best)
    if n <= tabu.MAX_SPINS and not budget.is_over():
        dense, before, degree = matrix.toarray(), best, ceil_div(matrix.nnz, n)
        tabu.improved(dense, best, rng, [0])  # So that compiling does not use up the first share.
        for share in _TABU:
            counts = (degree * count for count, *_ in budget.calls(share))
            best = tabu.improved(dense, best, rng, counts)
            if n > _FEW_SPINS and tabu.rise(dense, before, best) >= 0:
                break
            yield genome(best)
    yield genome(annealed(1, best))
