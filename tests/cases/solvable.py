"""Formulas and quadratic problems that are small enough to enumerate."""

import numpy as np

from jaxga import problems


def untidy_formula(seed):
    """With repeated and opposite literals, empty and free clauses, and huge weights."""
    rng = np.random.default_rng(seed)
    clauses = [
        (rng.integers(1, 11, size) * rng.choice([-1, 1], size)).tolist()
        for size in rng.integers(0, 5, 60)
    ]
    weights = [int(w) << 40 | 1 if w else 0 for w in rng.integers(0, 9, 60)]
    return problems.maxsat(
        clauses, 10, weights=weights, hard=[[1, 2], [-1, 3], [-2, -3, 4]] * (seed % 2)
    )


def quadratics():
    rng = np.random.default_rng(0)
    matrix = rng.integers(-9, 9, (10, 10))
    hub = [(0, spoke) for spoke in range(1, 10)] + [(3, 4), (4, 4), (4, 3)]
    return [
        problems.qubo(matrix),
        problems.qubo(matrix / 8, minimise=False),
        problems.maxcut(hub, weights=[2**50, *rng.integers(-9, 9, 11).tolist()]),
    ]
