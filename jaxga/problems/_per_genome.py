"""From a JAX function of one genome to the fitness of a population."""

import functools
import math
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels
from jaxga._common.checks import InputError
from jaxga._common.integers import ceil_div
from jaxga._common.outcome import Outcome
from jaxga._fitness import outcomes
from jaxga._fitness.fitness import Fitness
from jaxga._fitness.outcomes import Objectives, checked_objectives
from jaxga._kernels import random
from jaxga._tracing.batching import batch_invariant_call, is_batch_invariant
from jaxga._tracing.compiling import trace
from jaxga._tracing.guard import trace_guarded
from jaxga._tracing.programs import Closure
from jaxga._tracing.sharding import device_count, shard_blocks
from jaxga.problems._factored import Interpreter
from jaxga.problems._magnitudes import Bounds, bounds_of, check_magnitudes
from jaxga.spaces._around import Around
from jaxga.spaces._low_rank import LowRank, is_matrix
from jaxga.spaces._numbers import Numbers
from jaxga.spaces._perturbations import Perturbations, block_numbers, blocks_of
from jaxga.spaces._space import Packed, Space
from jaxga.typing import Genomes, PyTree

_USUAL_SHARES = 2
"""`Perturbations` come in so many blocks or more on a CPU, so that devices can share them."""


class Settings(Protocol):
    """What this file needs to know of a `Problem`."""

    @property
    def space(self) -> Space: ...
    @property
    def objectives(self) -> Objectives: ...
    @property
    def minimise(self) -> bool | tuple[bool, ...]: ...
    @property
    def noisy(self) -> bool | str: ...
    @property
    def blocks(self) -> int | None: ...


def trace_fitness(
    what: str,
    problem: Settings,
    fitness: Callable[..., object],
    constraint: Callable[..., object] | None,
    watch: object,
    *more: PyTree,
) -> Closure:
    """Trace a genome's fitness and constraint into one function of it and a raw key.

    Both also get any `more` arguments, which come first among those of the result.
    """
    objectives = checked_objectives(problem.objectives)
    problem.space.check_fits_jax()
    if problem.space.loss_in_jax:
        raise InputError(problem.space.loss_in_jax)

    def outputs(more: PyTree, genome: Genomes, key: Array) -> Outcome:
        genome = problem.space.whole(genome)
        result = fitness(random.wrap_key_data(key), genome, *more)
        amounts = None if constraint is None else constraint(genome, *more)
        if constraint is not None and amounts is None:
            raise InputError("A violation must be a number or an array of numbers, not None.")
        return outcomes.as_arrays(outcomes.as_outcome(result, amounts), objectives)

    words, key = (jax.ShapeDtypeStruct((n,), jnp.uint32) for n in (problem.space.words, 2))
    genome = jax.eval_shape(problem.space.decode, words)
    other_way = ", or use problems.from_host, which takes any Python"
    found = trace_guarded(what, outputs, more, genome, key, watch=watch, other_way=other_way)
    unknown = [None] * len(jax.tree.leaves(more))  # A context may change.
    given = [*map(bounds_of, found.arrays), *unknown, *_genome_bounds(problem.space, genome), None]
    check_magnitudes(found.program.jaxpr, given)
    return found


def _genome_bounds(space: Space, genome: Genomes) -> list[Bounds]:
    if isinstance(space, Numbers) and not space.is_pytree and not isinstance(space, Around):
        low, high = (own.astype(float).reshape(space.shape) for own in (space.low, space.high))
        return [(low, high)]
    return [
        (np.zeros(own.shape), np.ones(own.shape)) if own.dtype == bool else None
        for own in jax.tree.leaves(genome)
    ]


def score_each(problem: Settings, one: Closure, key: random.Key, population: Packed) -> Fitness:
    """Score a population with what `trace_fitness` made."""

    is_shared = problem.noisy == "shared"

    def every(one: Closure, keys: Array, words: Array) -> Outcome:
        # What follows from a shared key alone, such as a minibatch, is computed once.
        return jax.vmap(one, (0, None if is_shared else 0))(problem.space.decode(words), keys)

    def by_blocks(one: Closure, keys: Array, population: Packed, blocks: Array) -> Outcome:
        def block(rows: Array) -> Outcome:
            if isinstance(population, LowRank):
                each = functools.partial(_factored, Interpreter(), one, population)
                return jax.vmap(each, (0, None if is_shared else 0))(
                    rows, keys if is_shared else keys[rows]
                )
            return every(one, keys if is_shared else keys[rows], population[rows].words)

        # A block that is not inlined has the same bits however many blocks a device takes.
        return lax.map(
            lambda rows: _kernels.by_platform(
                rows, cpu=_kernels.noinline(block), accelerator=block
            ),
            blocks,
        )

    def call(function: Callable[..., Outcome], *args: PyTree) -> Outcome:
        args = one, keys, *args
        return batch_invariant_call(trace(function, *args), *args)

    n, blocks = len(population), _blocks(problem, one, population)
    keys = random.keys(random.stream_of(key, random.NOISE), () if is_shared else (n,))
    if blocks is None:
        found = call(every, population.words)
    else:
        found = shard_blocks(functools.partial(call, by_blocks, population), blocks)
        found = jax.tree.map(lambda part: part.reshape(blocks.size, *part.shape[2:])[:n], found)
    return outcomes.from_arrays(found, problem.minimise)


def _factored(
    interpreter: Interpreter, one: Closure, population: LowRank, place: Array, key: Array
) -> Outcome:
    return interpreter.call(one, *population.factored(place), key)


def rehearsed(one: Closure, population: LowRank) -> Interpreter:
    """An interpreter that has traced one genome's evaluation, and so knows what that forms."""
    interpreter = Interpreter()
    trial = functools.partial(_factored, interpreter)
    jax.eval_shape(trial, one, population, np.int32(0), np.zeros(2, np.uint32))
    for leaf in population.leaves:
        if is_matrix(leaf) and not population.can_factor(leaf):
            interpreter.formed[leaf.name] = "its type, or a scale that varies within it"
            interpreter.largest = max(interpreter.largest, math.prod(leaf.shape))
    return interpreter


def _blocks(problem: Settings, one: Closure, population: Packed) -> Array | None:
    """The rows to evaluate together, or None for all at once.

    A CPU orders a float sum by the size of the block, so there that must not follow the devices.
    """
    if problem.blocks:
        return blocks_of(population, problem.blocks)
    on_cpu = _kernels.current_platform() == "cpu"
    follows_devices = device_count() > 1 and (not on_cpu or is_batch_invariant(one.program.jaxpr))
    if not isinstance(population, Perturbations):
        return blocks_of(population, device_count()) if follows_devices else None
    least = device_count() if follows_devices or not on_cpu else _USUAL_SHARES
    if isinstance(population, LowRank):  # Genomes share their products, so large blocks pay.
        each = max(rehearsed(one, population).largest, population.width // 8)
        room, least = (4 * block_numbers(), 1) if on_cpu else (block_numbers(), least)
        return blocks_of(population, max(least, ceil_div(len(population), max(room // each, 1))))
    count = max(least, len(blocks_of(population)))
    return None if count == 1 and not on_cpu else blocks_of(population, count)
