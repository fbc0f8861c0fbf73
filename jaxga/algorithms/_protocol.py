"""The protocol that every algorithm follows, ours and yours."""

import functools
import operator
from collections.abc import Mapping, Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _checks, _kernels
from jaxga._checks import InputError
from jaxga._fitness.fitness import Fitness, narrowed, widened
from jaxga._fitness.ranking import best_of
from jaxga._kernels import random
from jaxga._tracing.compiling import jit
from jaxga._tracing.guard import call_users
from jaxga._tracing.node import (
    Node,
    PyTree,
    Values,
    check_whole,
    has_tracers,
    is_ours,
    replace,
    static,
    users_code,
)
from jaxga._tracing.schedules import at_generation
from jaxga.algorithms._outputs import (
    checked_memory,
    checked_population,
    checked_report,
    first_memory,
)
from jaxga.algorithms._state import Info, State, map_fitness
from jaxga.operators._sampling import MAX_POPULATION
from jaxga.problems._problem import Problem, count_of, evaluate
from jaxga.spaces import Bits, Dict, Packed, Space
from jaxga.spaces._dict import SpaceLike, as_space
from jaxga.spaces._space import Genomes

Bred = tuple[Genomes, PyTree]
"""The next population, and the next memory."""


class Algorithm(Node):
    """The base of the algorithms. A subclass declares its settings as fields, and defines `breed`.

    An algorithm is frozen, and its numbers are traced, so a sweep over them compiles once. A float
    field also takes a schedule. Declare a size with `jaxga.static(default=...)`. `init`, `ask`,
    `tell` and `step` are pure functions: jit, vmap and scan them freely.

    Attributes:
        population_size: the number of genomes evaluated in each generation.
        spaces: the kinds of space that it can search.
        dimensions: names for the axes of the arrays in its `report`.

    >>> import jax, jaxga
    >>> class RandomSearch(jaxga.Algorithm):
    ...     def breed(self, key, state, fitness):
    ...         return state.space.sample(key, self.population_size), state.memory
    >>> results = jaxga.run(RandomSearch(), jaxga.problems.onemax(5), generations=9)
    >>> int(results.best_genome_fitness[0])
    5
    """

    population_size: int = static(default=100)

    spaces: ClassVar[tuple[type[Space], ...]] = (Space,)
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    exact_on_bits: ClassVar[bool] = False
    """Whether our `breed` rounds alike in any batch. If not, a CPU runs it trial by trial."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole(self, "population_size", 1, MAX_POPULATION)

    def start(self, state: State) -> PyTree:
        """For a subclass to define: the memory before generation 0, such as a dict of arrays."""
        return {}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        """For a subclass to define: the next genomes and memory, given these genomes' fitness."""
        raise InputError(f"{type(self).__name__} must define breed(self, key, state, fitness).")

    def report(self, state: State) -> dict[str, Array]:
        """For a subclass to define: values to record, from the state after a generation.

        A run records each single number in every generation, and an array if `record` names it.
        """
        return {}

    def first_population(self, key: random.Key, state: State, given: int) -> Genomes:
        """For a subclass to define: generation 0. The first `given` genomes are the user's own."""
        return state.packed

    def survivors(self, state: State) -> tuple[Genomes, Fitness] | None:
        """For a subclass to define: the genomes that it keeps, from which a run takes its front."""
        return None

    def init(
        self,
        key: random.Key,
        length: SpaceLike | Problem,
        genomes: Genomes = None,
        *,
        objectives: int = 1,
    ) -> State:
        """The state before generation 0.

        Args:
            key: an int or a JAX key.
            length: the number of bits, a space, or a problem.
            genomes: genomes to start from, with a row for each. Random ones fill the other rows.
            objectives: the number of objectives, unless a problem is given.
        """
        if isinstance(length, Problem):
            objectives, length = count_of(length.objectives), length.space
        space = as_space(length)
        given = None if genomes is None else space.pack(genomes)
        return first_state(
            self, random.raw(key), space, given, _checks.whole("objectives", objectives)
        )

    def ask(self, state: State) -> Genomes:
        """The genomes to evaluate, with a row for each. For bits, bool[population_size, length]."""
        return state.genomes

    def tell(
        self,
        key: random.Key,
        state: State,
        fitness: Fitness | Values,
        *,
        minimise: bool | Sequence[bool] = False,
        violation: Values = None,
    ) -> tuple[State, Info]:
        """Breed the next generation from the fitness of the genomes that `ask` gave.

        Args:
            key: a fresh key for each generation.
            state: the state that was passed to `ask`.
            fitness: a value for each genome, or a row with one for each objective. NumPy and
                Python values keep their precision.
            minimise: whether lower is better: one flag, or one for each objective.
            violation: how far each genome breaks the constraints, 0 if it is feasible.
        """
        n, several = self.population_size, state.objectives > 1
        wanted = {"fitness": (n, state.objectives) if several else (n,), "violation": (n,)}
        if not isinstance(fitness, Fitness):
            for name, values in (("fitness", fitness), ("violation", violation)):
                if values is not None and np.shape(values) != wanted[name]:
                    raise InputError(
                        f"{name} must have the shape {wanted[name]}, not {np.shape(values)}. "
                        "For several objectives, tell init how many: init(..., objectives=2)."
                    )
            fitness = Fitness.of(fitness, minimise, violation)
        return _refusing_illegal(*advance(self, random.raw(key), state, fitness))

    def step(self, key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
        """One generation: evaluate the population on `problem`, then breed the next."""
        both_bits = type(problem.space) is type(state.space) is Bits  # Their densities may differ.
        if problem.length != state.length or not (both_bits or problem.space == state.space):
            raise InputError(
                f"The state has {state.length} loci and the problem {problem.length}, of "
                f"{state.space} and {problem.space}. Make the state with init(key, problem)."
            )
        key = random.raw(key)
        fitness = evaluate(key, problem, Packed(state.population, problem.space))
        return _refusing_illegal(*advance(self, key, state, fitness))


def check_space(algorithm: Algorithm, space: Space) -> None:
    """Refuse a space with a part that the algorithm cannot search."""
    if not isinstance(space, algorithm.spaces) or not all(
        isinstance(p, algorithm.spaces) for _, p, _ in space.parts()
    ):
        kinds = " or ".join(kind.__name__ for kind in algorithm.spaces if kind is not Dict)
        raise InputError(
            f"{type(algorithm).__name__} searches {kinds}, not {space}. jaxga.GA() searches any "
            "space."
        )


def illegal_genome(space: Space) -> InputError:
    """The error for a genome that a user's code bred outside its space."""
    return InputError(
        f"Your operator, repair or breed made a genome that is not legal: {space.rule}. "
        "Mend it there, for example with jnp.clip."
    )


def _refusing_illegal(state: State, info: Info) -> tuple[State, Info]:
    if info.illegal is not None and not has_tracers(info.illegal) and info.illegal:
        raise illegal_genome(state.space)
    return state, info


@jit
def first_state(
    algorithm: Algorithm, key: Array, space: Space, given: Packed | None, objectives: int
) -> State:
    """See `Algorithm.init`."""
    n, name, count = algorithm.population_size, type(algorithm).__name__, len(given or ())
    check_space(algorithm, space)
    if count > n:
        raise InputError(
            f"{count} genomes do not fit a population_size of {n}. Pass fewer, or raise it."
        )
    words = space.draw(random.Stream(key), n)
    words = words if given is None else words.at[:count].set(given.words)

    def begin(algorithm: Algorithm, key: Array, state: State) -> State:
        genomes = algorithm.first_population(random.typed(key), state, count)
        state = replace(
            state, population=checked_population(f"{name}.first_population", genomes, state)
        )
        return replace(state, memory=first_memory(name, algorithm.start(state), objectives))

    state = State(jnp.int32(0), words, {}, space, objectives)
    arguments = at_generation(algorithm, state.generation), random.fold(key, 0), state
    if is_ours(algorithm.start) and is_ours(algorithm.first_population):
        return begin(*arguments)
    return call_users(f"{name}.start", begin, *arguments, watch=[algorithm])


def as_bred(state: State, fitness: Fitness) -> State:
    """The state as an algorithm's methods see it: its kept fitness is of this problem's kind."""
    like = fitness.encodings, fitness.feasibility is not None
    return replace(state, memory=map_fitness(lambda kept: narrowed(kept, *like), state.memory))


def report_of(algorithm: Algorithm, state: State, fitness: Fitness) -> dict[str, Array]:
    """The algorithm's report on the state after a generation."""

    def report(algorithm: Algorithm, state: State) -> dict[str, Array]:
        return checked_report(type(algorithm).__name__, algorithm.report(state))

    arguments = at_generation(algorithm, state.generation - 1), as_bred(state, fitness)
    if is_ours(algorithm.report):
        return report(*arguments)
    return call_users(algorithm.report.__qualname__, report, *arguments, watch=[algorithm])


@jit
def advance(algorithm: Algorithm, key: Array, state: State, fitness: Fitness) -> tuple[State, Info]:
    """Breed with this generation's rates, and summarise the fitness."""
    name = f"{type(algorithm).__name__}.breed"
    if len(fitness.encodings) != state.objectives or fitness.shape != (len(state.population),):
        raise InputError(
            f"The state is for {len(state.population)} genomes and {state.objectives} objectives, "
            f"and the fitness has {len(fitness)} and {len(fitness.encodings)}. "
            "Make the state with init(key, problem), or init(key, space, objectives=...)."
        )

    def breed(algorithm: Algorithm, stream: random.Stream, state: State, fitness: Fitness) -> Bred:
        key = stream if is_ours(algorithm.breed) else random.typed(random.raw(stream))
        bred = algorithm.breed(key, as_bred(state, fitness), fitness)
        if not isinstance(bred, tuple) or len(bred) != 2:
            raise InputError(f"{name} must return a pair: (genomes, memory).")
        memory = map_fitness(lambda kept: widened(kept, state.objectives), bred[1])
        return checked_population(name, bred[0], state), checked_memory(name, memory, state.memory)

    arguments = at_generation(algorithm, state.generation), random.stream_of(key), state, fitness
    if algorithm.exact_on_bits and is_ours(algorithm.breed) and isinstance(state.space, Bits):
        population, memory = breed(*arguments)
    else:  # A user's operators inside our own breed are watched where they are called.
        has_own = any(
            isinstance(code, type) and issubclass(code, Algorithm) for code in users_code(algorithm)
        )
        watch = [algorithm] * has_own
        population, memory = call_users(name, breed, *arguments, watch=watch, stepwise=has_own)
    after = replace(state, generation=state.generation + 1, population=population, memory=memory)

    illegal = None
    if state.space.rule and next(users_code(algorithm), None) is not None:
        illegal = ~state.space.is_legal(population).all()
    report = {k: v for k, v in report_of(algorithm, after, fitness).items() if not v.ndim}
    return after, Info(*_summary(fitness), report, illegal)


def _summary(fitness: Fitness) -> tuple[Array, Array, Fitness, tuple[PyTree, ...]]:
    objectives = fitness.objectives
    ranks, places = zip(*(best_of(each.rank) for each in objectives), strict=True)
    constrained = fitness.feasibility is not None
    words = tuple(word for rank in ranks for word in rank[constrained:])
    best = Fitness(words, ranks[0][0] if constrained else None, None, None, fitness.encodings)
    spreads = [each.spread for each in objectives]
    nans = spreads[0].nans
    if len(spreads) > 1:
        nans = _kernels.total(functools.reduce(operator.or_, (jnp.isnan(s.gap) for s in spreads)))
    return places[0], nans, best, tuple(spread.mean for spread in spreads)
