"""What the loop needs to know of a trial: its inputs, and its progress."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array

from jaxga._engine.rows import RowFormat
from jaxga._fitness.fitness import Fitness, from_rows, to_rows
from jaxga._kernels import random
from jaxga._tracing.node import Node, PyTree, Values, replace, static
from jaxga.algorithms._protocol import Algorithm
from jaxga.algorithms._state import State
from jaxga.problems import Problem
from jaxga.spaces import Packed

ILLEGAL = -1
"""In place of a stop reason: the user's code bred an illegal genome, and that was undone."""


class Limits(NamedTuple):
    """When a trial stops. A limit that is not set is out of reach."""

    target: Values
    has_target: Values
    stagnation: Values
    generations: Values


class Recording(Node):
    """What a run records beyond the usual.

    Attributes:
        names: the frequencies and the algorithm's arrays to put in each snapshot.
        measures: the user's functions for each snapshot, and `measure_names` their names.
        every: the generations between snapshots.
        keeps_population: whether the last population is kept.
        keep_best: how many of the best genomes are kept.
        follows_front: whether stagnation needs to know when the front changes.
        objectives: the number of objectives.
    """

    names: tuple[str, ...] = static()
    measure_names: tuple[str, ...] = static()
    measures: tuple["Measure", ...]
    every: int = static()
    keeps_population: bool
    keep_best: int = static()
    follows_front: bool
    objectives: int = static()


class Measure(Node):
    """A user's function of the genomes and their fitness."""

    function: Callable[..., PyTree]


def snapshots_due(start: Values, end: Values, every: int) -> Values:
    """How many snapshots fall in the generations from `start` to before `end`."""
    return -start // every - -end // every


class Inputs(NamedTuple):
    """All about a trial that does not change."""

    algorithm: Algorithm
    key: Values
    limits: Limits
    problem: Problem


class Progress(NamedTuple):
    """All that a trial needs in order to go on. Checkpoints use these names.

    Attributes:
        state: the algorithm's state, in the form that `as_kept` gives.
        best_rank: the best fitness so far, as `to_rows` gives it.
        stop: the index of the reason in `TRIAL_STOPS`. 0 is still running.
        evaluated: the last population that was evaluated, if it is kept.
        archive: the words and the fitness rows of the best genomes or of the front, if kept.
    """

    state: State
    best_rank: Values
    best_genome: Values
    best_generation: Values
    stop: Values
    evaluated: Values | None
    archive: tuple[Values, Values] | None


class Scored(Problem):
    """Stands in for a host problem, with the fitness that the host has just computed."""

    row: Values
    form: RowFormat = static()

    def score(self, key: random.Key, population: Packed) -> Fitness:
        return self.form.unpack(self.row)


class _Kept(Node):
    kept: Array
    kind: object = static()


def as_kept(state: State) -> State:
    """The state with plain arrays in place of the fitness and the keys in its memory."""

    def plain(value: Fitness | Array) -> _Kept | Array:
        if isinstance(value, Fitness):
            return _Kept(to_rows(value), None)
        if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return _Kept(jax.random.key_data(value), jax.random.key_impl(value))
        return value

    memory = jax.tree.map(plain, state.memory, is_leaf=lambda x: isinstance(x, Fitness))
    return replace(state, memory=memory)


def as_live(state: State) -> State:
    """Undo `as_kept`."""

    def live(value: PyTree) -> Fitness | Array:
        if not isinstance(value, _Kept):
            return value
        kind: PyTree = value.kind
        return (
            from_rows(value.kept)
            if kind is None
            else jax.random.wrap_key_data(value.kept, impl=kind)
        )

    return replace(
        state, memory=jax.tree.map(live, state.memory, is_leaf=lambda x: isinstance(x, _Kept))
    )


def named_arrays(progress: Progress) -> dict[str, Values]:
    """The arrays of a trial's progress, under the names that a checkpoint gives them."""
    return {
        jax.tree_util.keystr(path, simple=True, separator=".").removesuffix(".kept"): leaf
        for path, leaf in jax.tree.leaves_with_path(progress)
    }
