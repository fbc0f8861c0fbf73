"""The simple genetic algorithm."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxga import _bits
from jaxga._algorithms.base import Algorithm, State, check_mutation, check_operator
from jaxga._base.checks import InputError
from jaxga._bits import random
from jaxga._core.node import Rate, rate, static
from jaxga._core.scores import Scores, best_first
from jaxga.operators._clamping import Clamping
from jaxga.operators._crossover import Crossover, UniformCrossover, cross
from jaxga.operators._mutation import BitFlipMutation, Mutation, mutate
from jaxga.operators._selection import Selection, SUSSelection, select


class SGA(Algorithm):
    """The simple GA: evaluate, sigma-scale, SUS, crossover, clamped mutation.

    Args:
        population_size: the number of genomes.
        mutation_rate: the chance that a bit flips, or an optax schedule. None is 1 / length.
        crossover: an operator, a function `f(key, a, b) -> (child, child)` on bool[length]
            genomes, or None for mutation alone.
        clamping: a `Clamping`, or None.
        selection: an operator, or a function `f(key, merit, count) -> indices`, where `merit`
            is the fitness scaled to lie from 0 to 1, with higher better.
        mutation: an operator, or a function `f(key, genome, rate) -> genome`.
        elites: how many of the best genomes pass on unchanged. They are evaluated again.

    >>> import jaxga
    >>> ga = jaxga.SGA(population_size=50, mutation_rate=0.01, elites=1)
    >>> problem = jaxga.problems.onemax(20)
    >>> state = ga.init(0, problem.length)
    >>> for generation in range(40):
    ...     state, info = ga.step(generation, state, problem)
    >>> int(info.best_fitness)
    20
    """

    mutation_rate: Rate | None = rate(default=None)
    crossover: Crossover | Callable[..., Any] | None = UniformCrossover()
    clamping: Clamping | None = None
    selection: Selection | Callable[..., Any] = SUSSelection()
    mutation: Mutation | Callable[..., Any] = BitFlipMutation()
    elites: int = static(default=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole("elites", 0, self.population_size - 1)
        check_operator("selection", self.selection, Selection, "SUSSelection")
        check_mutation(self.mutation, self.mutation_rate)
        if self.crossover is not None:
            check_operator("crossover", self.crossover, Crossover, "UniformCrossover")
        if not isinstance(self.clamping, Clamping | None):
            raise InputError(f"clamping must be jaxga.Clamping() or None, not {self.clamping!r}.")

    def _memory(self, population: Array, length: int) -> dict[str, Any]:
        return {} if self.clamping is None else {"flagged_for": jnp.zeros(length, jnp.int32)}

    def _clamped(self, state: State) -> Array:
        if self.clamping is None:
            return super()._clamped(state)
        return self.clamping._holds(state.memory["flagged_for"])

    def _breed(self, stream: random.Stream, state: State, scores: Scores) -> tuple[Array, Any, Any]:
        selecting, crossing, mutating = random.split(stream, 3)
        population, length = state.population, state.length

        memory, clamped, clamped_loci = {}, None, jnp.int32(0)
        if self.clamping is not None:
            flagged_for = self.clamping._update(state.memory["flagged_for"], population)
            memory = {"flagged_for": flagged_for}
            clamped = _bits.pack(self.clamping._holds(flagged_for))
            clamped_loci = _bits.count_rows(clamped)

        parents = select(self.selection, selecting, scores, self.population_size - self.elites)
        children = cross(self.crossover, crossing, population[parents], length)
        children = mutate(self.mutation, mutating, children, length, self.mutation_rate, clamped)

        if self.elites:
            elites = population[best_first(scores.keys, self.elites)]
            children = jnp.concatenate([elites, children])
        return children, memory, clamped_loci
