"""Reading what a fitness function returned, or what `tell` was told, as `Fitness`."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._common.outcome import Outcome
from jaxga._fitness import extras, scoring
from jaxga._fitness.fitness import Fitness, directions, fitness_from_objectives
from jaxga._tracing.node import has_tracers
from jaxga.typing import PyTree

Objectives: TypeAlias = int | tuple[str, ...]
"""The number of objectives, or their names."""


def checked_objectives(objectives: object) -> Objectives:
    """Check a number of objectives, or their names."""
    if not isinstance(objectives, list | tuple):
        return checks.whole("objectives", objectives, 1, 64)
    if not all(isinstance(n, str) for n in objectives) or len(set(objectives)) != len(objectives):
        raise InputError(f"objectives must be a number or distinct names, not {objectives!r}.")
    checks.whole("The number of objectives", len(objectives), 1, 64)
    return tuple(objectives)


def count_of(objectives: Objectives) -> int:
    """The number of objectives."""
    return objectives if isinstance(objectives, int) else len(objectives)


def by_objective(value: Unchecked, objectives: Objectives) -> list[Unchecked]:
    """What a user's function returned for one genome, as a list with a value for each objective."""
    count = count_of(objectives)
    if isinstance(value, Mapping) and not isinstance(objectives, int):
        if set(value) != set(objectives):
            raise InputError(f"The function must return the keys {objectives}, not {tuple(value)}.")
        return [value[name] for name in objectives]
    is_row = isinstance(value, tuple | list) or getattr(value, "ndim", 0) == 1
    if is_row and len(value) == count:
        return list(value)
    is_scalar = getattr(value, "shape", None if is_row else ()) == ()
    if count == 1 and is_scalar and not isinstance(value, Mapping | None):
        return [value]
    found = f"{len(value)} values" if isinstance(value, tuple | list) else type(value).__name__
    found = getattr(value, "shape", found)
    if count > 1:
        raise InputError(
            f"The function must return {count} objectives for one genome, not {found}."
        )
    raise InputError(
        f"The fitness function must return one number for one genome, not {found}. Reduce it to "
        "a scalar, for example with .sum(), or pass objectives= if there are several."
    )


def as_outcome(result: object, violation: object = None) -> Outcome:
    """A function's result as an `Outcome`, with the violation that a second function found."""
    outcome = result if isinstance(result, Outcome) else Outcome(result)
    if violation is None:
        return outcome
    both = violation if outcome.violation is None else [outcome.violation, violation]
    return outcome._replace(violation=both)


def as_arrays(outcome: Outcome, objectives: Objectives) -> Outcome:
    """A JAX function's outcome for one genome, checked: a list of scalars, a float32 and a dict."""
    values = [jnp.asarray(by_objective(v, 1)[0]) for v in by_objective(outcome.value, objectives)]
    violation = None if outcome.violation is None else scoring.total_violation(outcome.violation)
    return Outcome(values, violation, extras.as_arrays(outcome.extras))


def from_arrays(outcomes: PyTree, minimise: object) -> Fitness:
    """The fitness of a population, from a `vmap` of `as_arrays`."""
    columns, violation, named = outcomes
    flags = directions(minimise, len(columns))
    return fitness_from_objectives(list(map(scoring.from_array, columns, flags)), violation, named)


def from_results(
    results: Sequence[Unchecked],
    objectives: Objectives,
    minimise: object,
    constrained: bool = False,
) -> Fitness:
    """The fitness of a population, from a Python value or an `Outcome` for each genome.

    It has constraints if `constrained`, or if any outcome has a violation.
    """
    violation, named = [0.0] * len(results) if constrained else None, None
    if Outcome in set(map(type, results)):
        results, amounts, each = zip(*map(as_outcome, results), strict=True)
        named = extras.by_name(each)
        if any(amount is not None for amount in amounts):
            violation = [0.0 if amount is None else amount for amount in amounts]
    columns = [results]
    if objectives != 1:
        columns = list(zip(*(by_objective(r, objectives) for r in results), strict=True))
    flags = directions(minimise, len(columns))
    return fitness_from_objectives(
        list(map(scoring.from_numbers, columns, flags)), violation, named
    )


def by_genome(result: Unchecked, n: int, what: str) -> list[Unchecked]:
    """One result for a whole population of n, as a list with an entry for each genome.

    Arrays have a row for each genome. So has each entry of a dict, and each part of an `Outcome`.
    """
    if isinstance(result, Outcome):
        value, violation = (_columns_by_genome(part, n, what) for part in result[:2])
        extras.checked_names(result.extras)
        named = by_genome(result.extras, n, what) if result.extras else [None] * n
        return list(map(Outcome, value, violation, named))
    if isinstance(result, Mapping):
        columns = [by_genome(part, n, what) for part in result.values()]
        return [dict(zip(result, row, strict=True)) for row in zip(*columns, strict=True)]
    if not isinstance(result, list | tuple):
        result = np.asanyarray(result)
    if not getattr(result, "ndim", 1) or len(result) != n:
        found = getattr(result, "shape", (len(result),) if isinstance(result, Sequence) else ())
        raise InputError(
            f"{what} one value for each of the {n} genomes, not the shape {found}. "
            "Several go in a row."
        )
    return result.tolist() if type(result) is np.ndarray else list(result)


def _columns_by_genome(part: Unchecked, n: int, what: str) -> list[Unchecked]:
    """In an `Outcome`, a list of arrays has one for each objective or constraint."""
    if part is None:
        return [None] * n
    if isinstance(part, list | tuple) and part and all(getattr(p, "ndim", 0) for p in part):
        return list(zip(*(by_genome(column, n, what) for column in part), strict=True))
    return by_genome(part, n, what)


def from_population(
    result: Unchecked, violation: Unchecked, n: int, objectives: Objectives, minimise: object
) -> Fitness:
    """The fitness of a population, from one result for all of it, in JAX or on the host."""
    what, leaves = "fitness must have", jax.tree.leaves(as_outcome(result).value)
    is_list = isinstance(result, list | tuple) and not isinstance(result, Outcome)
    if is_list or not all(isinstance(leaf, jax.Array) for leaf in leaves):
        if not has_tracers((result, violation)):
            results = by_genome(result, n, what)
            if violation is not None:
                results = list(
                    map(as_outcome, results, by_genome(violation, n, "violation must have"))
                )
            return from_results(results, objectives, minimise)
        if is_list:
            result = jax.tree.map(lambda *parts: jnp.stack(parts), *result)
    outcome = jax.tree.map(jnp.asarray, as_outcome(result))
    amounts = None if violation is None else jnp.asarray(violation)
    for leaf in jax.tree.leaves((outcome, amounts)):
        if leaf.shape[:1] != (n,):
            raise InputError(
                f"{what} one value for each of the {n} genomes, not the shape {leaf.shape}."
            )
    arrays = jax.vmap(lambda *own: as_arrays(as_outcome(*own), objectives))(outcome, amounts)
    return from_arrays(arrays, minimise)
