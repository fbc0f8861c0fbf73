"""Checks of what an algorithm's methods return, with errors in its author's terms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._tracing.carry import as_carry, next_carry, type_of
from jaxga.algorithms._kept_fitness import map_fitness
from jaxga.algorithms._state import State
from jaxga.spaces import Dict, Packed, Perturbations, Trees
from jaxga.spaces._bits import Booleans
from jaxga.typing import PyTree


def checked_population(
    method: str, genomes: PyTree, state: State, is_first: bool = False
) -> Array | Perturbations:
    """A whole population, in the form of the state's. The first one decides that form."""
    space, n = state.space, len(state.population)
    are_perturbed = isinstance(state.population, Perturbations)
    if isinstance(genomes, Perturbations):
        if len(genomes) == n and (is_first or are_perturbed):
            return genomes
        genomes = genomes[:]
    if are_perturbed:
        raise InputError(f"{method} must return {n} Perturbations, as first_population did.")
    is_structured = space.is_pytree or isinstance(space, Dict | Trees)
    if not isinstance(genomes, Packed | dict | Array | np.ndarray) and not is_structured:
        raise InputError(
            f"{method} must return the genomes as an array, not {type(genomes).__name__}."
        )
    are_bits = isinstance(space, Booleans) and isinstance(genomes, Array | np.ndarray)
    if are_bits and (genomes.dtype != bool or genomes.shape != (n, space.length)):
        raise InputError(
            f"{method} must return the genomes as bool[{n}, {space.length}], which is "
            f"[population_size, length], not {type_of(genomes)}."
        )
    words = jnp.asarray(space.pack(genomes, f"The genomes from {method}").words)
    if words.shape != state.population.shape:
        raise InputError(f"{method} must return population_size ({n}) genomes, not {len(words)}.")
    return words


def first_memory(algorithm: str, memory: PyTree) -> PyTree:
    """Memory as arrays with definite types."""
    memory = map_fitness(lambda kept: Fitness(kept.rows), memory)
    return as_carry(memory, f"{algorithm}.start must return")


def checked_memory(method: str, memory: PyTree, before: PyTree) -> PyTree:
    """Memory with the shapes and types that `start` gave it."""
    mend = "For fitness, start with jaxga.Fitness.worst(shape)."
    return next_carry(memory, before, method, "memory", mend)


def checked_report(algorithm: str, report: object) -> dict[str, Array]:
    """A report as named arrays."""
    if not isinstance(report, dict) or not all(str(name).isidentifier() for name in report):
        raise InputError(f"{algorithm}.report must return a dict of names and arrays.")
    return {name: jnp.asarray(value) for name, value in report.items()}
