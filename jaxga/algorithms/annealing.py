"""Simulated annealing."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _kernels, operators
from jaxga._common.checks import InputError
from jaxga._fitness.distance import distance
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import check_whole, has_tracers, rate, static
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import MixedMoveMutation, MutationLike, RepairLike
from jaxga.spaces import Bits, Packed, Permutations
from jaxga.typing import PyTree, Rate

_FIRST_SHARE, _LAST_SHARE = 0.05, 0.0005
"""The share of the losing moves that are taken, as an anneal begins and as it ends."""

_COLD = 0.9
"""An anneal that is this far through has cooled enough for a tolerance to stop it."""

_TRIES = 4


class SimulatedAnnealing(Algorithm, trusted=True):
    """Mutate one genome, and move to the child if it is no worse, or else by chance.

    A child that is worse by d is taken with the chance exp(-d / temperature). With constraints, one
    that is less feasible is never taken. Results describe the children, and record `temperature`.
    The current genome keeps its value, so under noise a lucky one stays. A run's `tolerance` waits
    for the end of an anneal, or until a schedule stops falling or falls below the tolerance.

    Args:
        population_size: the number of chains. They share only their temperature.
        temperature: a number or a schedule, in the units of the fitness. None steers it, so that
            the share of losing moves that are taken falls from 5% to 0.05%.
        cooling: the generations over which that share falls. Give the length of your run. None
            anneals again and again: first for 100 generations a locus, and then twice as long.
        mutation_rate: as in `GA`, but None is always 1 / length.
        mutation: as in `GA`. "auto" flips the bits one by one, makes a `MixedMoveMutation`, or
            else is the usual mutation, tried until it changes the genome.
        repair: as in `GA`.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.SimulatedAnnealing(), jaxga.problems.onemax(30), target=30)
    >>> int(results.best_genome_fitness[0])
    30
    """

    population_size: int = static(default=1)
    temperature: Rate | None = rate(default=None, high=1e30)
    cooling: int | None = None
    mutation_rate: Rate | None = rate(default=None)
    mutation: MutationLike = "auto"
    repair: RepairLike = None

    def __post_init__(self) -> None:
        super().__post_init__()
        operators.check(
            mutation=self.mutation, mutation_rate=self.mutation_rate, repair=self.repair
        )
        if self.cooling is not None and not has_tracers(self.cooling):
            check_whole(self, "cooling")
            if self.temperature is not None:
                raise InputError("Give a temperature or its cooling, not both.")

    def first_population(self, key: random.Key, state: State, given: int) -> Packed:
        return operators.repair(state.packed, self.repair)

    def start(self, state: State) -> PyTree:
        if state.objectives > 1:
            raise InputError("SimulatedAnnealing is for one objective. For more, use jaxga.NSGA2.")
        fitness = Fitness.worst(self.population_size)
        return {"current": state.packed, "fitness": fitness, "temperature": jnp.float32(0)}

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        return state.memory["current"], state.memory["fitness"]

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        (accepting, mutating), memory = random.split(key, 2), state.memory
        loss, is_no_worse = distance(memory["fitness"], fitness), fitness >= memory["fitness"]
        # A penalty such as 1e15 is a failure, as NaN is, and must not set the temperature.
        size = jnp.maximum(abs(memory["fitness"].values.astype(loss.dtype)), memory["temperature"])
        has_failed = ~(loss < jnp.where(size > 0, 2.0**30 * size, 1e10))
        loses = ~is_no_worse & (fitness.violation == 0) & ~has_failed
        if self.temperature is None:  # It starts from the size of the first loss.
            first = jnp.where(loses, loss, 0).max() / -math.log(_FIRST_SHARE)
            temperature = jnp.where(memory["temperature"] > 0, memory["temperature"], first)
        else:
            temperature = jnp.asarray(self.temperature, jnp.float32)
        chance = jnp.where(loses & (temperature > 0), jnp.exp(-loss / temperature), 0)
        moves = is_no_worse | (random.uniform(accepting, chance.shape) < chance)
        if self.temperature is None:
            temperature = self._adapt_temperature(
                temperature, state, jnp.where(loses, chance, jnp.nan)
            )

        current = Packed.where(moves, state.packed, memory["current"])
        return operators.repair(self._mutants(mutating, current, state.generation), self.repair), {
            "current": current,
            "fitness": Fitness.where(moves, fitness, memory["fitness"]),
            "temperature": temperature,
        }

    def may_converge(self, state: State, tolerance: Array) -> Array:
        if self.temperature is not None:
            now = jnp.asarray(self.temperature, jnp.float32)
            return (now >= state.memory["temperature"]) | (now <= tolerance)
        if self.cooling is not None:
            return state.generation >= jnp.asarray(self.cooling, jnp.int32)
        # The last genome to be scored came from the step before the one that has just been taken.
        return self._anneal_at(state.generation - 2, state.length)[1] > _COLD

    def _anneal_at(self, generation: Array, loci: int) -> tuple[Array, Array]:
        """The length of the anneal that a generation is in, and how far through it that is."""
        now = generation.astype(jnp.float32)
        if self.cooling is not None:
            length = jnp.asarray(self.cooling).astype(jnp.float32)
            return length, now / length
        first = 100.0 * loci
        length = first * jnp.exp2(jnp.floor(jnp.log2(now / first + 1)))
        return length, (now + first) / length - 1

    def _adapt_temperature(self, temperature: Array, state: State, chances: Array) -> Array:
        """Cool if losing moves had a better chance than is due now, and warm if they had less."""
        length, progress = self._anneal_at(state.generation, state.length)
        due = _FIRST_SHARE * (_LAST_SHARE / _FIRST_SHARE) ** jnp.clip(progress, 0, 1)
        gain = jnp.clip(1000 / (length * self.population_size), 0.01, 0.5)
        change = jnp.clip(gain * jnp.nansum(due - chances), -1, 1)
        return jnp.minimum(temperature * jnp.exp(change), 1e30)

    def _mutants(self, key: random.Key, genomes: Packed, generation: Array) -> Packed:
        space, n = genomes.space, len(genomes)
        if self.mutation == "auto" and self.mutation_rate is None and isinstance(space, Bits):
            return _flip_in_turn(key, genomes, generation)
        if self.mutation == "auto" and isinstance(space, Permutations):
            return operators.mutate(key, genomes, self.mutation_rate, MixedMoveMutation())
        tries = _TRIES if self.mutation == "auto" else 1
        copies = genomes[np.arange(tries * n) % n]
        mutants = operators.mutate(key, copies, self.mutation_rate, self.mutation)
        differs = _kernels.reduce_max(mutants.words != copies.words).reshape(tries, n)
        return mutants[differs.argmax(0).astype(jnp.int32) * n + np.arange(n, dtype=np.int32)]

    def report(self, state: State) -> dict[str, Array]:
        return {"temperature": state.memory["temperature"]}


def _flip_in_turn(key: random.Key, genomes: Packed, generation: Array) -> Packed:
    """Flip each locus in turn, so that none waits long.

    One flip in ten is anywhere. On a plateau, the turns alone would go round in a circle.
    """
    n, space = len(genomes), genomes.space
    anywhere, coin = random.integers(key, (n,), space.length), random.integers(key, (n,), 10, 1)
    locus = jnp.where(coin == 0, anywhere, generation % space.length)
    flips = _kernels.prefix(locus + 1, space.words) ^ _kernels.prefix(locus, space.words)
    return Packed(genomes.words ^ flips, space)
