"""Selection: a key and the fitness give the indices of parents, in random order."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.integers import ceil_div
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.ranking import beats, best_first, rank_sums
from jaxga._kernels import prevent_fma, random
from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import Node, assign, has_tracers, is_trusted, rate, static
from jaxga.operators._sampling import proportional_weights, roulette, sigma_scale, sus
from jaxga.typing import PyTree, Rate


class Selection(Node, trusted=True):
    """The base of the selection operators. A subclass defines `select`."""

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        """For a subclass to define: choose parents. It never sees the genomes.

        Args:
            key: a JAX key.
            fitness: the `Fitness` of the n candidates.
            count: the number of parents, a Python int.

        Returns:
            int32[count] indices from 0 to n - 1, which may repeat. jaxga then shuffles them.
        """
        raise InputError(f"{type(self).__name__} must define select(self, key, fitness, count).")


SelectionLike: TypeAlias = Selection | Callable[[Array, Array, int], Array]


class _SigmaScaled(Selection, trusted=True):
    coefficient: float | None = dataclasses.field(default=None, kw_only=True)
    cap: float | None = dataclasses.field(default=None, kw_only=True)

    _omitted_defaults: ClassVar = {"coefficient": None, "cap": None}

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in (("coefficient", 1e-6), ("cap", 1)):
            if (value := getattr(self, name)) is not None and not has_tracers(value):
                assign(self, name, checks.real(name, value, least))

    def _weights(self, fitness: Fitness) -> Array:
        return _of_active(sigma_scale(fitness, coefficient=self.coefficient, cap=self.cap), fitness)


class SUSSelection(_SigmaScaled, trusted=True):
    """The paper's selection: sigma scaling, then stochastic universal sampling.

    A genome weighs 1 + (f - mean) / (coefficient * sd), but at least 0 and at most `cap`.

    Args:
        coefficient: None is the paper's 1. Forrest and Mitchell's Royal Road study has 2.
        cap: None is no limit, as in the paper. That study has 1.5.
    """

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        is_usual = self.coefficient is None
        return sus(key, self._weights(fitness), count, shuffle=True, scaled=is_usual)


class RouletteSelection(_SigmaScaled, trusted=True):
    """Independent spins of a wheel with the weights of `SUSSelection`, and its arguments.

    Only a genome's lead in standard deviations counts: among 50 equals, a mutant that is 0.1%
    fitter expects about 8 children. The textbook's wheel is `ProportionalSelection`.
    """

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        return roulette(random.stream_of(key), self._weights(fitness), count)


class ProportionalSelection(Selection, trusted=True):
    """The textbook's roulette wheel: each parent is genome i with the chance f[i] / sum(f).

    The fitness must be maximised, and should not be negative. A genome that is infeasible or NaN
    weighs 0. In a generation that has a negative value, or no feasible genome, each genome weighs
    its lead over the worst one.
    """

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        weights = _of_active(proportional_weights(fitness), fitness)
        return roulette(random.stream_of(key), weights, count)


class TournamentSelection(Selection, trusted=True):
    """Each parent is the best of `size` genomes, drawn with replacement."""

    size: int = static(default=2, within=(1, 1024))

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        entrants = random.integers(random.stream_of(key), (self.size, count), _size(fitness))
        rank = list(map(jnp.asarray, fitness.rank))
        while len(entrants) > 1:  # A knockout. With an odd number, one entrant plays twice.
            half = ceil_div(len(entrants), 2)
            first, second = entrants[:half], entrants[-half:]
            upset = beats([w[second] for w in rank], [w[first] for w in rank])
            entrants = jnp.where(upset, second, first)
        return entrants[0]


class RankSelection(Selection, trusted=True):
    """Linear ranking, sampled by SUS. Tied genomes share their mean rank.

    Args:
        pressure: from 0 to 1. The best genome expects 1 + pressure children, and the worst
            1 - pressure.
    """

    pressure: Rate = rate(default=1.0)

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        size = _size(fitness)
        middle = jnp.maximum(size - 1, 1).astype(jnp.int32)
        sums = rank_sums(fitness.rank)
        if fitness.active is not None:  # The other rows rank last.
            sums = jnp.maximum(sums - 2 * (len(fitness) - size), 0)
        lead = (sums - middle).astype(jnp.float32)
        weights = jnp.float32(middle) + prevent_fma(lead * jnp.asarray(self.pressure))
        return sus(key, _of_active(weights, fitness), count, shuffle=True)


class TruncationSelection(Selection, trusted=True):
    """The best `fraction` of the population, at least one genome, breed equally."""

    fraction: Rate = rate(default=0.5)

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        drawing, tying = random.split(key, 2)
        are_kept = truncate(tying, fitness, jnp.asarray(self.fraction))
        return sus(drawing, _of_active(are_kept, fitness), count, shuffle=True)


def _size(fitness: Fitness) -> int | Array:
    """How many of the first genomes count."""
    return len(fitness) if fitness.active is None else fitness.active


def _of_active(weights: Array, fitness: Fitness) -> Array:
    """The weights, with 0 for the rows that do not count. If that leaves none, the rest tie."""
    if fitness.active is None:
        return weights
    counts = lax.iota(jnp.int32, len(fitness)) < fitness.active
    weights = jnp.where(counts, weights, jnp.zeros_like(weights))
    return jnp.where(weights.any(), weights, counts.astype(weights.dtype))


def truncate(stream: random.Stream, fitness: Fitness, fraction: ArrayLike) -> Array:
    """bool[n]: the best `fraction` of the genomes, to the nearest whole one. Ties fall by lot."""
    n = len(fitness)
    order = best_first([*fitness.rank, random.words(stream, (n,))], n)
    count = jnp.round(jnp.float32(_size(fitness)) * fraction)
    kept = lax.iota(jnp.float32, n) < jnp.maximum(count, 1)
    return jnp.zeros(n, bool).at[order].set(kept, unique_indices=True)


def select(
    key: random.Key, fitness: Fitness, count: int, operator: SelectionLike | None = None
) -> Array:
    """int32[count] indices of parents, in random order.

    Args:
        operator: a `Selection`, or a function `f(key, merit, count) -> indices`. None is the
            paper's: `sus(key, sigma_scale(fitness), count, shuffle=True)`.

    Raises:
        InputError: if the operator returns another shape or type, or there are several
            objectives.
    """
    chosen = SUSSelection() if operator is None else operator
    if isinstance(chosen, Selection) and is_trusted(chosen, "select"):
        return chosen.select(key, fitness, count)

    def call(key: Array, scores: PyTree) -> Array:
        function = chosen.select if isinstance(chosen, Selection) else chosen
        return jnp.asarray(function(random.wrap_key_data(key), scores, count))

    drawing, ordering = random.split(key, 2)
    scores = fitness if isinstance(chosen, Selection) else jnp.nan_to_num(fitness.merit(), nan=0.0)
    parents = call_guarded("this selection", call, random.keys(drawing, ()), scores, watch=chosen)
    if parents.shape != (count,) or not jnp.issubdtype(parents.dtype, jnp.integer):
        raise InputError(
            f"selection must return {count} integer indices, not {parents.dtype}{parents.shape}."
        )
    return random.shuffle(ordering, lax.iota(jnp.int32, len(fitness))[parents], len(fitness))
