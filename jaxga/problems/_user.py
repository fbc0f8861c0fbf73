"""Problems from a user's own function."""

import inspect
import warnings
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga import _bits
from jaxga._base import checks
from jaxga._base.checks import InputError
from jaxga._bits import random
from jaxga._core.batching import tracing, trial_by_trial
from jaxga._core.node import is_traced, static
from jaxga._core.problem import Problem
from jaxga._core.scores import Scores
from jaxga._core.scoring import number, score
from jaxga.problems._building import checked_length, recipe


class FunctionProblem(Problem):
    """A traced program, and the arrays that the user's function closed over."""

    arrays: tuple[Any, ...]
    program: Any = static()
    noisy: bool = static()
    minimise: bool = static()

    def _scores(self, noise: random.Stream, population: Array) -> Scores:
        def evaluate(arrays: tuple[Any, ...], keys: Array, population: Array) -> list[Array]:
            def one(genome: Array, key: Array) -> Any:
                return jax.core.eval_jaxpr(self.program, arrays, genome, key)

            genomes = _bits.unpack(population, self.length)
            return jax.vmap(one)(genomes, keys)

        keys = random.keys(noise, (len(population),))
        fitness, *violation = trial_by_trial(evaluate)(self.arrays, keys, population)
        scores = score(fitness, self.minimise)
        return scores.constrained(violation[0]) if violation else scores

    def _is_noisy(self) -> bool:
        return self.noisy


class HostProblem(Problem):
    """A Python function, called between compiled steps."""

    function: Callable[..., Any] = static()
    constraint: Callable[..., Any] | None = static()
    batched: bool = static()
    minimise: bool = static()

    _on_host: ClassVar[bool] = True

    def _scores(self, noise: random.Stream, population: Array) -> Scores:
        if is_traced(population):
            raise InputError(
                "A from_host problem cannot run inside jit, vmap or scan. Use jaxga.run, "
                "or call step outside them."
            )
        scores = score(self._call(self.function, population), self.minimise)
        if self.constraint is None:
            return scores
        amounts = self._call(self.constraint, population)
        return scores.constrained(np.array([np.maximum(a, 0).sum(dtype=float) for a in amounts]))

    def _call(self, function: Callable[..., Any], population: Array) -> list[Any]:
        genomes = _bits.unpack(np.asarray(population), self.length)
        if not self.batched:
            check = number if function is self.function else np.asarray
            return [check(function(genome)) for genome in genomes]
        values = function(genomes)
        if np.shape(values)[:1] != (len(genomes),):
            raise InputError(
                f"With batched=True the function must return one value for each of the "
                f"{len(genomes)} genomes, not the shape {np.shape(values)}."
            )
        return list(values) if isinstance(values, list | tuple) else np.asarray(values).tolist()

    def _workspace(self, population_size: int) -> int:
        return population_size * self.length


@recipe
def from_function(
    function: Callable[..., Any],
    length: int,
    *,
    noisy: bool = False,
    minimise: bool = False,
    violation: Callable[..., Any] | None = None,
) -> Problem:
    """A problem from a JAX function of one genome. It is traced once, now.

    Args:
        function: `f(bool[length]) -> scalar`, or `f(genome, key)` if it is noisy.
        length: the number of loci.
        noisy: whether the function takes a key, which is fresh at each evaluation.
        minimise: whether lower is better. Results show your own values either way.
        violation: `g(genome)`, by how much the genome breaks a constraint, or an array with an
            amount for each. 0 or less is feasible, and a feasible genome beats all others.

    >>> from jaxga import problems
    >>> problem = problems.from_function(lambda genome: genome.sum(), length=3)
    >>> problem.evaluate([[True, False, True]]).tolist()
    [2]
    """
    length = checked_length(length)
    _check_callables(function, violation)
    noisy = checks.flag("noisy", noisy)

    def outputs(genome: Array, key: Array) -> list[Array]:
        fitness = function(genome, random.typed(key)) if noisy else function(genome)
        if fitness is None or isinstance(fitness, tuple | list | dict) or jnp.ndim(fitness):
            found = getattr(fitness, "shape", type(fitness).__name__)
            raise InputError(
                f"The fitness function must return one number for one genome, not {found}. "
                "Reduce it to a scalar, for example with .sum()."
            )
        if violation is None:
            return [jnp.asarray(fitness)]
        amounts = jnp.asarray(violation(genome)).astype(jnp.float32)
        return [jnp.asarray(fitness), jnp.maximum(amounts, 0).sum()]

    shapes = jax.ShapeDtypeStruct((length,), bool), jax.ShapeDtypeStruct((2,), jnp.uint32)
    with tracing("this function", ", or use problems.from_host, which takes any Python"):
        traced = jax.make_jaxpr(outputs)(*shapes)
    for each in (function, violation):
        _warn_of_wrapping(each)
    arrays = tuple(jnp.array(array) for array in traced.consts)
    return FunctionProblem(length, arrays, traced.jaxpr, noisy, checks.flag("minimise", minimise))


@recipe
def from_host(
    function: Callable[..., Any],
    length: int,
    *,
    batched: bool = False,
    minimise: bool = False,
    violation: Callable[..., Any] | None = None,
) -> Problem:
    """A problem from any Python function. It is called once for each genome in each generation.

    Floats keep 64 bits, and integers are exact up to 2**64.

    Args:
        function: `f(NumPy bool[length]) -> number`.
        length: the number of loci.
        batched: whether the functions take a population, bool[n, length], and return n values.
        minimise: whether lower is better. Results show your own values either way.
        violation: as in `from_function`.
    """
    _check_callables(function, violation)
    batched, minimise = checks.flag("batched", batched), checks.flag("minimise", minimise)
    return HostProblem(checked_length(length), function, violation, batched, minimise)


def _warn_of_wrapping(function: Any) -> None:
    """Without x64, JAX silently wraps the large integers of an array that a function reads."""
    if not inspect.isfunction(function) or jax.dtypes.canonicalize_dtype(int) == np.int64:
        return
    names = inspect.getclosurevars(function)
    for name, value in {**names.globals, **names.nonlocals}.items():
        is_wide = isinstance(value, np.ndarray) and value.dtype == np.int64
        if is_wide and np.abs(value).max(initial=0) >= 2**31:
            warnings.warn(
                f"{name} holds integers beyond 32 bits, which JAX wraps around. "
                "Set jax_enable_x64, or use problems.from_host.",
                stacklevel=4,
            )


def _check_callables(function: Any, violation: Any) -> None:
    if not callable(function):
        raise InputError(f"The first argument must be a fitness function, not {function!r}.")
    if violation is not None and not callable(violation):
        raise InputError(f"violation must be a function of a genome, not {violation!r}.")
