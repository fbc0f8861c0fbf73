"""The compiled program: a batch of trials advances by a chunk of generations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels
from jaxga._engine.progress import Inputs, Progress, snapshots_due
from jaxga._tracing.programs import Closure
from jaxga.typing import PyTree, Values


@dataclass(frozen=True)
class Chunk:
    """The static shape of a chunk.

    Attributes:
        rows: the most generations in it.
        slots: the most snapshots in it.
        every: the generations between snapshots.
        stacked: for each array of the inputs, whether each trial has its own.
        fixed: whether it always makes `rows` passes, and masks those that it does not need.
            An accelerator would wait for the host at each test of a loop's condition.
        masked: whether a pass may include a trial that has stopped, and must leave it as it is.
    """

    rows: int
    slots: int
    every: int
    stacked: tuple[bool, ...]
    fixed: bool
    masked: bool


class Outputs(NamedTuple):
    """What a chunk gives the host. Each array's second axis is over the trials.

    Attributes:
        status: int32[2, batch], each trial's generation and stop reason.
        records: uint32[rows, batch, width].
        snapshots: arrays of [slots, batch, ...].
    """

    status: Values
    records: Values
    snapshots: dict[str, Values]


class Functions(NamedTuple):
    """The functions of `generation.py`, traced for one trial."""

    evaluation: Closure
    breeding: Closure
    snapshot: Closure


def run_chunk(
    chunk: Chunk,
    functions: Functions,
    inputs: Inputs,
    progress: Progress,
    count: Array,
) -> tuple[Progress, Outputs]:
    """Advance by `count` generations, or until all stop. Those that run are at one generation."""
    (evaluation, breeding, snapshot), size = functions, len(progress.stop)
    start = jnp.where(progress.stop == 0, progress.state.generation, 0).max()
    end = start + count

    def over_trials(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        leaves, tree = jax.tree.flatten(inputs)

        def one(leaves: list[Array], *args: PyTree) -> PyTree:
            return function(jax.tree.unflatten(tree, leaves), *args)

        if size > 1:
            axes = [0 if own else None for own in chunk.stacked]
            return jax.vmap(one, (axes, *[0] * len(args)))(leaves, *args)
        # A batch of one would still pay for masking every inner loop.
        own = [x[0] if stacked else x for x, stacked in zip(leaves, chunk.stacked, strict=True)]
        return jax.tree.map(lambda x: x[None], one(own, *jax.tree.map(lambda x: x[0], args)))

    def step(inputs: Inputs, before: Progress) -> PyTree:
        state = before.state
        key, fitness = evaluation(inputs.problem, inputs.key, state.generation, state.population)
        after, row = breeding(inputs.algorithm, inputs.limits, before, key, fitness)
        if chunk.masked:
            goes_on = _kernels.decided((before.stop == 0) & (before.state.generation < end))
            after = jax.tree.map(functools.partial(jnp.where, goes_on), after, before)
        return after, row.words, fitness

    def write(buffers: PyTree, values: PyTree, row: Array) -> PyTree:
        def one(buffer: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                buffer, value, row, 0, allow_negative_indices=False
            )

        return jax.tree.map(one, buffers, values)

    def body(row: Array, loop: PyTree) -> PyTree:
        before, records, snapshots = loop
        after, record, fitness = over_trials(step, before)

        def take(snapshots: PyTree) -> PyTree:
            slot = jnp.minimum(snapshots_due(start, start + row, chunk.every), chunk.slots)
            return write(snapshots, over_trials(snapshot, before, after, fitness), slot)

        if snapshots and chunk.fixed:  # One that is not due is overwritten by the next that is.
            snapshots = take(snapshots)
        elif snapshots:
            snapshots = lax.cond(
                (start + row) % chunk.every == 0, take, lambda same: same, snapshots
            )
        return after, write(records, record, row), snapshots

    def empty(shapes: PyTree, rows: int) -> PyTree:
        return jax.tree.map(lambda s: jnp.zeros((rows, size, *s.shape), s.dtype), shapes)

    records = empty(breeding.program.shapes()[1].words, chunk.rows)
    slots = chunk.slots + 1 if chunk.fixed else chunk.slots  # A spare for those that are not due.
    loop = progress, records, empty(snapshot.program.shapes(), slots)
    if chunk.rows == 1:
        loop = body(jnp.int32(0), loop)
    elif chunk.fixed:
        _, loop = lax.scan(
            lambda s, _: ((s[0] + 1, body(*s)), None), (jnp.int32(0), loop), length=chunk.rows
        )[0]
    else:
        _, loop = lax.while_loop(
            lambda s: (s[0] < count) & (s[1][0].stop == 0).any(),
            lambda s: (s[0] + 1, body(*s)),
            (jnp.int32(0), loop),
        )
    progress, records, snapshots = loop
    return progress, Outputs(
        jnp.stack([progress.state.generation, progress.stop]), records, snapshots
    )
