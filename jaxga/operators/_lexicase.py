"""Lexicase selection, which looks at the cases of a fitness one at a time."""

import re

import jax.numpy as jnp
from jax import Array, lax

from jaxga._common import checks
from jaxga._fitness.extras import MissingExtra
from jaxga._fitness.fitness import Fitness, have_failed
from jaxga._kernels import random
from jaxga._tracing.node import assign, has_tracers, static
from jaxga.operators._selection import Selection


class LexicaseSelection(Selection, trusted=True):
    """For each parent, go through the cases in a random order, and keep only the best on each.

    So a genome that alone gets one case right breeds, however poor its total (Spector, 2012). The
    cases are an extra with a number for each, as in `Outcome(errors.sum(), extras={"errors":
    errors})`, or else the objectives. Only the most feasible genomes take part, and NaN is worst.

    Args:
        cases: the name of that extra. None is the only one that is an array.
        epsilon: a genome counts as best if it is within this of the best that is left. None is 0
            for whole numbers, and for reals each case's median absolute deviation (La Cava and
            others, 2016).
        minimise: whether lower is better in a case. None is true if the extra's name has "error" or
            "loss" in it, and otherwise follows the fitness.
    """

    cases: str | None = static(default=None)
    epsilon: float | None = None
    minimise: bool | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.epsilon is not None and not has_tracers(self.epsilon):
            assign(self, "epsilon", checks.real("epsilon", self.epsilon, 0))
        if self.minimise is not None:
            checks.flag("minimise", self.minimise)

    def _losses(self, fitness: Fitness) -> Array:
        """[cases, genomes], where lower is better."""
        extras = {name: own for name, own in fitness.extras.items() if own.ndim > 1}
        if self.cases is None and not extras and len(fitness.encodings) > 1:
            each = (
                _lower_is_better(own.values, own.encodings[0].minimise)
                for own in fitness.objectives
            )
            return jnp.stack(
                [own.astype(jnp.float32) if _has_reals(fitness) else own for own in each]
            )
        names = list(extras) if self.cases is None else list({self.cases} & set(extras))
        if len(names) != 1:
            raise MissingExtra(
                "LexicaseSelection needs one extra with a number for each case, as in "
                'jaxga.Outcome(value, extras={"errors": errors}). Name it with cases=. '
                f"The extras that are arrays: {', '.join(extras) or 'none'}."
            )
        is_lower = bool(re.search("(?i)error|loss", names[0])) or fitness.encodings[0].minimise
        values = jnp.asarray(extras[names[0]]).reshape(len(fitness), -1).T
        return _lower_is_better(values, is_lower if self.minimise is None else self.minimise)

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        (ordering, tying), losses = random.split(key, 2), self._losses(fitness)
        feasibility = jnp.asarray(fitness.rows)[:, 0]
        if len(fitness.encodings) == 1:
            feasibility = jnp.where(have_failed(fitness), 0, feasibility)
        takes_part = (feasibility == feasibility.max())[None]
        margins = jnp.zeros(len(losses), losses.dtype)
        if jnp.issubdtype(losses.dtype, jnp.floating):
            known = jnp.where(takes_part & jnp.isfinite(losses), losses, jnp.nan)
            margins = jnp.nan_to_num(
                jnp.nanmedian(abs(known - jnp.nanmedian(known, 1, keepdims=True)), 1)
            )
            losses = jnp.where(jnp.isnan(losses), jnp.inf, losses)
        if self.epsilon is not None:
            margins = jnp.full_like(margins, self.epsilon)

        def narrowed(are_left: Array, cases: Array) -> tuple[Array, None]:
            own = losses[cases]
            best = jnp.where(are_left, own, losses.max()).min(1)
            return are_left & (own <= (best + margins[cases])[:, None]), None

        orders = jnp.argsort(random.words(ordering, (count, len(losses))), 1).T
        are_left, _ = lax.scan(
            narrowed, jnp.broadcast_to(takes_part, (count, len(fitness))), orders
        )
        counts = are_left.cumsum(1, dtype=jnp.int32)
        return (
            (counts > random.integers(tying, (count, 1), counts[:, -1:]))
            .argmax(1)
            .astype(jnp.int32)
        )


def _has_reals(fitness: Fitness) -> bool:
    return any(own.dtype.kind == "f" for own in fitness.encodings)


def _lower_is_better(values: Array, minimise: bool) -> Array:
    is_real = jnp.issubdtype(values.dtype, jnp.floating)
    values = jnp.asarray(
        values, values.dtype if is_real and values.itemsize > 2 else "f4" if is_real else "i4"
    )
    return values if minimise else -values
