"""The protocol that every algorithm follows: init, then step, or ask and tell."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _bits
from jaxga._base import checks
from jaxga._base.checks import InputError
from jaxga._bits import random
from jaxga._core.codec import Codec, violation_of
from jaxga._core.node import Node, is_function, is_traced, static
from jaxga._core.problem import Problem, as_genomes, score_population
from jaxga._core.scores import Mean, Scores, best_index, decode
from jaxga._core.scoring import score
from jaxga.operators._mutation import Mutation, SingleFlipMutation
from jaxga.operators._sampling import MAX_POPULATION


class State(Node):
    """What an algorithm carries from one generation to the next: a pytree of arrays.

    Attributes:
        generation: the number of generations done, from 0.
        population: the genomes to evaluate next, packed. `ask` unpacks them.
        memory: the algorithm's own arrays, by name.
    """

    generation: Array
    population: Array
    memory: dict[str, Any]
    length: int = static()


class Info(Node):
    """What one generation's evaluation found. It can be stacked by `scan` and `vmap`.

    Attributes:
        best_index: the row of the best genome in the evaluated population.
        clamped_loci: the number of loci that were left unmutated.
        nan_count: the number of genomes whose fitness was NaN.
    """

    best_index: Array
    clamped_loci: Array
    nan_count: Array
    _best: Array
    _mean: Mean
    _codec: Codec = static()

    @property
    def best_fitness(self) -> Any:
        """The fitness of the best genome. Inside jit, a 64-bit value without x64 is rounded."""
        words = [self._best[..., word] for word in (1, 2, 3)]
        return decode(words, self._codec, approximate=True)

    @property
    def best_violation(self) -> Any:
        """The violation of the best genome: 0 if it is feasible."""
        if is_traced(self._best):
            return jax.lax.bitcast_convert_type(~self._best[..., 0], jnp.float32)
        return violation_of(np.asarray(self._best)[..., 0])[()]

    @property
    def mean_fitness(self) -> Any:
        """The mean of the finite fitness values."""
        return self._mean.value(self._codec)

    def __repr__(self) -> str:
        names = ("best_fitness", "mean_fitness", "clamped_loci", "nan_count")
        return f"Info({', '.join(f'{name}={getattr(self, name)}' for name in names)})"


class Algorithm(Node):
    """The base of the algorithms. Its four methods are pure: jit, vmap and scan them freely.

    Attributes:
        population_size: the number of genomes evaluated in each generation.
    """

    population_size: int = static(default=100)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_whole("population_size", 1, MAX_POPULATION)

    def init(self, key: random.Key, length: int, genomes: Any = None) -> State:
        """The state before generation 0.

        Args:
            key: an int or a JAX key.
            length: the number of loci.
            genomes: bool[n, length] to start from. Random genomes fill the remaining rows.
        """
        length = checks.whole("length", length, 1, 2**30)
        if genomes is not None:
            genomes = as_genomes("genomes", genomes, length)
            if len(genomes) > self.population_size:
                raise InputError(
                    f"{len(genomes)} genomes do not fit a population_size of "
                    f"{self.population_size}. Pass fewer, or raise it."
                )
        return _init(self, random.raw(key), length, genomes)

    def ask(self, state: State) -> Array:
        """The genomes to evaluate: bool[population_size, length]."""
        return _unpack(state.population, state.length)

    def tell(
        self,
        key: random.Key,
        state: State,
        fitness: Any,
        *,
        minimise: bool = False,
        violation: Any = None,
    ) -> tuple[State, Info]:
        """Breed the next generation from the fitness of the genomes that `ask` gave.

        Args:
            key: a fresh key for each generation.
            state: the state that was passed to `ask`.
            fitness: a value for each genome. NumPy and Python values keep their precision.
            minimise: whether lower is better.
            violation: how far each genome breaks the constraints, 0 if it is feasible.
        """
        for name, values in (("fitness", fitness), ("violation", violation)):
            if values is not None and np.shape(values) != (self.population_size,):
                raise InputError(
                    f"{name} must have the shape ({self.population_size},), one value for each "
                    f"genome, not {np.shape(values)}."
                )
        scores = score(fitness, minimise)
        if violation is not None:
            scores = scores.constrained(
                violation if isinstance(violation, Array) else np.asarray(violation)
            )
        return advance(self, random.raw(key), state, scores)

    def step(self, key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
        """One generation: evaluate the population on `problem`, then breed the next."""
        if problem.length != state.length:
            raise InputError(
                f"The state has {state.length} loci and the problem {problem.length}. "
                "Make the state with init(key, problem.length)."
            )
        key = random.raw(key)
        return advance(self, key, state, score_population(problem, key, state.population))

    def _memory(self, population: Array, length: int) -> dict[str, Any]:
        """The algorithm's own arrays before generation 0."""
        return {}

    def _clamped(self, state: State) -> Array:
        """bool[length]: the loci left unmutated in the generation that led to `state`."""
        return jnp.zeros(state.length, bool)

    def _breed(self, stream: random.Stream, state: State, scores: Scores) -> tuple[Array, Any, Any]:
        """The next population, the next memory and the number of clamped loci."""
        raise NotImplementedError


def check_operator(name: str, value: Any, kind: type, example: str) -> None:
    """Refuse anything but an operator of this kind or a user's function."""
    if isinstance(value, type) or not (isinstance(value, kind) or is_function(value)):
        raise InputError(f"{name} must be an operator such as jaxga.{example}(), not {value!r}.")


def check_mutation(mutation: Any, mutation_rate: Any) -> None:
    """Refuse what is no mutation operator, and a rate that would be ignored."""
    check_operator("mutation", mutation, Mutation, "BitFlipMutation")
    if isinstance(mutation, SingleFlipMutation) and mutation_rate is not None:
        raise InputError("SingleFlipMutation always flips one bit. Leave mutation_rate out.")


@jax.jit
def advance(algorithm: Algorithm, key: Array, state: State, scores: Scores) -> tuple[State, Info]:
    """Summarise the scores, and breed with this generation's rates."""
    _, stream = random.split(random.Stream(key), 2)  # The first is for the problem's noise.
    population, memory, clamped = algorithm._at(state.generation)._breed(stream, state, scores)
    best = best_index(scores.keys)
    info = Info(
        best_index=best,
        clamped_loci=jnp.asarray(clamped, jnp.int32),
        nan_count=_bits.total(jnp.isnan(scores.gap)),
        _best=scores.ranks()[best],
        _mean=scores.mean,
        _codec=scores.codec,
    )
    return State(state.generation + 1, population, memory, state.length), info


@functools.partial(jax.jit, static_argnums=2)
def _init(algorithm: Algorithm, key: Array, length: int, genomes: Array | None) -> State:
    words = _bits.words_for(length)
    population = random.words(random.Stream(key), (algorithm.population_size, words))
    population &= _bits.prefix(length, words)[None]
    if genomes is not None:
        population = population.at[: len(genomes)].set(_bits.pack(genomes))
    return State(jnp.int32(0), population, algorithm._memory(population, length), length)


_unpack = jax.jit(_bits.unpack, static_argnums=1)
