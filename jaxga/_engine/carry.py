"""What a device needs to know of a trial: its inputs, which stay, and its carry, which changes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxga._common.checks import Unchecked
from jaxga._engine.convergence import Tolerance, Trend
from jaxga._fitness.fitness import Fitness, padded_rows
from jaxga._fitness.layout import Layout
from jaxga._tracing.node import Node, replace, static
from jaxga.algorithms._state import State
from jaxga.typing import PyTree, Values

ILLEGAL = -1
"""In place of a stop reason: the user's code bred an illegal genome."""


class Limits(NamedTuple):
    """When a trial stops by itself. A limit that is not set is out of reach."""

    target: Values
    has_target: ArrayLike
    stagnation: ArrayLike
    tolerance: Tolerance | None
    evaluations: Values | None  # A high and a low word, if the population changes its size.


class Carry(NamedTuple):
    """All that a trial needs in order to go on. Checkpoints use these names.

    Attributes:
        state: the algorithm's state, in the form that `to_plain_arrays` gives.
        best_rank: the row of the best fitness so far, and `best_extras` its extras, if any.
        stop: the index of the reason in `TRIAL_STOPS`. 0 is still running.
        archive: the words and the fitness rows of the best genomes or of the front, if kept.
        evaluated: the last population that was evaluated, if it is kept, and `evaluated_rows` the
            rows of its fitness.
        earlier: with a tolerance, the rows of the best or of the front as the last window ended.
        nan_count: in a run with no history, how many values were NaN so far.
        hit: with a target and no history, which genome of the last generation was the first to
            reach it, from 1.
        trend: with a tolerance and one objective, how the populations have moved.
        active: if the population changes its size, that of the next one, and `evaluations` the high
            and the low word of the sum of all before it.
        report: in a run with no history, the numbers that the algorithm last reported.
    """

    state: State
    best_rank: Array
    best_genome: Array
    best_generation: Array
    stop: Array
    archive: tuple[Array, Array] | None
    evaluated: Array | None = None
    best_extras: Array | None = None
    evaluated_rows: Array | None = None
    earlier: Array | None = None
    nan_count: Array | None = None
    trend: Trend | None = None
    hit: Array | None = None
    active: Array | None = None
    evaluations: Array | None = None
    report: dict[str, Array] | None = None


def named_arrays(carry: Carry) -> dict[str, PyTree]:
    """Its arrays, under their names in a checkpoint."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".kept"): leaf
        for path, leaf in jax.tree.leaves_with_path(carry)
    }


class _Unwrapped(Node, trusted=True):
    """The words of a key of this kind. With no kind, the rows of a `Fitness`."""

    kept: Array
    key_kind: Unchecked = static(default=None)


def to_plain_arrays(state: State, width: int) -> State:
    """The state with words in place of its keys, and rows in place of the fitness in its memory."""
    memory = _map(Fitness, lambda own: _Unwrapped(padded_rows(own.rows, width)), state.memory)
    return replace(state, memory=unwrapped(memory), context=unwrapped(state.context))


def unwrapped(tree: PyTree) -> PyTree:
    """A pytree with words in place of its keys."""

    def plain(array: Array) -> _Unwrapped | Array:
        if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
            return _Unwrapped(jax.random.key_data(array), jax.random.key_impl(array))
        return array

    return jax.tree.map(plain, tree)


def rewrapped(tree: PyTree, layout: Layout | None = None) -> PyTree:
    """Undo `to_plain_arrays` or `unwrapped`."""

    def live(own: _Unwrapped) -> Fitness | Array:
        if own.key_kind is None:
            return Fitness(own.kept, layout or Layout())
        return jax.random.wrap_key_data(own.kept, impl=own.key_kind)

    return _map(_Unwrapped, live, tree)


def plus(words: Array, count: Array) -> Array:
    """The sum of a high and a low word, and an int32."""
    low = words[1] + count.astype("uint32")
    return jax.numpy.stack([words[0] + (low < words[1]).astype("uint32"), low])


def with_extras(carry: Carry, layout: Layout) -> Carry:
    """A first carry, with columns of zeros for the extras wherever it keeps fitness."""

    def wider(own: _Unwrapped) -> _Unwrapped:
        return own if own.key_kind else _Unwrapped(padded_rows(own.kept, layout.width))

    archive, rows, best_extras = carry.archive, carry.evaluated_rows, None
    if len(layout.encodings) == 1:
        best_extras = padded_rows(carry.best_rank, layout.width)[..., layout.ranked :]
    return carry._replace(
        state=_map(_Unwrapped, wider, carry.state),
        archive=archive and (archive[0], padded_rows(archive[1], layout.width)),
        best_extras=best_extras,
        evaluated_rows=None if rows is None else padded_rows(rows, layout.width),
    )


def _map(kind: type, function: Callable[..., object], tree: PyTree) -> PyTree:
    """Apply a function to each node of this kind."""
    return jax.tree.map(
        lambda x: function(x) if isinstance(x, kind) else x,
        tree,
        is_leaf=lambda x: isinstance(x, kind),
    )
