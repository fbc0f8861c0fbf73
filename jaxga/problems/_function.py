"""Problems from a user's JAX function."""

import inspect
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._common.digests import array_digest
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.outcomes import Objectives, as_outcome, from_population
from jaxga._kernels import random
from jaxga._tracing.compiling import own_config
from jaxga._tracing.guard import call_guarded
from jaxga._tracing.node import assign, replace, static
from jaxga._tracing.programs import Closure
from jaxga._tracing.references import has_type, reachable
from jaxga.problems._building import checked_noisy, recipe, users_settings
from jaxga.problems._context import checked_context
from jaxga.problems._per_genome import trace_fitness
from jaxga.problems._problem import Problem, Recipe
from jaxga.spaces._conversion import SpaceLike
from jaxga.spaces._space import Packed
from jaxga.typing import Genomes, PyTree


class UsersFunction(Problem, trusted=True):
    """What the two kinds of problem that `from_function` makes have in common."""

    objectives: Objectives = static()
    minimise: tuple[bool, ...] = static()
    noisy: bool | str = static()
    blocks: int | None = static()
    context: PyTree
    update: Callable[..., PyTree] | None

    @property
    def changes(self) -> bool:
        return self.update is not None

    def next_context(self, key: Array, genomes: Genomes, fitness: Fitness) -> PyTree:
        if self.update is None:
            return self.context
        return self.update(self.context, genomes, fitness, **_if_taken(self.update, key=key))


class BatchedProblem(UsersFunction, trusted=True):
    """Functions of a whole population. Only a run knows its size, so they are traced there."""

    function: Callable[..., PyTree]
    violation_function: Callable[..., PyTree] | None

    def score(self, key: random.Key, population: Packed) -> Fitness:
        def call(context: PyTree, key: Array, population: Packed) -> Fitness:
            genomes, amounts = self.space.whole(population.genomes), None
            result = _call(self.function, context, genomes, *[key] * bool(self.noisy))
            if self.violation_function:
                amounts = _call(self.violation_function, context, genomes)
            # As from `vmap`, a list has an array for each objective or constraint.
            outcome = as_outcome(result, amounts)
            return from_population(outcome, None, len(population), self.objectives, self.minimise)

        own = random.jax_key(random.stream_of(key, random.NOISE))
        return call_guarded("this function", call, self.context, own, population, watch=self)


class FunctionProblem(UsersFunction, trusted=True):
    """A user's functions as they were when it was made: a program, and the arrays that it reads."""

    function: Closure | None = None

    _read: ClassVar[Sequence[tuple[np.ndarray, str]]] = ()
    """The NumPy arrays that the functions can reach, and the digests that they had."""

    def traced(self) -> Closure:
        assert self.function is not None
        return replace(
            self.function, arrays=(*self.function.arrays, *jax.tree.leaves(self.context))
        )

    def current(self) -> Problem:
        if self.recipe is None or all(array_digest(own) == was for own, was in self._read):
            return self
        return self.recipe.build(**self.recipe.arguments)

    def __deepcopy__(self, memo: object) -> Self:
        return self  # It cannot change.

    def __reduce__(self) -> tuple[Callable[..., Problem], tuple[object, ...]]:
        assert self.function is not None
        return _unpickled, (self.recipe, self.function.arrays, self.function.program.digest)


def _unpickled(recipe: Recipe, arrays: tuple[Array, ...], digest: str) -> Problem:
    """JAX cannot pickle a program. So the function is traced again, and gets its old arrays."""
    problem = recipe.build(**recipe.arguments)
    assert isinstance(problem, FunctionProblem) and problem.function is not None
    if problem.function.program.digest != digest:
        raise InputError(
            "The function of a pickled problem now computes something else. "
            "Make the problem again with from_function."
        )
    return replace(problem, function=replace(problem.function, arrays=arrays))


@recipe(optional=("space", "objectives", "blocks", "context", "update", "batched", "name"))
def from_function(
    function: Callable[..., PyTree],
    length: SpaceLike | None = None,
    *,
    noisy: bool | str = False,
    minimise: bool | Sequence[bool] = False,
    violation: Callable[..., object] | None = None,
    space: SpaceLike | None = None,
    objectives: int | Sequence[str] = 1,
    blocks: int | None = None,
    context: PyTree = None,
    update: Callable[..., PyTree] | None = None,
    batched: bool = False,
    name: str | None = None,
) -> Problem:
    """A problem from a JAX function of one genome. It is traced now.

    If a NumPy array that it reads is changed in place, it is traced again when it is next used.

    Args:
        function: `f(genome) -> scalar`, or `f(genome, key)` if it is noisy. It may return a
            `jaxga.Outcome`, with constraints and other outputs.
        length: the number of loci, for genomes that are bool[length].
        noisy: whether the function takes a key, which is fresh at each evaluation. With
            "shared", all genomes of a generation get one key, for a common batch or episode.
        minimise: whether lower is better: one flag, or one for each objective. Results show your
            own values either way.
        violation: `g(genome)`, by how much the genome breaks a constraint, or an array with an
            amount for each. 0 or less is feasible, and a feasible genome beats all others.
        space: in place of `length`, a space from `jaxga.spaces`, a dict or list of them, or a
            list of bounds such as `[(0, 1), (-5, 5)]`.
        objectives: how many values the function returns, or their names.
        blocks: the number of parts in which a population is evaluated, one after another. That
            saves memory, and lets several CPU devices share one trial whatever the function does.
        context: a pytree of arrays that each trial starts with. The function gets it as
            `f(genome, context=...)`, and so does a `violation` that has such an argument.
        update: `g(context, genomes, fitness)`, which returns the next context after each
            generation. `fitness` is a `Fitness`. With an argument `key`, it also gets a fresh key.
        batched: whether the functions take a whole population, with a row for each genome, and one
            key for all. They return what `jax.vmap` would make of a function of one genome, and
            are traced at each run, as `update` is.
        name: what exports and reports call the problem.

    Returns:
        A `Problem` for `run`, `solve` or `step`.

    Raises:
        InputError: if JAX cannot trace the function, or it returns another number of
            values.

    >>> from jaxga import problems
    >>> problem = problems.from_function(lambda genome: genome.sum(), length=3)
    >>> problem.evaluate([[True, False, True]]).tolist()
    [2]
    """
    settings = (
        *users_settings(function, violation, length, space, objectives, minimise, name),
        checked_noisy(noisy),
        None if blocks is None else checks.whole("blocks", blocks),
    )
    with own_config():
        context = jax.tree.map(jnp.array, checked_context(context))
    _check_update(function, context, update)
    if checks.flag("batched", batched):
        if blocks is not None:
            raise InputError("A batched function gets the whole population. Leave blocks out.")
        return BatchedProblem(*settings, context, update, function, violation)
    problem = FunctionProblem(*settings, context, update)

    def fitness(key: Array, genome: Genomes, context: PyTree) -> PyTree:
        return _call(function, context, genome, *[key] * bool(noisy))

    constraint = violation and (lambda genome, context: _call(violation, context, genome))
    with own_config():
        watch = [function, violation]
        found = trace_fitness("this function", problem, fitness, constraint, watch, context)
        assign(problem, "function", replace(found, arrays=tuple(map(jnp.array, found.arrays))))
    arrays = (own for _, own in reachable(function, violation) if has_type(own, np.ndarray))
    assign(problem, "_read", [(own, array_digest(own)) for own in arrays if own.dtype != object])
    return problem


def _call(function: Callable[..., PyTree], context: PyTree, *args: PyTree) -> PyTree:
    return function(*args, **({} if context is None else _if_taken(function, context=context)))


def _if_taken(function: Callable[..., PyTree], **named: PyTree) -> dict[str, PyTree]:
    """Those of these arguments that the function has a parameter for."""
    parameters = inspect.signature(function).parameters
    takes_any = any(own.kind == own.VAR_KEYWORD for own in parameters.values())
    return {name: value for name, value in named.items() if takes_any or name in parameters}


def _check_update(function: Callable[..., PyTree], context: PyTree, update: object) -> None:
    if context is None and update is not None:
        raise InputError("update needs a first context. Pass one, such as context=0.0.")
    if update is not None and not callable(update):
        raise InputError(f"update must be a function g(context, genomes, fitness), not {update!r}.")
    if context is not None and not _if_taken(function, context=context):
        raise InputError("The function must take the context by that name: f(genome, context).")
