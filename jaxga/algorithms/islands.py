"""Several populations of any algorithm inside one trial, which exchange their best genomes."""

import dataclasses
import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import pareto
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import assign, check_whole, has_tracers, replace, static
from jaxga.algorithms._kept_fitness import map_fitness
from jaxga.algorithms._outputs import checked_population, first_memory
from jaxga.algorithms._protocol import Algorithm, Bred, Score, changes_size, check_space
from jaxga.algorithms._state import State
from jaxga.algorithms.ga import GA
from jaxga.spaces import Packed
from jaxga.typing import PyTree


class Islands(Algorithm, trusted=True):
    """Copies of an algorithm on a ring. Each sends its best genomes to the next, now and then.

    Migrants keep their fitness, so they cost no evaluation. They take the places of the worst
    genomes that an island has just evaluated. What the algorithm reports can be recorded for each
    island, with `island_` before its name. A map or a centre is kept for each, along the dimension
    `island`.

    Args:
        algorithm: what each island runs. The whole `population_size` is `islands` times its own.
        islands: the number of populations.
        every: the generations between migrations.
        migrants: the genomes that each island sends.

    >>> import jaxga
    >>> islands = jaxga.Islands(jaxga.GA(10), islands=4, every=5)
    >>> int(jaxga.run(islands, jaxga.problems.onemax(20), generations=40).best_genome_fitness[0])
    20
    """

    population_size: int = dataclasses.field(default=1, init=False, metadata={"static": True})
    algorithm: Algorithm = GA(25)
    islands: int = static(default=4)
    every: int = 10
    migrants: int = static(default=1)

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Algorithm):
            raise InputError(
                f"Islands takes an algorithm first, such as jaxga.GA(25), not {self.algorithm!r}."
            )
        check_fixed_size(self.algorithm, "Islands")
        check_whole(self, "islands", 1, 4096)
        check_whole(self, "migrants", 0, self.algorithm.population_size)
        if not has_tracers(self.every):
            check_whole(self, "every")
        assign(self, "population_size", self.islands * self.algorithm.population_size)
        super().__post_init__()

    @property
    def in_results(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.algorithm.in_results

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:  # type: ignore[override]
        inner = self.algorithm.dimensions
        return {name: ("island", *inner.get(name, ())) for name in self.in_results}

    @property
    def coordinates(self) -> Mapping[str, tuple[str, np.ndarray]]:  # type: ignore[override]
        return self.algorithm.coordinates if self.in_results else {}

    def first_population(self, key: random.Key, state: State, given: int) -> Packed:
        check_space(self.algorithm, state.space)

        def first(given: int, key: Array, own: State) -> PyTree:
            genomes = self.algorithm.first_population(key, own, given)
            return checked_population("first_population", genomes, own)

        # The user's genomes fill the first islands, and then part of one more.
        size, keys = self.algorithm.population_size, self._keys(key)
        counts = np.clip(given - size * np.arange(self.islands), 0, size)
        populations = state.population.reshape(self.islands, size, -1)
        for count in set(counts.tolist()):
            found = self._each(functools.partial(first, count), state, keys)
            populations = jnp.where((counts == count)[:, None, None], found, populations)
        return _joined(state, populations)

    def start(self, state: State) -> PyTree:
        name = type(self.algorithm).__name__
        return self._each(lambda own: first_memory(name, self.algorithm.start(own)), state)

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        name = f"{type(self.algorithm).__name__}.breed"
        is_due = (state.generation + 1) % jnp.asarray(self.every, "int32") == 0

        def leaving(fitness: Fitness, own: State) -> tuple[Array, Fitness]:
            genomes = own.packed
            if kept := self.algorithm.survivors(own):
                genomes = Packed.concatenate([genomes, own.space.pack(kept[0])])
                fitness = Fitness.concatenate([fitness, kept[1]])
            best = _order(fitness)[: self.migrants]
            return genomes.words[best], fitness[best]

        def breed(
            key: Array, fitness: Fitness, arrivals: tuple[Array, Fitness], own: State
        ) -> Bred:
            worst = _order(fitness)[::-1][: self.migrants]
            population = jnp.where(
                is_due, own.population.at[worst].set(arrivals[0]), own.population
            )
            fitness = Fitness.where(is_due, fitness.at[worst].set(arrivals[1]), fitness)
            genomes, memory = self.algorithm.breed(
                key, replace(own, population=population), fitness
            )
            return checked_population(name, genomes, own), memory

        fitness = fitness.reshape(self.islands, -1)
        arrivals = jax.tree.map(lambda x: jnp.roll(x, 1, 0), self._each(leaving, state, fitness))
        populations, memory = self._each(breed, state, self._keys(key), fitness, arrivals)
        return _joined(state, populations), memory

    def survivors(self, state: State) -> tuple[Packed, Fitness] | None:
        def survivors(own: State) -> tuple[Array, Fitness] | None:
            kept = self.algorithm.survivors(own)
            return None if kept is None else (own.space.pack(kept[0]).words, kept[1])

        kept = self._each(survivors, state)
        return None if kept is None else (_joined(state, kept[0]), kept[1].reshape(-1))

    def rescore(self, state: State, score: Score) -> PyTree:
        return self._each(lambda own: self.algorithm.rescore(own, score), state)

    def may_converge(self, state: State, tolerance: Array) -> Array:
        return self._each(lambda own: self.algorithm.may_converge(own, tolerance), state).all()

    def report(self, state: State) -> dict[str, Array]:
        return {
            f"island_{name}": values
            for name, values in self._each(self.algorithm.report, state).items()
        }

    def _keys(self, key: random.Key) -> Array:
        return random.wrap_key_data(random.keys(random.stream_of(key), (self.islands,)))

    def _each(self, function: Callable[..., PyTree], state: State, *args: PyTree) -> PyTree:
        """Call `function(*args, state)` for each island."""

        def one(population: Array, memory: PyTree, *args: PyTree) -> PyTree:
            return function(*args, replace(state, population=population, memory=memory))

        # Outside `breed`, kept fitness has `codes`, which all the islands share.
        memory = map_fitness(lambda kept: replace(kept, codes=None), state.memory)
        return jax.vmap(one)(
            state.population.reshape(self.islands, -1, state.space.words), memory, *args
        )


def check_fixed_size(algorithm: Algorithm, owner: str) -> None:
    """Refuse an algorithm whose copies could not lie side by side in one population."""
    if changes_size(algorithm):
        raise InputError(
            f"{owner} needs populations of a fixed size, and {type(algorithm).__name__} defines "
            "active. Run it by itself."
        )


def _joined(state: State, words: Array) -> Packed:
    return Packed(words.reshape(-1, state.space.words), state.space)


def _order(fitness: Fitness) -> Array:
    return pareto.order(fitness) if len(fitness.encodings) > 1 else fitness.order()
