"""The protocol between problems and everything that uses them."""

import functools
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _kernels
from jaxga._common.checks import InputError
from jaxga._fitness import scoring
from jaxga._fitness.active import only_first
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import Encoding
from jaxga._fitness.fitness import Fitness, directions, fitness_from_objectives
from jaxga._fitness.outcomes import Objectives
from jaxga._fitness.spread import spread_of
from jaxga._kernels import random
from jaxga._tracing.carry import next_carry
from jaxga._tracing.compiling import jit
from jaxga._tracing.guard import call_guarded, call_method
from jaxga._tracing.node import (
    Node,
    Origin,
    assign,
    check_narrowing,
    fields,
    overrides,
    replace,
    static,
)
from jaxga._tracing.programs import Closure
from jaxga.problems._context import checked_context, from_named_arrays
from jaxga.problems._per_genome import score_each, trace_fitness
from jaxga.spaces._bits import Booleans
from jaxga.spaces._conversion import as_space
from jaxga.spaces._perturbations import Perturbations
from jaxga.spaces._space import Packed, Space
from jaxga.typing import Genomes, PyTree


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


class Problem(Node, trusted=True):
    """A fitness function on a space. The functions of `jaxga.problems` make the usual ones.

    A subclass declares its data as fields, which can then be swept, and defines `fitness`. It
    may also define `constraint`, and set `minimise`, `noisy`, `objectives` and `blocks`. To
    change with time, it declares a field `context`, and defines `next_context`.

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
    noisy = cast(bool | str, False)
    blocks = cast(int | None, None)

    on_host: ClassVar[bool] = False  # Whether `score` is plain Python, and cannot be traced.
    in_doubles: ClassVar[bool] = False  # Whether a run turns on 64 bits for it by itself.
    known_as: ClassVar[str | None] = None  # What results call this instance, in place of a digest.
    recipe: ClassVar[Recipe | None] = None
    content: ClassVar[object] = None  # The exact clauses or pairs, which `solve` searches.
    __has_origin__ = True

    def __post_init__(self) -> None:
        super().__post_init__()
        assign(self, "space", as_space(self.space))
        check_narrowing(self)

    @property
    def length(self) -> int:
        """The number of loci in a genome."""
        return self.space.length

    @functools.cached_property
    def optimum(self) -> float | None:
        """The best possible value, without noise, or None if that is not known."""
        return None

    @functools.cached_property
    def changes(self) -> bool:
        """Whether its context may differ from one generation to the next."""
        return overrides(self, Problem, "next_context")

    def fitness(self, key: Array, genome: PyTree) -> PyTree:
        """For a subclass to define: score one genome. jaxga maps it over the rows with `vmap`.

        Args:
            key: a JAX key, fresh at each evaluation. If you use it, set `noisy = True`.
            genome: of the space's shape and type. For bits, bool[length].

        Returns:
            A scalar, an array of [objectives], or an `Outcome` with one of those as its value.
        """
        raise InputError(f"{type(self).__name__} must define fitness(self, key, genome).")

    def constraint(self, genome: PyTree) -> PyTree:
        """For a subclass to define: by how much one genome breaks each constraint.

        Returns:
            A scalar, or an array with an amount for each constraint. 0 or less is feasible.
        """
        return None

    def score(self, key: random.Key, population: Packed) -> Fitness:
        """The fitness of a whole population. Override this to work on packed words, for speed.

        Args:
            key: a key for the whole population.
            population: n genomes. `population.words` is uint32[n, words].

        Returns:
            `Fitness.of(values)`, for values of [n] or [n, objectives]. The problem's `minimise`
            and `constraint` still hold.
        """
        return score_each(self, self.traced(), key, population)

    def traced(self) -> Closure:
        """The fitness and the constraint, as one function of a genome and a raw key."""
        constraint = self.constraint if overrides(self, Problem, "constraint") else None
        what = f"{type(self).__name__}.fitness"
        return trace_fitness(what, self, self.fitness, constraint, watch=self)

    def next_context(self, key: Array, genomes: Genomes, fitness: Fitness) -> PyTree:
        """For a subclass to define: what its field `context` holds in the next generation.

        Each trial has a context of its own, which starts as the problem's.

        Args:
            key: a JAX key, fresh in each generation.
            genomes: the population that was just evaluated, with a row for each genome.
            fitness: their `Fitness`, with its `values` and `extras`.

        Returns:
            A pytree with the structure, shapes and types of `self.context`.
        """
        return None

    def evaluate(
        self, genomes: Genomes, key: random.Key | None = None, *, context: PyTree = None
    ) -> Array:
        """The fitness of each genome: [n], or [n, objectives]. Only a noisy problem needs a key.

        Values that need 64 bits come back as a NumPy array when JAX has those types off.

        Args:
            context: for a problem that has one, the context to evaluate in. None is its first.

        Raises:
            InputError: if the genomes are not legal, or a noisy problem gets no key.
        """
        if key is None and self.noisy:
            raise InputError("This problem is noisy. Pass a key: evaluate(genomes, key=0).")
        with precision_for(self, calls_python=True):
            problem = in_context(self.current(), context)
            fitness = evaluate(0 if key is None else key, problem, genomes)
        return (
            fitness.values
            if len(fitness.encodings) > 1
            else decode(fitness.words, fitness.encodings[0])
        )

    def violation(self, genomes: Genomes) -> Array:
        """How far each genome breaks the constraints: [n], 0 if it is feasible."""
        with precision_for(self, calls_python=True):
            return evaluate(0, self.current(), genomes).violation

    def frequencies(self) -> dict[str, Frequency]:
        """What a run on this problem can record, by name."""
        if not isinstance(self.space, Booleans):
            return {}
        ones = functools.partial(_kernels.count_ones, length=self.length)
        return {"one_frequency": Frequency(("locus",), ones)}

    def context_from(self, arrays: Mapping[str, np.ndarray]) -> PyTree:
        """A context, from one trial's variables in the results."""
        return from_named_arrays(context_of(self), arrays)

    def arguments(self) -> dict[str, object]:
        """What results say of the problem: the arguments of its recipe, or else its fields."""
        if self.recipe is None:
            return {field.name: value for field, value in fields(self)}
        return self.recipe.arguments

    def current(self) -> "Problem":
        """The problem, made again if data that it has copied has changed since."""
        return self

    def __repr__(self) -> str:
        if self.recipe is None:
            return super().__repr__()
        build, arguments, _ = self.recipe.source or self.recipe
        plain = (f"{k}={v!r}" for k, v in arguments.items() if isinstance(v, int | float | str))
        where = f"{self.length} loci" if isinstance(self.space, Booleans) else self.space
        return f"<{build.__name__}({', '.join(plain)}) on {where}>"


def precision_for(problem: Problem, calls_python: bool = False) -> AbstractContextManager[object]:
    """64 bits, if the user has turned them on, or if the genomes need them.

    A Python fitness must never see that, so it is not done around code that `calls_python`.
    """
    is_wide = problem.in_doubles or (
        problem.on_host and not calls_python and problem.space.has_doubles()
    )
    return jax.enable_x64(is_wide or jax.config.values["jax_enable_x64"])


def original(problem: Problem) -> Problem:
    """The problem with its recipe and content, if this is a copy that has the same numbers."""
    origin = vars(problem).get("origin", Origin(None)).node
    if origin is None:
        return problem.current()
    old, new = jax.tree.leaves(origin), jax.tree.leaves(problem)
    is_same = len({jax.tree.structure(origin), jax.tree.structure(problem)}) == 1 and all(
        np.array_equal(jnp.asarray(a), jnp.asarray(b)) for a, b in zip(old, new, strict=True)
    )
    return origin if is_same else problem


def context_of(problem: Problem) -> PyTree:
    """The problem's context as arrays, or None if it has none."""
    if not overrides(problem, Problem, "next_context"):
        return None
    if "context" not in vars(problem):
        raise InputError(f"{type(problem).__name__} has next_context, so it needs a field context.")
    return checked_context(vars(problem)["context"])


def in_context(problem: Problem, context: PyTree) -> Problem:
    """The problem with another context. With None, it is as it was."""
    if context is None:
        return problem
    if (first := context_of(problem)) is None:
        raise InputError(
            f"{problem} has no context. Pass context= to from_function, or leave it out."
        )
    return replace(problem, context=next_carry(context, first, "The caller", "the context"))


def evaluate_and_update(
    key: Array, problem: Problem, genomes: PyTree, context: PyTree, active: Array | None
) -> tuple[Fitness, PyTree]:
    """The fitness of a generation in a trial's context, and the context that follows."""
    problem = in_context(problem, context)
    fitness = only_first(evaluate(key, problem, genomes), active)
    return fitness, None if context is None else _next_context(problem, key, genomes, fitness)


@jit
def _next_context(problem: Problem, key: Array, population: Packed, fitness: Fitness) -> PyTree:
    def call(problem: Problem, key: Array, population: Packed, fitness: Fitness) -> PyTree:
        # XLA never makes these if they are not used, so a strategy need not hold them.
        genomes = problem.space.whole(population.genomes)
        found = problem.next_context(key, genomes, fitness)
        return next_carry(found, context_of(problem), "The update", "the context")

    own = random.jax_key(random.stream_of(key, random.CONTEXT))
    return call_guarded(
        "the context's update", call, problem, own, population, fitness, watch=problem
    )


def evaluate(key: random.Key, problem: Problem, genomes: PyTree) -> Fitness:
    """The `Fitness` of genomes. The key draws the noise, and `split` may be given it as well.

    Returns:
        A `Fitness` of shape (n,), for n rows of genomes.

    Raises:
        InputError: if the genomes are not legal.

    >>> from jaxga import operators, problems
    >>> operators.evaluate(0, problems.onemax(3), [[1, 0, 1], [0, 0, 1]])
    Fitness([2, 1])
    """
    stream = random.stream_of(key, random.NOISE)
    are_perturbed = isinstance(genomes, Perturbations)  # They are read just as `Packed` is.
    population = cast(Packed, genomes) if are_perturbed else problem.space.pack(genomes)
    if problem.on_host:
        return problem.score(stream, population)
    return _score(problem, stream, population)


@jit
def _score(problem: Problem, stream: random.Stream, population: Packed) -> Fitness:
    fitness = call_method(problem, "score", stream, population)
    if not isinstance(fitness, Fitness) or fitness.shape != (len(population),):
        raise InputError(
            f"{type(problem).__name__}.score must return jaxga.Fitness.of(values), with a value "
            f"for each of the {len(population)} genomes."
        )
    if not overrides(problem, Problem, "score"):
        return fitness
    return _with_settings(problem, fitness, population)


def _with_settings(problem: Problem, fitness: Fitness, population: Packed) -> Fitness:
    """Give the result of a problem's own `score` the direction and constraint that it left out."""
    flags = directions(problem.minimise, len(fitness.encodings))
    must_turn = [
        flag and not own.minimise for flag, own in zip(flags, fitness.encodings, strict=True)
    ]
    has_constraint = overrides(problem, Problem, "constraint")
    if not any(must_turn) and not has_constraint:
        return fitness
    violation = fitness.violation if fitness.layout.constrained else None
    if has_constraint:

        def broken(words: Array) -> Array:
            return scoring.total_violation(
                problem.constraint(problem.space.whole(problem.space.decode(words)))
            )

        what = f"{type(problem).__name__}.constraint"
        amounts = call_guarded(what, jax.vmap(broken), population.words, watch=problem)
        violation = jnp.maximum(fitness.violation, amounts)
    objectives = []
    for own, turns in zip(fitness.objectives, must_turn, strict=True):
        words, encoding = own.words, own.encodings[0]
        if turns:
            is_number = ~jnp.isnan(own.spread.gap)
            words = [jnp.where(is_number, ~word, 0) for word in words]
            encoding = Encoding(encoding.kind, minimise=True)
        objectives.append(scoring.Objective(words, encoding, spread_of(words, encoding)))
    return fitness_from_objectives(objectives, violation, fitness.extras)
