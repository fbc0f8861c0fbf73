"""A population in which only the first rows count."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import best_of
from jaxga._fitness.spread import Spread, spread_of


def only_first(fitness: Fitness, count: Array | None) -> Fitness:
    """The fitness in which all rows from `count` on rank last, and are NaN. None keeps them all."""
    if count is None:
        return fitness
    counts = lax.iota(jnp.int32, len(fitness)) < count
    masked = Fitness(jnp.where(counts[:, None], fitness.rows, 0), fitness.layout)
    spreads = tuple(_spread(own, counts, count) for own in masked.objectives)
    return Fitness(masked.rows, fitness.layout, spreads)


def _spread(objective: Fitness, counts: Array, count: Array) -> Spread:
    (encoding,), words = objective.encodings, objective.words
    if encoding.dtype.kind == "f":  # Zeros are its NaN.
        return spread_of(words, encoding)
    # An integer has no NaN. Copies of the best add nothing to the sum of the gaps.
    best, _ = best_of(words)
    found = spread_of(
        [jnp.where(counts, *pair) for pair in zip(words, best, strict=True)], encoding
    )
    gap, mean = jnp.where(counts, found.gap, jnp.nan), found.mean._replace(size=count)
    return Spread(gap, mean, len(counts) - count, found.infinities)
