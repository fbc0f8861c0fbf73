"""The protocol between problems and everything that uses them."""

import functools
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks, _kernels
from jaxga._checks import InputError
from jaxga._fitness import scoring
from jaxga._fitness.decoding import decode
from jaxga._fitness.fitness import Fitness, directions
from jaxga._kernels import random
from jaxga._tracing.batching import in_any_batch
from jaxga._tracing.compiling import jit, trace
from jaxga._tracing.guard import call_method, trace_users
from jaxga._tracing.node import Node, PyTree, Values, assign, is_ours, static
from jaxga._tracing.programs import Closure
from jaxga.spaces._bits import Booleans
from jaxga.spaces._dict import as_space
from jaxga.spaces._space import Genomes, Packed, Space

Objectives = int | tuple[str, ...]
"""The number of objectives, or their names."""


class Recipe(NamedTuple):
    """The call that made a problem. Sweeps repeat it, and results describe it.

    A file's problem is described by its content. Its `source` is the call that read the file.
    """

    build: Callable[..., "Problem"]
    arguments: dict[str, object]
    source: "Recipe | None" = None


class Frequency(NamedTuple):
    """Something that a run can record: its dimensions, and how many genomes have it."""

    dimensions: tuple[str, ...]
    counter: Callable[[Array], Array]


class Problem(Node):
    """A fitness function on a space. The functions of `jaxga.problems` make the usual ones.

    A subclass declares its data as fields, which can then be swept, and defines `fitness`. It
    may also define `constraint`, and set `minimise`, `noisy` and `objectives`.

    Attributes:
        space: the legal genomes. A number stands for that many bits.

    >>> import jaxga
    >>> class Near(jaxga.problems.Problem):
    ...     ones: int = 2
    ...     minimise = True
    ...
    ...     def fitness(self, key, genome):
    ...         return abs(genome.sum() - self.ones)
    >>> Near(3).evaluate([[1, 0, 1], [0, 0, 0]]).tolist()
    [0, 2]
    """

    space: Space = static()

    # These have no annotations, which would make them fields of every problem.
    minimise = cast(bool | tuple[bool, ...], False)
    objectives = cast(Objectives, 1)
    noisy = False

    on_host: ClassVar[bool] = False
    recipe: ClassVar[Recipe | None] = None
    content: ClassVar[object] = None  # The exact clauses or pairs, which `solve` searches.

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, "space", as_space(self.space))

    @property
    def length(self) -> int:
        """The number of loci in a genome."""
        return self.space.length

    def fitness(self, key: Array, genome: Genomes) -> PyTree:
        """For a subclass to define: the fitness of one genome, or a value for each objective."""
        raise InputError(f"{type(self).__name__} must define fitness(self, key, genome).")

    def constraint(self, genome: Genomes) -> PyTree:
        """For a subclass to define: by how much one genome breaks each constraint."""
        return None

    def score(self, key: random.Key, population: Packed) -> Fitness:
        """The fitness of a whole population. Override this to work on packed words, for speed."""
        limit = None if is_ours(self.constraint) else self.constraint
        one = trace_fitness(f"{type(self).__name__}.fitness", self, self.fitness, limit)
        return score_each(self, one, key, population)

    def evaluate(self, genomes: Genomes, key: random.Key | None = None) -> Values:
        """The fitness of each genome: [n], or [n, objectives]. Only a noisy problem needs a key.

        Values that need 64 bits come back as a NumPy array when JAX has those types off.
        """
        if key is None and self.noisy:
            raise InputError("This problem is noisy. Pass a key: evaluate(genomes, key=0).")
        fitness = evaluate(0 if key is None else key, self, genomes)
        return fitness.values if len(fitness.encodings) > 1 else _exact(fitness)

    def violation(self, genomes: Genomes) -> Array:
        """How far each genome breaks the constraints: [n], 0 if it is feasible."""
        return evaluate(0, self, genomes).violation

    def frequencies(self) -> dict[str, Frequency]:
        """What a run on this problem can record, by name."""
        if not isinstance(self.space, Booleans):
            return {}
        ones = functools.partial(_kernels.count_ones, length=self.length)
        return {"one_frequency": Frequency(("locus",), ones)}

    def __repr__(self) -> str:
        if self.recipe is None:
            return super().__repr__() if not is_ours(type(self)) else f"<problem on {self.space}>"
        build, arguments, _ = self.recipe.source or self.recipe
        plain = (f"{k}={v!r}" for k, v in arguments.items() if isinstance(v, int | float | str))
        where = f"{self.length} loci" if isinstance(self.space, Booleans) else self.space
        return f"<{build.__name__}({', '.join(plain)}) on {where}>"


def evaluate(key: random.Key, problem: Problem, genomes: Genomes | Packed) -> Fitness:
    """The `Fitness` of genomes. The key draws the noise, and `split` may be given it as well.

    >>> from jaxga import operators, problems
    >>> operators.evaluate(0, problems.onemax(3), [[1, 0, 1], [0, 0, 1]])
    Fitness([2, 1])
    """
    stream, population = random.stream_of(key, random.NOISE), problem.space.pack(genomes)
    return (
        problem.score(stream, population)
        if problem.on_host
        else _score(problem, stream, population)
    )


@jit
def _score(problem: Problem, stream: random.Stream, population: Packed) -> Fitness:
    fitness = call_method(problem.score, stream, population)
    if not isinstance(fitness, Fitness) or fitness.shape != (len(population),):
        raise InputError(
            f"{type(problem).__name__}.score must return jaxga.Fitness.of(values), with a value "
            f"for each of the {len(population)} genomes."
        )
    return fitness


def _exact(fitness: Fitness) -> Values:
    return decode(fitness.words, fitness.encodings[0])


def checked_objectives(objectives: object) -> Objectives:
    """Check a number of objectives, or their names."""
    if not isinstance(objectives, list | tuple):
        return _checks.whole("objectives", objectives, 1, 64)
    if not all(isinstance(n, str) for n in objectives) or len(set(objectives)) != len(objectives):
        raise InputError(f"objectives must be a number or distinct names, not {objectives!r}.")
    _checks.whole("The number of objectives", len(objectives), 1, 64)
    return tuple(objectives)


def count_of(objectives: Objectives) -> int:
    """The number of objectives."""
    return objectives if isinstance(objectives, int) else len(objectives)


def by_objective(value: PyTree, objectives: Objectives) -> list[PyTree]:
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


def trace_fitness(
    what: str,
    problem: Problem,
    fitness: Callable[[Array, Genomes], PyTree],
    constraint: Callable[[Genomes], PyTree] | None,
) -> Closure:
    """Trace a user's functions into one, from a genome and a raw key to values and a violation."""
    objectives = checked_objectives(problem.objectives)

    def outputs(genome: Genomes, key: Array) -> tuple[list[Array], Array | None]:
        values = by_objective(fitness(random.typed(key), genome), objectives)
        values = [jnp.asarray(by_objective(value, 1)[0]) for value in values]
        if constraint is None:
            return values, None
        amounts = jnp.asarray(constraint(genome))
        if amounts.dtype == np.float64:  # A tiny violation must not round to none.
            amounts = jnp.where(amounts > 0, jnp.maximum(amounts, np.finfo("f4").tiny), amounts)
        return values, jnp.maximum(amounts.astype(jnp.float32), 0).sum()

    words, key = (jax.ShapeDtypeStruct((n,), jnp.uint32) for n in (problem.space.words, 2))
    genome = jax.eval_shape(problem.space.decode, words)
    watch = [] if is_ours(problem.fitness) and fitness == problem.fitness else [fitness, constraint]
    other_way = ", or use problems.from_host, which takes any Python"
    return trace_users(what, outputs, genome, key, other_way=other_way, watch=watch)


def score_each(problem: Problem, one: Closure, key: random.Key, population: Packed) -> Fitness:
    """Score a population with what `trace_fitness` made."""

    def every(one: Closure, keys: Array, words: Array) -> PyTree:
        return jax.vmap(one)(problem.space.decode(words), keys)

    keys = random.keys(random.stream_of(key, random.NOISE), (len(population),))
    arguments = one, keys, population.words
    columns, violation = in_any_batch(trace(every, *arguments), *arguments)
    signs = directions(problem.minimise, len(columns))
    return Fitness.joined(list(map(scoring.from_array, columns, signs)), violation)
