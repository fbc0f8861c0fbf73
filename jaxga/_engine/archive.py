"""The genomes that a run keeps for its results: the best few, or the front."""

import jax.numpy as jnp
from jax import Array

from jaxga import pareto
from jaxga._fitness.encoding import FEASIBLE
from jaxga._fitness.fitness import Fitness, with_layout
from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import is_trusted, overrides
from jaxga.algorithms._protocol import Algorithm
from jaxga.algorithms._state import State
from jaxga.operators._repeats import repeats, true_first
from jaxga.spaces import Packed

Archive = tuple[Array, Array]
"""uint32[n, words] genomes, and the rows of their fitness."""

_MIN_FRONT = 100


def first_archive(algorithm: Algorithm, state: State, keep_best: int, width: int) -> Archive | None:
    """An archive of empty places, which rank last. None if the run needs none."""
    size = keep_best
    if state.objectives > 1:
        kept = algorithm.survivors(state)
        size = len(kept[1]) if kept else max(algorithm.population_size, _MIN_FRONT)
    if not size:
        return None
    return jnp.zeros((size, state.space.words), jnp.uint32), jnp.zeros((size, width), jnp.uint32)


def next_archive(
    archive: Archive, algorithm: Algorithm, after: State, population: Packed, fitness: Fitness
) -> Archive:
    """For a front, the algorithm's own survivors if it has some. Otherwise the best so far."""
    if after.objectives == 1:
        return _best_so_far(archive, population, fitness)
    arguments = archive, algorithm, after, population, fitness
    if is_trusted(algorithm, "survivors") and overrides(algorithm, Algorithm, "survivors"):
        return _front(*arguments)
    return call_guarded("survivors", _front, *arguments, watch=algorithm)


def _pooled(archive: Archive, population: Packed, fitness: Fitness) -> tuple[Packed, Fitness]:
    pool = Packed(jnp.concatenate([population.words, archive[0]]), population.space)
    return pool, Fitness.concatenate([fitness, Fitness(archive[1], fitness.layout)])


def _best_so_far(archive: Archive, population: Packed, fitness: Fitness) -> Archive:
    pool, known = _pooled(archive, population, fitness)
    order = known.order()  # So under noise, a genome keeps the best value that it had.
    is_new = ~repeats(pool[order])
    places = true_first(is_new, len(archive[0]))
    return pool.words[order[places]], jnp.where(is_new[places, None], known[order[places]].rows, 0)


def _front(
    archive: Archive, algorithm: Algorithm, after: State, population: Packed, fitness: Fitness
) -> Archive:
    if kept := algorithm.survivors(after):
        return after.space.pack(kept[0]).words, with_layout(kept[1], fitness.layout).rows
    pool, known = _pooled(archive, population, fitness)
    chosen = pareto.order(known, len(archive[0]), last=repeats(pool))
    return pool.words[chosen], known[chosen].rows


def front_grew(before: Archive, after: Archive, fitness: Fitness) -> Array:
    """Whether a new genome is now kept that none of those kept before was as good as."""
    old, kept = (Fitness(rows, fitness.layout)[:, None] for _, rows in (before, after))
    new = fitness[None]
    matched = old >= new
    if new.feasibility is not None:
        matched |= (new.feasibility != FEASIBLE) & (old.feasibility == new.feasibility)
    return ((kept == new).any(0) & ~matched.any(0)).any()
