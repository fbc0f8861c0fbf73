"""Checks of what an algorithm's methods return, with errors in its author's terms."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga.algorithms._kept_fitness import map_fitness
from jaxga.algorithms._state import State
from jaxga.spaces import Dict, Packed, Perturbations
from jaxga.spaces._bits import Booleans
from jaxga.typing import PyTree, Values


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
    is_structured = space.is_pytree or isinstance(space, Dict)
    if not isinstance(genomes, Packed | dict | Array | np.ndarray) and not is_structured:
        raise InputError(
            f"{method} must return the genomes as an array, not {type(genomes).__name__}."
        )
    are_bits = isinstance(space, Booleans) and isinstance(genomes, Array | np.ndarray)
    if are_bits and (genomes.dtype != bool or genomes.shape != (n, space.length)):
        raise InputError(
            f"{method} must return the genomes as bool[{n}, {space.length}], which is "
            f"[population_size, length], not {_kind(genomes)}."
        )
    words = jnp.asarray(space.pack(genomes, f"The genomes from {method}").words)
    if words.shape != state.population.shape:
        raise InputError(f"{method} must return population_size ({n}) genomes, not {len(words)}.")
    return words


def first_memory(algorithm: str, memory: PyTree) -> PyTree:
    """Memory as arrays with definite types."""

    def array(value: object) -> Array:
        if not isinstance(value, Array | np.ndarray | np.generic | int | float):
            raise InputError(f"{algorithm}.start must return arrays and numbers, not {value!r}.")
        value = jnp.asarray(value)
        return jnp.array(value, value.dtype) if value.weak_type else value

    return jax.tree.map(array, map_fitness(lambda kept: Fitness(kept.rows), memory))


def checked_memory(method: str, memory: PyTree, before: PyTree) -> PyTree:
    """Memory with the shapes and types that `start` gave it."""
    if not jax.tree.leaves((memory, before)):
        return before
    if len({jax.tree.structure(memory), jax.tree.structure(before)}) > 1:
        raise InputError(
            f"{method} must return memory with the entries that start gave it, {_entries(before)}, "
            f"not {_entries(memory)}. For fitness, start with jaxga.Fitness.worst(shape)."
        )

    def same(path: jax.tree_util.KeyPath, new: ArrayLike, old: Array) -> Array:
        new = jnp.asarray(new)
        kinds = (jnp.floating, jnp.integer)
        is_alike = new.dtype == old.dtype or any(
            jnp.issubdtype(new.dtype, k) and jnp.issubdtype(old.dtype, k) for k in kinds
        )
        if new.shape != old.shape or not is_alike:
            raise InputError(
                f"{method} returned memory{jax.tree_util.keystr(path[:1])} as {_kind(new)}, and "
                f"start made it {_kind(old)}. It must keep its shape and type."
            )
        return (
            new
            if new.dtype == old.dtype and not jax.typeof(new).weak_type
            else jnp.array(new, old.dtype)
        )

    return jax.tree.map_with_path(same, memory, before)


def checked_report(algorithm: str, report: object) -> dict[str, Array]:
    """A report as named arrays."""
    if not isinstance(report, dict) or not all(str(name).isidentifier() for name in report):
        raise InputError(f"{algorithm}.report must return a dict of names and arrays.")
    return {name: jnp.asarray(value) for name, value in report.items()}


def _kind(array: Values) -> str:
    return f"{array.dtype}{list(array.shape)}"


def _entries(memory: PyTree) -> str:
    if isinstance(memory, dict):
        return "{" + ", ".join(f"{name!r}: {_entries(part)}" for name, part in memory.items()) + "}"
    return "array" if isinstance(memory, Array | int | float) else type(memory).__name__
