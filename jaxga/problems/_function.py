"""Problems from a user's JAX function."""

from collections.abc import Callable, Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxga._common import checks
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.outcomes import Objectives
from jaxga._kernels import random
from jaxga._tracing.compiling import isolated_config
from jaxga._tracing.node import assign, replace, static
from jaxga._tracing.programs import Closure
from jaxga.problems._building import checked_noisy, recipe, users_settings
from jaxga.problems._per_genome import score_each, trace_fitness
from jaxga.problems._problem import Problem, Recipe
from jaxga.spaces._conversion import SpaceLike
from jaxga.spaces._space import Packed
from jaxga.typing import Genomes, PyTree


class FunctionProblem(Problem, trusted=True):
    """A user's functions as they were when it was made: a program, and the arrays that it reads."""

    objectives: Objectives = static()
    minimise: tuple[bool, ...] = static()
    noisy: bool | str = static()
    blocks: int | None = static(default=None)
    function: Closure | None = None

    def score(self, key: random.Key, population: Packed) -> Fitness:
        assert self.function is not None
        return score_each(self, self.function, key, population)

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


@recipe(optional=("space", "objectives", "blocks"))
def from_function(
    function: Callable[..., PyTree],
    length: SpaceLike | None = None,
    *,
    noisy: bool | str = False,
    minimise: bool | Sequence[bool] = False,
    violation: Callable[[PyTree], object] | None = None,
    space: SpaceLike | None = None,
    objectives: int | Sequence[str] = 1,
    blocks: int | None = None,
) -> Problem:
    """A problem from a JAX function of one genome. It is traced once, now.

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
    settings = users_settings(function, violation, length, space, objectives, minimise)
    problem = FunctionProblem(
        *settings,
        checked_noisy(noisy),
        None if blocks is None else checks.whole("blocks", blocks),
    )

    def fitness(key: Array, genome: Genomes) -> PyTree:
        return function(genome, key) if noisy else function(genome)

    with isolated_config():
        found = trace_fitness("this function", problem, fitness, violation, [function, violation])
        assign(problem, "function", replace(found, arrays=tuple(map(jnp.array, found.arrays))))
    return problem
