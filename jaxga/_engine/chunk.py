"""The compiled loop: some generations of a `vmap` over trials. Trees of arrays are flat here."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels
from jaxga._engine.carry import Carry
from jaxga._tracing.batching import batch_invariant_call
from jaxga._tracing.programs import Closure, Program
from jaxga.typing import PyTree, Values


class Outputs(NamedTuple):
    """What a chunk gives the host.

    Attributes:
        stop: int32[trials], each one's stop reason.
        records: uint32[rows, trials, width], each generation's `Record`. None without a history.
        ranks: on an accelerator, `records` has only the heads, and these pieces have the ranks.
            Those of the generations with a new best come first, so the host fetches few pieces.
            Each is [devices, some generations, width].
        snapshots: arrays of [slots, trials, ...].
    """

    stop: Values
    records: Values | None
    ranks: list[Array]
    snapshots: list[Values]


@dataclass(frozen=True)
class Start:
    """`trial.start` for a batch. Its inputs are the program's arrays, and then its arguments."""

    program: Program
    size: int

    def __call__(self, stacked: PyTree, inputs: PyTree) -> list[Array]:
        def one(inputs: PyTree) -> list[Array]:
            return jax.tree.leaves(
                batch_invariant_call(Closure(inputs[0], self.program), inputs[1:])
            )

        return _over_trials(one, self.size, stacked, inputs)


@dataclass(frozen=True)
class Chunk:
    """Advances a batch by `count` generations, from the generation `start`.

    Attributes:
        programs: one trial's evaluation, breeding and snapshot. The inputs are the arrays of each
            of these, and then the algorithm, the key, the limits, the problem if it changes,
            and the problem.
        size: the trials on each device.
        rows: the most generations, and `every` the generations between snapshots.
        fixed: whether the count is always `rows`. A GPU waits for the host at each test of a
            condition, and this form has none in its loops. It may not start between two snapshots
            and run past the second.
        masked: whether a trial may have stopped, and must then be left as it is.
    """

    programs: tuple[Program, ...]
    size: int
    rows: int
    every: int
    fixed: bool
    masked: bool

    def __call__(
        self, stacked: PyTree, inputs: PyTree, carry: list[Array], span: Array
    ) -> tuple[list[Array], Outputs]:
        (start, count), (blank, record) = span, self.programs[1].shapes()
        over_trials = functools.partial(
            _over_trials, size=self.size, stacked=stacked, inputs=inputs
        )

        def generation(loop: PyTree, is_due: bool | None = None) -> PyTree:
            """With `is_due` None, the device decides whether to take a snapshot."""
            row, before, records, snapshots = loop
            after, words, fitness = over_trials(self._step, args=(before,))

            def take(snapshots: list[Array]) -> list[Array]:
                taken = over_trials(self._snapshot, args=(before, after, fitness))
                return _write(snapshots, taken, row // self.every)

            if snapshots and (is_due or self.every == 1):
                snapshots = take(snapshots)
            elif snapshots and is_due is None:
                snapshots = lax.cond((start + row) % self.every == 0, take, list, snapshots)
            return row + 1, after, _write(records, words, row), snapshots

        def block(loop: PyTree) -> PyTree:
            """A generation that may be recorded, and those after it that are not."""
            loop = generation(loop, is_due=True if self.every <= self.rows else None)
            others = functools.partial(generation, is_due=False)
            return _repeat(others, loop, min(self.every, self.rows) - 1)

        def buffers(shapes: PyTree, rows: int) -> PyTree:
            return jax.tree.map(lambda s: jnp.zeros((rows, self.size, *s.shape), s.dtype), shapes)

        slots = len(range(0, self.rows, self.every))
        loop = (
            jnp.int32(0),
            jax.tree.unflatten(jax.tree.structure(blank), carry),
            buffers(record and record.words, self.rows),
            buffers(jax.tree.leaves(self.programs[2].shapes()), slots),
        )
        if self.fixed:
            loop = _repeat(block, loop, slots)
        else:
            loop = lax.while_loop(
                lambda s: (s[0] < count) & (s[1].stop == 0).any(), generation, loop
            )
        _, after, records, snapshots = loop
        ranks: list[Array] = []
        if record and record.columns and self.fixed and self.rows > 1:
            records, ranks = _heads_and_ranks(records, record.form.width)
        return jax.tree.leaves(after), Outputs(after.stop, records, ranks, snapshots)

    def _step(self, inputs: PyTree, before: Carry) -> PyTree:
        """One generation of one trial."""
        evaluation, breeding, _ = map(Closure, inputs, self.programs)
        (algorithm, key, limits, changing, problem), state = inputs[3:], before.state
        key, fitness, context = evaluation(
            problem, key, state.generation, state.population, state.context, before.active
        )
        after, record = breeding(algorithm, limits, changing, before, key, fitness, context)
        words = record and record.words
        if self.masked:
            select = functools.partial(jnp.where, _kernels.gpu_barrier(before.stop == 0))
            after, words = jax.tree.map(select, after, before), record and select(words, 0)
        return after, words, fitness

    def _snapshot(self, inputs: PyTree, *args: PyTree) -> list[Array]:
        algorithm, *_, problem = inputs[3:]
        return jax.tree.leaves(Closure(inputs[2], self.programs[2])(algorithm, problem, *args))


def _over_trials(
    function: Callable[..., PyTree], size: int, stacked: PyTree, inputs: PyTree, args: PyTree = ()
) -> PyTree:
    """`vmap(function)(inputs, *args)`. The trials share the inputs that are not `stacked`."""
    if size > 1:
        axes = jax.tree.map(lambda is_own: 0 if is_own else None, stacked)
        return jax.vmap(function, (axes, *[0] * len(args)), axis_size=size)(inputs, *args)
    # Under `vmap`, a single trial would still pay for masking every inner loop.
    own = jax.tree.map(lambda is_own, x: x[0] if is_own else x, stacked, inputs)
    return jax.tree.map(lambda x: x[None], function(own, *jax.tree.map(lambda x: x[0], args)))


def _repeat(function: Callable[[PyTree], PyTree], loop: PyTree, times: int) -> PyTree:
    if times < 2:
        return function(loop) if times else loop
    return lax.scan(lambda loop, _: (function(loop), None), loop, length=times)[0]


def _write(buffers: PyTree, values: PyTree, row: Array) -> PyTree:
    def one(buffer: Array, value: Array) -> Array:
        return lax.dynamic_update_index_in_dim(buffer, value, row, 0, allow_negative_indices=False)

    return jax.tree.map(one, buffers, values)


def _heads_and_ranks(records: Array, head: int) -> tuple[Array, list[Array]]:
    """See `Outputs.ranks`. Each piece is as long as all before it."""
    rows = records.reshape(-1, records.shape[-1])
    ranks = rows[jnp.argsort(rows[:, head - 1] == 0, stable=True), head:]
    return records[..., :head], jnp.split(ranks[None], [len(rows) >> k for k in range(6, 0, -1)], 1)
