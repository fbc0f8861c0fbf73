"""Tabu search on a small Ising model.

It always makes the best flip that is allowed, however much that loses. So it crosses the walls that
a penalty puts between good answers, at which annealing freezes before it can tell them apart.
"""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._solve.scalar import below, get, kernel, loop, next_random, put

MAX_SPINS = 1024
"""A flip looks at every spin, and reads a row of the full matrix."""


class Walk(NamedTuple):
    """Where a search stands. Energies are relative to its start.

    Attributes:
        gains: by how much each spin's flip would lower the energy.
        free_at: the turn from which each spin may flip again.
    """

    spins: Array
    gains: Array
    free_at: Array
    energy: Array
    best: Array
    least: Array
    seed: Array


def _flips(matrix: Array, walk: Walk, count: Array, tenure: Array) -> Walk:
    """Make `count` flips. Each bars its spin for up to `tenure` turns, except for a new best."""

    def flip(turn: Array, walk: Walk) -> Walk:
        allowed = (walk.free_at <= turn) | (walk.energy - walk.gains < walk.least)
        node = jnp.argmax(jnp.where(allowed, walk.gains, -jnp.inf)).astype(jnp.int32)
        gain, spin = get(walk.gains, node), get(walk.spins, node)
        spins, energy = put(walk.spins, node, -spin), walk.energy - gain
        seed, bits = next_random(walk.seed)
        return Walk(
            spins,
            put(walk.gains - 4 * spin * spins * get(matrix, node), node, -gain),
            put(walk.free_at, node, turn + 2 + below(bits, tenure)),
            energy,
            jnp.where(energy < walk.least, spins, walk.best),
            jnp.minimum(energy, walk.least),
            seed,
        )

    return loop(0, count, flip, walk)


flips = kernel(_flips, fused=True)


def started(matrix: np.ndarray, spins: np.ndarray, seed: int) -> Walk:
    """A walk that stands at `spins`, with none barred."""
    zero, gains = np.float64(0), 2 * spins * (matrix @ spins)
    parts = spins, gains, np.zeros(len(spins), np.int32), zero, spins, zero, np.uint64(seed)
    return Walk(*map(jnp.asarray, parts))


def rise(matrix: np.ndarray, before: np.ndarray, after: np.ndarray) -> float:
    """How much higher the energy is after than before. Terms that stay add no rounding."""
    return float((after - before) @ matrix @ (after + before)) / 2


def improved(
    matrix: np.ndarray, best: np.ndarray, rng: np.random.Generator, counts: Iterable[int]
) -> np.ndarray:
    """The best of a walk for each count, which starts from the best so far with some spins flipped.

    No one tenure or kick suits all problems, so each walk draws its own.
    """
    n, on_device = len(best), jnp.asarray(matrix)
    for count in counts:
        kicked = np.where(rng.random(n) < 0.5 * n ** -rng.random(), -best, best)
        tenure = np.int32(np.exp(rng.uniform(*np.log([min(5, n / 2), n / 2]))))
        walk = started(matrix, kicked, int(rng.integers(2**63)))
        found = np.asarray(flips(on_device, walk, np.int32(count), tenure).best)
        if rise(matrix, best, found) <= 0:
            best = found
    return best
