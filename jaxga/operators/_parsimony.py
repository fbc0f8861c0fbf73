"""Survival that weighs a tree's size against its rank, so that trees do not bloat."""

import jax.numpy as jnp
from jax import Array

from jaxga._fitness.fitness import Fitness
from jaxga.spaces import Packed, Trees


def fittest(pool: Packed, fitness: Fitness, count: int, last: Array | None = None) -> Array:
    """The indices of `count` survivors, as `fitness.order(count, last=last)` gives them.

    But a large tree drops back by the `parsimony` of its space, unless it is the best.
    """
    drops = [
        part.drop_of(pool.words[:, columns])
        for _, part, columns in pool.space.parts()
        if isinstance(part, Trees) and part.parsimony
    ]
    if not drops:
        return fitness.order(count, last=last)
    drop = sum(drops[1:], drops[0])
    leanest = jnp.argsort(drop, stable=True)  # So the smaller wins a tie.
    order = leanest[fitness[leanest].order(last=None if last is None else last[leanest])]
    places = jnp.arange(len(pool), dtype=jnp.float32) + len(pool) * drop[order]
    places = places if last is None else jnp.where(last[order], jnp.inf, places)
    return order[jnp.argsort(places.at[0].set(0), stable=True)[:count]]
