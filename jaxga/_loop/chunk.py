"""The compiled program: a batch of trials advances by a chunk of generations."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga import _bits
from jaxga._algorithms.base import Algorithm, Info, State, advance
from jaxga._bits import random
from jaxga._core.batching import trial_by_trial
from jaxga._core.problem import Problem, score_population
from jaxga._core.scores import Scores, beats, decode

STOPS = ("running", "target", "stagnation", "max_evaluations")
"""Why a trial has stopped for good. A carry holds the index."""


class Limits(NamedTuple):
    """When a trial stops. A limit that is not set is out of reach."""

    target: Any
    has_target: Any
    stagnation: Any
    generations: Any


class Carry(NamedTuple):
    """All that a trial needs in order to go on. Checkpoints use these names."""

    state: State
    best_rank: Any
    best_genome: Any
    best_generation: Any
    stop: Any
    evaluated: Any
    """The last population that was evaluated, or None if it is not recorded."""


class Lane(NamedTuple):
    """One trial's arguments to the program, apart from its problem."""

    algorithm: Algorithm
    key: Any
    limits: Limits
    carry: Carry


@dataclass(frozen=True)
class Recording:
    """What is recorded in every `every`-th generation, beyond the usual."""

    counters: tuple[str, ...] = ()
    measures: tuple[tuple[str, Callable[..., Any]], ...] = ()
    clamped: bool = False
    every: int = 1

    def take(self, problem: Problem, lane: Lane, after: State, scores: Scores) -> dict[str, Array]:
        """One snapshot of the generation that took `lane` to the state `after`."""
        population = lane.carry.state.population
        snapshot = {name: problem._counters()[name][1](population) for name in self.counters}
        if self.clamped:
            snapshot["clamped"] = lane.algorithm._clamped(after)
        if self.measures:
            genomes = _bits.unpack(population, problem.length)
            fitness = decode(scores.words, scores.codec, approximate=True)
        for name, function in self.measures:
            measure = trial_by_trial(lambda *args, f=function: jnp.asarray(f(*args)))
            snapshot[name] = measure(genomes, fitness)
        return snapshot

    def due(self, start: Any, end: Any) -> Any:
        """How many snapshots fall in the generations from `start` to before `end`."""
        return -start // self.every - -end // self.every


@dataclass(frozen=True)
class Layout:
    """The static shape of a program.

    Attributes:
        rows: the most generations in a chunk.
        slots: the most snapshots in a chunk.
        stacked: for each leaf of the problem, whether each trial has its own.
    """

    recording: Recording
    rows: int
    slots: int
    stacked: tuple[bool, ...]

    def per_leaf(self, problem: Any, stacked: Any, shared: Any) -> Any:
        """A tree like `problem` that holds one of two marks at each leaf."""
        marks = [stacked if own else shared for own in self.stacked]
        return jax.tree.unflatten(jax.tree.structure(problem), marks)


class Scored(Problem):
    """Stands in for a host problem, with the scores that the host has just computed."""

    scores: Scores

    def _scores(self, noise: random.Stream, population: Array) -> Scores:
        return self.scores


def generation(lane: Lane, problem: Problem) -> tuple[Carry, Info, Scores]:
    """One generation of one trial."""
    algorithm, trial_key, limits, carry = lane
    now, population = carry.state.generation, carry.state.population
    key = _bits.stored(random.fold(_bits.kept_in_loop(trial_key, now), now))
    scores = score_population(problem, key, population)
    state, info = advance(algorithm, key, carry.state, scores)

    improved = (now == 0) | beats(info._best, carry.best_rank)
    best_generation = jnp.where(improved, now, carry.best_generation)
    reasons = [
        limits.has_target & ~beats(limits.target, info._best),
        now - best_generation >= limits.stagnation,
        state.generation >= limits.generations,
    ]
    stop = jnp.int32(0)
    for code, reached in reversed(list(enumerate(reasons, 1))):
        stop = jnp.where(reached, code, stop)
    after = Carry(
        state=state,
        best_rank=jnp.where(improved, info._best, carry.best_rank),
        best_genome=jnp.where(improved, population[info.best_index], carry.best_genome),
        best_generation=best_generation,
        stop=stop,
        evaluated=None if carry.evaluated is None else population,
    )
    return after, info, scores


def run_chunk(layout: Layout, lanes: Lane, problem: Problem, start: Array, end: Array) -> Any:
    """Advance lanes, all at generation `start`, until `end` or until all have stopped.

    Returns their carries, an `Info` of [batch, rows] and snapshots of [batch, slots].
    """
    recording, single = layout.recording, len(lanes.key) == 1
    axes = layout.per_leaf(problem, 0, None)

    def over_lanes(function: Callable[..., Any], *args: Any) -> Any:
        if not single:
            return jax.vmap(function, (axes, *[0] * len(args)))(problem, *args)
        # A batch of one would still pay for masking every inner loop.
        leaves, tree = jax.tree.flatten(problem)
        own = [x[0] if s else x for x, s in zip(leaves, layout.stacked, strict=True)]
        result = function(jax.tree.unflatten(tree, own), *jax.tree.map(lambda x: x[0], args))
        return jax.tree.map(lambda x: x[None], result)

    def step(problem: Problem, lane: Lane) -> tuple[Carry, Info, Scores]:
        after, info, scores = generation(lane, problem)
        if not single:
            keep = functools.partial(jnp.where, lane.carry.stop == 0)
            after = jax.tree.map(keep, after, lane.carry)
        return after, info, scores

    def write(buffers: Any, values: Any, row: Array) -> Any:
        return jax.tree.map(
            lambda b, v: lax.dynamic_update_index_in_dim(b, v, row, 1), buffers, values
        )

    def body(loop: Any) -> Any:
        now, carry, infos, snapshots = loop
        before = lanes._replace(carry=carry)
        after, info, scores = over_lanes(step, before)

        def record(buffers: Any) -> Any:
            snapshot = over_lanes(recording.take, before, after.state, scores)
            return write(buffers, snapshot, recording.due(start, now))

        if snapshots:
            snapshots = lax.cond(now % recording.every == 0, record, lambda s: s, snapshots)
        return now + 1, after, write(infos, info, now - start), snapshots

    def empty(shapes: Any, rows: int) -> Any:
        return jax.tree.map(lambda s: jnp.zeros((len(s), rows, *s.shape[1:]), s.dtype), shapes)

    _, info, snapshot = jax.eval_shape(
        lambda: over_lanes(functools.partial(sample, recording), lanes)
    )
    loop = (start, lanes.carry, empty(info, layout.rows), empty(snapshot, layout.slots))
    return lax.while_loop(lambda s: (s[0] < end) & (s[1].stop == 0).any(), body, loop)[1:]


def sample(recording: Recording, problem: Problem, lane: Lane) -> tuple[Carry, Info, Any]:
    """One generation, with its snapshot: all that a trial ever computes."""
    after, info, scores = generation(lane, problem)
    return after, info, recording.take(problem, lane, after.state, scores)
