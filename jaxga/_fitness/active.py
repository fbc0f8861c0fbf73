"""A population in which only the first rows count."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import best_of
from jaxga._fitness.spread import Spread, spread_of
from jaxga._tracing.jaxprs import nested
from jaxga._tracing.programs import Closure
from jaxga.typing import PyTree


def only_first(fitness: Fitness, count: Array | None) -> Fitness:
    """The fitness in which all rows from `count` on rank last, and are NaN. None keeps them all."""
    if count is None:
        return fitness
    counts = lax.iota(jnp.int32, len(fitness)) < count
    masked = Fitness(jnp.where(counts[:, None], fitness.rows, 0), fitness.layout)
    spreads = tuple(_spread(own, counts, count) for own in masked.objectives)
    return Fitness(masked.rows, fitness.layout, spreads, active=count)


def padded_with_first(rows: Array, count: Array) -> Array:
    """Copies of the first row, from `count` on. They change no maximum, minimum, `any` or `all`."""
    counts = lax.broadcasted_iota(jnp.int32, rows.shape, 0) < count
    return jnp.where(counts, rows, rows[:1])


def tallies_rows(function: Closure, size: int) -> bool:
    """Whether it adds up or sorts along an axis of this size, so that such copies would count."""

    def sizes(eqn: PyTree) -> Sequence[int]:
        shapes, params = [own.aval.shape for own in eqn.invars], eqn.params
        match eqn.primitive.name:
            case "reduce_sum" | "reduce_prod":
                return [shapes[0][axis] for axis in params["axes"]]
            case "dot_general":
                return [shapes[0][axis] for axis in params["dimension_numbers"][0][0]]
            case "sort" | "top_k" | "cumsum" | "scatter-add":
                return [own for shape in shapes for own in shape]
        return []

    return any(size in sizes(eqn) for own, _ in nested(function.program.jaxpr) for eqn in own.eqns)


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
