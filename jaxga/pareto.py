"""Ranking genomes by several objectives. These pure functions work under `jit`, `vmap` and `scan`.

A feasible genome dominates an infeasible one, and two infeasible ones compare by their violations
alone. A genome with NaN in any objective ranks last.
"""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxga._fitness.dominance import ranks_of
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.layout import Layout
from jaxga._fitness.ranking import rank_sums
from jaxga._kernels import count_below, stable_argsort, stored
from jaxga._tracing.compiling import jit
from jaxga.typing import Values

__all__ = ["crowding", "order", "ranks"]

_MAX_PAIRED = 512


def ranks(fitness: Fitness | Values, minimise: bool | Sequence[bool] = False) -> Array:
    """int32[n]: 0 for the genomes that none dominates, 1 for those that only they do, and so on.

    Args:
        fitness: a `Fitness`, or values of the shape [n, objectives].
        minimise: for plain values, whether lower is better: one flag, or one for each objective.

    >>> from jaxga import pareto
    >>> pareto.ranks([[1, 4], [2, 2], [3, 3], [4, 1]], minimise=True).tolist()
    [0, 0, 1, 0]
    """
    return first_ranks(_as_fitness(fitness, minimise), len(fitness))


def crowding(fitness: Fitness | Values, minimise: bool | Sequence[bool] = False) -> Array:
    """float32[n]: Deb's crowding distance of each genome within its own front. Higher is lonelier.

    For each objective, the distance between a genome's two neighbours is divided by the front's
    finite range, and these are added. The ends of a front get infinity. An objective that is flat
    in a front adds nothing. The arguments are those of `ranks`.

    >>> from jaxga import pareto
    >>> pareto.crowding([[0, 4], [1, 3], [2, 2], [4, 0]]).tolist()
    [inf, 1.0, 1.5, inf]
    """
    return ranked(_as_fitness(fitness, minimise), len(fitness))[1]


def order(fitness: Fitness, count: int | None = None, *, last: Array | None = None) -> Array:
    """The indices of the `count` best genomes, or of all, by rank and then by crowding.

    Args:
        last: bool[n], genomes to put at the end and to leave out of the crowding, such as repeats.

    Returns:
        int32[count], or int32[n], best first.
    """
    return ordered(comparable(fitness, last), count or len(fitness))[0][:count]


def ordered(fitness: Fitness, enough: int) -> tuple[Array, Array]:
    """The indices by rank and then by crowding, and each genome's crowding. See `ranked`."""
    rank, distance = ranked(fitness, enough)
    return stable_argsort(rank, ~distance.view("uint32")), distance


def comparable(fitness: Fitness, last: Array | None = None) -> Fitness:
    """Fitness in which NaN and `last` are the least feasible, and only the feasible have values."""
    feasibility = jnp.full(fitness.shape, FEASIBLE)
    if fitness.layout.ranks_by_feasibility:
        feasibility = jnp.asarray(fitness.rows[..., 0])
    for each in fitness.objectives:
        # An infeasible genome's zeros may come from this very function, and are then no NaN.
        if each.encodings[0].dtype.kind == "f":
            is_nan = (functools.reduce(operator.or_, each.words) == 0) & (feasibility == FEASIBLE)
            feasibility = jnp.where(is_nan, 0, feasibility)
    if last is not None:
        feasibility = jnp.where(last, 0, feasibility)
    first = feasibility[..., None]
    values = jnp.where(first == FEASIBLE, fitness.rows[..., 1 : fitness.layout.ranked], 0)
    return Fitness(stored(jnp.concatenate([first, values], -1)), Layout(fitness.encodings, True))


def _as_fitness(fitness: Fitness | Values, minimise: bool | Sequence[bool]) -> Fitness:
    return fitness if isinstance(fitness, Fitness) else Fitness.of(fitness, minimise)


def _standings(fitness: Fitness) -> Array:
    """int32[objectives, n]: small whole numbers in the order of each objective, ties included."""
    standing = rank_sums if len(fitness) > _MAX_PAIRED else count_below
    return stored(jnp.stack([standing(each.rank) for each in fitness.objectives]))


@jit
def first_ranks(fitness: Fitness, enough: int) -> Array:
    """`ranks`, which need be right only in the fronts that hold the best `enough` genomes."""
    return ranks_of(_standings(comparable(fitness)), enough)


@jit
def ranked(fitness: Fitness, enough: int) -> tuple[Array, Array]:
    """`first_ranks`, and `crowding` in those fronts."""
    fitness, n = comparable(fitness), len(fitness)
    standings = _standings(fitness)
    rank = stored(ranks_of(standings, enough))
    gaps = [jnp.asarray(each.spread.gap) for each in fitness.objectives]

    # One pass finds the least and the most of each of these in each genome's front.
    whole = [row.astype(jnp.float32) for row in (lax.iota(jnp.int32, n), *standings)]
    lows = [*whole, *(jnp.where(jnp.isfinite(gap), gap, 1) for gap in gaps)]
    highs = [*whole, *(jnp.where(jnp.isfinite(gap), gap, 0) for gap in gaps)]
    table = jnp.stack([*lows, *(-high for high in highs)], 1)
    table = stored(jnp.full_like(table, jnp.inf).at[rank].min(table)[rank].T)
    least, most = table[: len(lows)], -table[len(lows) :]
    is_alone, *flat = least[: len(whole)] == most[: len(whole)]

    distance = jnp.where(is_alone, jnp.inf, jnp.float32(0))
    for gap, standing, is_flat, low, high in zip(
        gaps, standings, flat, least[len(whole) :], most[len(whole) :], strict=True
    ):
        places = jnp.where(high > low, jnp.clip((gap - low) / (high - low), 0, 1), 0)
        order = stable_argsort(rank, standing)
        fronts = jnp.pad(rank[order], 1, constant_values=-1)
        places = jnp.pad(stored(places)[order], 1)
        between = jnp.where(fronts[2:] == fronts[:-2], places[:-2] - places[2:], jnp.inf)
        distance += jnp.where(
            is_flat, 0, jnp.zeros_like(gap).at[order].set(between, unique_indices=True)
        )
    return rank, distance
