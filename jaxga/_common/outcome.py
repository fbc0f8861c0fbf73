"""`jaxga.Outcome`. A worker process imports this file, so it must not import JAX."""

from collections.abc import Mapping
from typing import NamedTuple


class Outcome(NamedTuple):
    """All that one evaluation found. A fitness function may return this in place of its value.

    Attributes:
        value: the fitness, or a value for each objective.
        violation: by how much the genome breaks a constraint, or an amount for each of several.
            0 or less is feasible.
        extras: other outputs by name: numbers, or arrays whose shape never changes. They do not
            affect the search, and stay with their genome.

    >>> import jaxga
    >>> def simulate(genome):
    ...     return jaxga.Outcome(genome.sum(), genome.sum() - 3, {"first": genome[0]})
    >>> results = jaxga.run(jaxga.GA(), jaxga.problems.from_function(simulate, 5), generations=9)
    >>> results.best_genome_fitness.item(), results["best_extras.first"].shape
    (3, (1,))
    """

    value: object
    violation: object = None
    extras: Mapping[str, object] | None = None
