"""The protocol that every algorithm follows, ours and yours."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._common.checks import InputError, Unchecked
from jaxga._fitness import outcomes
from jaxga._fitness.active import only_first
from jaxga._fitness.fitness import Fitness, with_layout, without_layout
from jaxga._kernels import random, stored
from jaxga._tracing.carry import type_of
from jaxga._tracing.compiling import cached_trace, jit
from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import (
    Node,
    check_narrowing,
    check_whole,
    has_tracers,
    is_all_trusted,
    is_trusted,
    overrides,
    replace,
    static,
    untrusted,
)
from jaxga._tracing.schedules import at_generation, schedules
from jaxga.algorithms import _kept_fitness
from jaxga.algorithms._outputs import (
    checked_memory,
    checked_population,
    checked_report,
    first_memory,
)
from jaxga.algorithms._state import Info, State, as_rows, empty_state, info_of
from jaxga.operators._sampling import MAX_POPULATION
from jaxga.problems._problem import Problem, context_of, evaluate, evaluate_and_update, in_context
from jaxga.spaces import Bits, Dict, Packed, Perturbations, Space
from jaxga.spaces._conversion import SpaceLike, as_space
from jaxga.typing import Genomes, PyTree

Bred = tuple[Genomes | Packed | Perturbations, PyTree]
"""The next population, and the next memory."""

Score = Callable[[Genomes | Packed], Fitness]


class Algorithm(Node, trusted=True):
    """The base of the algorithms. A subclass declares its settings as fields, and defines `breed`.

    An algorithm is frozen, and its numbers are traced, so a sweep over them compiles once. A float
    field also takes a schedule. Declare a size with `jaxga.static(default=...)`. `init`, `ask`,
    `tell` and `step` are pure functions: jit, vmap and scan them freely.

    jaxga guards the code of a subclass, at some cost in speed. To do without the guard, write
    `class Mine(Algorithm, trusted=True)`. That declares that the class's own methods

    - read nothing that may change, except their fields and arguments;
    - give their key only to jaxga's functions, since it may not be a JAX key;
    - breed only legal genomes;
    - and, apart from `breed`, compute the same bits in any batch of trials.

    Operators and problems take the same declaration.

    Attributes:
        population_size: the number of genomes evaluated in each generation.
        spaces: the kinds of space that it can search.
        holds_genomes: false if its populations are `Perturbations`, which need little memory.
        in_results: entries of its memory, each `Packed` or a `Fitness`, that results end with. A
            run can also record them, and a measure can take them as arguments.
        dimensions: names for the axes of those entries, and of the arrays in its `report`.
        coordinates: labels for such axes: by name, an axis and its values.
        exact_on_bits: declares that on `Bits` a trusted `breed` also computes the same bits in
            any batch. Otherwise a CPU runs it for one trial at a time.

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

    # These have no annotations, so that a subclass may give each as a value or as a property.
    holds_genomes = cast(bool, True)
    in_results = cast(tuple[str, ...], ())
    dimensions = cast(Mapping[str, tuple[str, ...]], {})
    coordinates = cast(Mapping[str, tuple[str, np.ndarray]], {})

    exact_on_bits: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        check_whole(self, "population_size", 1, MAX_POPULATION)
        check_narrowing(self)

    def start(self, state: State) -> PyTree:
        """For a subclass to define: the memory that the algorithm carries between generations.

        It is called once for each trial, after `first_population`.

        Args:
            state: generation 0, with its genomes and their `space`. Its memory is empty.

        Returns:
            Any pytree of arrays, such as a dict. `breed` must keep its shapes and types. It may
            hold `Packed` genomes. To keep fitness, start with `Fitness.worst(shape)`.
        """
        return {}

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        """For a subclass to define: one generation's selection and variation, for one trial.

        It is traced by JAX, so it must be a pure function, with `jnp.where` in place of `if`.
        `run` adds the axis over the trials. Inside it, each rate or schedule among the fields is
        the float32 that holds in this generation.

        Args:
            key: a JAX key, fresh in each generation. Split it once for each use.
            state: `state.genomes` are the genomes that were just evaluated, with a row for each.
                For bits they are bool[population_size, length]. `state.packed` is the same in
                the form that the operators are fastest on. `state.memory` is what `start` or the
                last `breed` returned, and `state.generation` counts from 0.
            fitness: their `Fitness`, of shape (population_size,). Its `order()`, `best()` and
                comparisons heed the direction, the constraints and NaN. Its `values` do not.

        Returns:
            A pair `(genomes, memory)`. The genomes are the `population_size` to evaluate next: in
            the form of `state.genomes`, or `Packed`, or `Perturbations` if generation 0 was. The
            memory has the structure, shapes and types that `start` gave it.

        Raises:
            InputError: jaxga raises this if the result has another form, or if a genome lies
                outside the space.
        """
        raise InputError(f"{type(self).__name__} must define breed(self, key, state, fitness).")

    def report(self, state: State) -> dict[str, Array]:
        """For a subclass to define: values to record.

        Args:
            state: the generation that was just evaluated, with the memory that `breed` returned.

        Returns:
            Arrays by name. A run records each scalar in every generation, with the dimensions
            (trial, generation). It records a larger array only if `record` names it.
        """
        return {}

    def first_population(
        self, key: random.Key, state: State, given: int
    ) -> Genomes | Packed | Perturbations:
        """For a subclass to define: the genomes of generation 0. By default they are random.

        Args:
            key: a JAX key.
            state: `state.genomes` holds `population_size` legal genomes.
            given: how many of those, from the first row on, the user passed as `genomes`. The
                others are random.

        Returns:
            `population_size` genomes, in any form that `breed` may return.
        """
        return state.packed

    def active(self, state: State) -> ArrayLike:
        """For a subclass to define: how many of the population's first rows count. By default, all.

        `population_size` is then the most. Only those rows are counted as evaluations, can be the
        best, enter the curves or reach a Python function. `breed` gets the worst fitness for the
        others. Results record the number as `active`.

        Args:
            state: the generation that is about to be evaluated.

        Returns:
            int32[]. It is clipped to lie from 1 to `population_size`.
        """
        return self.population_size

    def keep_genomes(self, memory: PyTree, genomes: Packed) -> PyTree:
        """For a subclass to define: take the user's `genomes` that generation 0 has no room for.

        Returns:
            The memory that `start` gave, with those genomes, for `breed` to hand out later.

        Raises:
            InputError: by default.
        """
        n = self.population_size
        raise InputError(
            f"{n + len(genomes)} genomes do not fit a population_size of {n}. "
            "Pass fewer, or raise it."
        )

    def survivors(self, state: State) -> tuple[Genomes | Packed, Fitness] | None:
        """For a subclass to define: the evaluated genomes that its memory holds, such as parents.

        With several objectives, the front in the results is taken from them. `Islands` picks its
        migrants among them.

        Returns:
            Any fixed number n of genomes, and their `Fitness` of shape (n,). None, the default,
            says that it holds none. A run then keeps a front of its own.
        """
        return None

    def rescore(self, state: State, score: Score) -> PyTree:
        """For a subclass to define: its memory, with no fitness left from an earlier context.

        If a problem's context changes, this is called before each `breed`. By default the one
        `Fitness` in its memory is taken to be that of its `survivors`, and those are scored again.

        Args:
            score: gives the `Fitness` that some genomes have now.

        Raises:
            InputError: by default, if the memory holds any other fitness.
        """
        sizes = [math.prod(own.shape) for own in _kept_fitness.fitness_in(state.memory)]
        if not sizes:
            return state.memory
        survivors = self.survivors(state)
        if survivors is None or sizes != [len(survivors[1])]:
            raise InputError(
                f"{type(self).__name__} keeps a fitness that goes stale as the context changes. "
                "Define survivors or rescore, so that its genomes can be scored again."
            )
        fresh = score(survivors[0])

        def renewed(old: Fitness) -> Fitness:  # A place that no genome has had yet stays empty.
            return Fitness.where(old.rows[..., 0] != 0, fresh.reshape(old.shape), old)

        return _kept_fitness.map_fitness(renewed, state.memory)

    def may_converge(self, state: State, tolerance: Array) -> Array:
        """For a subclass to define: whether `run`'s tolerance may stop a trial now.

        Override it if the search follows a schedule, and finds its best only at the end.

        Args:
            state: the state after a generation. The rates are those of the next one.
            tolerance: float32[], in the units of the fitness.

        Returns:
            bool[]. By default it is true.
        """
        return jnp.bool_(True)

    def init(
        self,
        key: random.Key,
        length: SpaceLike | Problem,
        genomes: PyTree = None,
        *,
        objectives: int = 1,
    ) -> State:
        """The state before generation 0.

        Args:
            key: an int or a JAX key.
            length: the number of bits, a space, or a problem. To `scan` steps on a problem that
                has extras or a context, pass the problem.
            genomes: a genome to start from, or a row for each of some. Random ones fill the rest.
            objectives: the number of objectives, unless a problem is given.

        Returns:
            A `State`, whose `genomes` have `population_size` rows.

        Raises:
            InputError: if the algorithm cannot search this space, or `genomes` do not fit it.
        """
        problem = length if isinstance(length, Problem) else None
        space = problem.space if problem else as_space(length)
        wanted = problem.objectives if problem else checks.whole("objectives", objectives)
        given = None
        if genomes is not None:
            given = space.pack([genomes] if space.is_one(genomes) else genomes)
        state = first_state(self, random.key_data(key), given, empty_state(space, wanted))
        extras = ()
        if problem:
            state = replace(state, context=context_of(problem))
        if problem and not problem.on_host and _kept_fitness.fitness_in(state.memory):
            scoring = cached_trace(evaluate, random.key_data(0), problem, state.packed)
            extras = scoring.program.shapes().layout.extras
        return _kept_fitness.with_blank_fitness(state, extras)

    def ask(self, state: State) -> Genomes:
        """The genomes to evaluate.

        Returns:
            An array with `population_size` rows, or a dict, list or pytree of such arrays. `tell`
            ignores the values of any rows beyond `active`.
            For bits that is bool[population_size, length]. An Equinox model keeps its functions,
            so `jax.vmap` or `equinox.filter_vmap` can call it for each genome.
        """
        return state.space.whole_population(state.genomes)

    def centre(self, state: State) -> PyTree:
        """The mean of the search, as one genome in your own types: for a network, the model.

        Raises:
            InputError: unless the algorithm has "centre" among its `in_results`.
        """
        if "centre" not in self.in_results:
            raise InputError(
                f"{type(self).__name__} has no centre. Use OpenES, PGPE, SNES or CMAES."
            )
        return state.space.whole(state.memory["centre"].genomes)

    def tell(
        self,
        key: random.Key,
        state: State,
        fitness: Unchecked,
        *,
        minimise: bool | Sequence[bool] = False,
        violation: Unchecked = None,
    ) -> tuple[State, Info]:
        """Breed the next generation from the fitness of the genomes that `ask` gave.

        Args:
            key: a fresh key for each generation.
            state: the state that was passed to `ask`.
            fitness: for each genome, whatever a fitness function may return: a value, one for
                each objective, or an `Outcome`. Or one `Outcome` of arrays, or a `Fitness`. NumPy
                and Python values keep their precision.
            minimise: whether lower is better: one flag, or one for each objective.
            violation: how far each genome breaks the constraints: a number, or a row with one for
                each constraint. 0 or less is feasible.

        Returns:
            The next `State`, with the same shapes, and an `Info` on the genomes that were scored.

        Raises:
            InputError: if the fitness has another shape, or another type or direction than the
                fitness that the algorithm has kept.
        """
        if not isinstance(fitness, Fitness):
            objectives = state.names or state.objectives
            fitness = outcomes.from_population(
                fitness, violation, self.population_size, objectives, minimise
            )
        return _advance_state(
            self, key, _kept_fitness.convert_fitness(state, fitness.layout), fitness
        )

    def step(self, key: random.Key, state: State, problem: Problem) -> tuple[State, Info]:
        """One generation: evaluate the population on `problem`, then breed the next.

        If the problem has a context, the state carries that too.

        Returns:
            The next `State`, with the same shapes, and an `Info` on the genomes that were scored.

        Raises:
            InputError: if the state is for another space or number of objectives.
        """
        both_bits = isinstance(problem.space, Bits) and isinstance(state.space, Bits)
        if problem.length != state.length or not (both_bits or problem.space == state.space):
            raise InputError(
                f"The state is for {state.space}, and the problem for {problem.space}. "
                "Make the state with init(key, problem)."
            )
        key, context = random.key_data(key), state.context
        if context is None and (context := context_of(problem)) is not None and has_tracers(state):
            raise InputError("This problem has a context. Make the state with init(key, problem).")
        genomes = as_rows(state.population, problem.space)
        active = active_in(self, state)
        if problem.on_host and active is not None:
            rows = np.arange(self.population_size).clip(max=int(active) - 1)
            fitness, after = evaluate(key, problem, genomes[: int(active)])[rows], None
        else:
            fitness, after = evaluate_and_update(key, problem, genomes, context, active)
        if problem.changes:
            _kept_fitness.check_same_kind(state, fitness.layout)
            state = _kept_fitness.state_with_layout(replace(state, context=context), fitness.layout)
            state = rescored(self, key, state, problem)
        state, info = _advance_state(self, key, state, fitness)
        return replace(state, context=after), info


def _advance_state(
    algorithm: Algorithm, key: random.Key, state: State, fitness: Fitness
) -> tuple[State, Info]:
    _kept_fitness.check_same_kind(state, fitness.layout)
    # With its schedules worked out first, an algorithm of trusted parts is not traced again.
    current = _at_generation(algorithm, state.generation)
    state, info = _advance_jitted(current, random.key_data(key), state, fitness)
    if info.illegal is not None and not has_tracers(info.illegal) and info.illegal:
        raise illegal_genome(state.space)
    return state, info


def _at_generation(algorithm: Algorithm, generation: Array) -> Algorithm:
    return jit(at_generation)(algorithm, generation) if list(schedules(algorithm)) else algorithm


@jit
def _advance_jitted(
    algorithm: Algorithm, key: Array, state: State, fitness: Fitness
) -> tuple[State, Info]:
    active = active_in(algorithm, state)
    after, info = advance(algorithm, key, state, only_first(fitness, active), active)
    return replace(after, memory=_kept_fitness.map_fitness(without_layout, after.memory)), info


def check_space(algorithm: Algorithm, space: Space) -> None:
    """Refuse a space with a part that the algorithm cannot search."""
    space.check_fits_jax()
    if not isinstance(space, algorithm.spaces) or not all(
        isinstance(p, algorithm.spaces) for _, p, _ in space.parts()
    ):
        kinds = " or ".join(kind.__name__ for kind in algorithm.spaces if kind is not Dict)
        raise InputError(
            f"{type(algorithm).__name__} searches {kinds}, not {space}. jaxga.GA() searches any "
            "space."
        )


def changes_size(algorithm: Algorithm) -> bool:
    """Whether it defines `active`."""
    return overrides(algorithm, Algorithm, "active")


def active_in(algorithm: Algorithm, state: State) -> Array | None:
    """The algorithm's `active`, or None if all rows always count."""
    if not changes_size(algorithm):
        return None
    name = f"{type(algorithm).__name__}.active"

    def call(algorithm: Algorithm, state: State) -> Array:
        count = jnp.asarray(at_generation(algorithm, state.generation).active(state))
        if count.shape or not jnp.issubdtype(count.dtype, jnp.integer):
            raise InputError(
                f"{name} must return one whole number, not {type_of(count)}. Round it, with "
                "jnp.round(size).astype(int)."
            )
        return jnp.clip(count, 1, algorithm.population_size).astype(jnp.int32)

    return call_guarded(name, call, algorithm, state, watch=algorithm)


def rescored(algorithm: Algorithm, key: Array, state: State, problem: Problem) -> State:
    """The state, with the fitness that the genomes in its memory have in its context."""
    score = functools.partial(evaluate, key, in_context(problem, state.context))
    memory = at_generation(algorithm, state.generation).rescore(state, score)
    name = f"{type(algorithm).__name__}.rescore"
    return replace(state, memory=checked_memory(name, memory, state.memory))


def illegal_genome(space: Space) -> InputError:
    """The error for a genome that a user's code bred outside its space."""
    return InputError(
        f"Your operator, repair or breed made a genome that is not legal: {space.rule}. "
        "Mend it there, for example with jnp.clip."
    )


@jit
def first_state(algorithm: Algorithm, key: Array, given: Packed | None, empty: State) -> State:
    """The state before generation 0. Any fitness in its memory has no layout yet."""
    n, name, count = algorithm.population_size, type(algorithm).__name__, len(given or ())
    check_space(algorithm, empty.space)
    more = None
    if given is not None and count > n:
        given, more, count = given[:n], given[n:], n
    words = empty.space.draw(random.Stream(key), n)
    words = words if given is None else words.at[:count].set(given.words)

    def begin(algorithm: Algorithm, key: Array, state: State, more: Packed | None) -> State:
        genomes = algorithm.first_population(random.wrap_key_data(key), state, count)
        population = checked_population(f"{name}.first_population", genomes, state, is_first=True)
        state = replace(state, population=population)
        memory = algorithm.start(state)
        memory = memory if more is None else algorithm.keep_genomes(memory, more)
        return replace(state, memory=first_memory(name, memory))

    state = replace(empty, generation=jnp.int32(0), population=words)
    key = stored(random.fold_in(key, 0))  # Fused into a draw, it compiles slowly.
    arguments = at_generation(algorithm, state.generation), key, state, more
    if all(is_trusted(algorithm, own) for own in ("first_population", "start", "keep_genomes")):
        return begin(*arguments)
    return call_guarded(f"{name}.start", begin, *arguments, watch=algorithm)


def advance(
    algorithm: Algorithm, key: Array, state: State, fitness: Fitness, active: Array | None
) -> tuple[State, Info]:
    """Breed with this generation's rates, and summarise the fitness."""
    if len(fitness.encodings) != state.objectives or fitness.shape != (len(state.population),):
        raise InputError(
            f"The state is for {len(state.population)} genomes and {state.objectives} objectives, "
            f"and the fitness has {len(fitness)} and {len(fitness.encodings)}. "
            "Make the state with init(key, problem), or init(key, space, objectives=...)."
        )
    state = _kept_fitness.state_with_layout(state, fitness.layout)
    algorithm = at_generation(algorithm, state.generation)
    population, memory = _breed(algorithm, random.stream_of(key), state, fitness)
    after = replace(state, generation=state.generation + 1, population=population, memory=memory)
    illegal = None
    if state.space.rule and isinstance(population, Array) and not is_all_trusted(algorithm):
        illegal = ~jnp.all(state.space.is_legal(population))
    report = report_of(algorithm, replace(state, memory=memory))
    numbers = {name: value for name, value in report.items() if not value.ndim}
    return after, info_of(fitness, numbers, illegal, active)


def _breed(algorithm: Algorithm, stream: random.Stream, state: State, fitness: Fitness) -> Bred:
    """Call `breed`, and check what it returns: the words of a population, and memory."""
    name, trusted = f"{type(algorithm).__name__}.breed", is_trusted(algorithm, "breed")

    def breed(algorithm: Algorithm, stream: random.Stream, state: State, fitness: Fitness) -> Bred:
        bred = algorithm.breed(stream if trusted else random.jax_key(stream), state, fitness)
        if not isinstance(bred, tuple) or len(bred) != 2:
            raise InputError(f"{name} must return a pair: (genomes, memory).")
        memory = _kept_fitness.map_fitness(lambda kept: with_layout(kept, fitness.layout), bred[1])
        return checked_population(name, bred[0], state), checked_memory(name, memory, state.memory)

    arguments = algorithm, stream, state, fitness
    if trusted and algorithm.exact_on_bits and isinstance(state.space, Bits):
        return breed(*arguments)
    # An operator that is not trusted has a guard of its own, where it is called.
    suspects = [part for part in untrusted(algorithm) if isinstance(part, Algorithm)]
    return call_guarded(name, breed, *arguments, watch=suspects)


def report_of(algorithm: Algorithm, state: State) -> dict[str, Array]:
    """The report on a generation. The algorithm has that generation's rates."""
    name = type(algorithm).__name__

    def report(algorithm: Algorithm, state: State) -> dict[str, Array]:
        return checked_report(name, algorithm.report(state))

    if is_trusted(algorithm, "report"):
        return report(algorithm, state)
    return call_guarded(f"{name}.report", report, algorithm, state, watch=algorithm)


def may_stop(algorithm: Algorithm, state: State, tolerance: Array) -> Array:
    """The algorithm's `may_converge`, for the state after a generation."""

    def call(algorithm: Algorithm, state: State, tolerance: Array) -> Array:
        current = at_generation(algorithm, state.generation)
        return jnp.asarray(current.may_converge(state, tolerance), bool).reshape(())

    name = f"{type(algorithm).__name__}.may_converge"
    if not overrides(algorithm, Algorithm, "may_converge"):
        return jnp.bool_(True)
    return call_guarded(name, call, algorithm, state, tolerance, watch=algorithm)
