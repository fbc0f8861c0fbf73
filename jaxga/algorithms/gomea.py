"""Gene-pool optimal mixing over a learnt linkage tree, on a pyramid of populations."""

import dataclasses
from types import MappingProxyType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels
from jaxga._common import resources
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._kernels.platforms import chosen_devices
from jaxga._tracing.guard import call_guarded
from jaxga.algorithms._linkage import Tree, average_linkage, distances
from jaxga.algorithms._loci import Loci
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import split
from jaxga.spaces import Bits, Choices, Dict, Integers, Packed
from jaxga.typing import PyTree

_LEVELS = 24
_ROOM = 128
_FRESH, _CLIMBING = -2, -1


class _Climb(NamedTuple):
    """One genome's way up the pyramid.

    Attributes:
        level: the level that it is mixing with, or `_FRESH` or `_CLIMBING` before that.
        cursor: its next move or cluster.
        end: the cursor at which the hill climb or this level's mixing is over.
        improved: whether it has improved at this level.
    """

    genome: Array
    level: Array
    cursor: Array
    end: Array
    improved: Array


class _Pyramid(NamedTuple):
    """Populations, uint32[levels, room, words], and the tree of the level that is being mixed."""

    genomes: Array
    added: Array
    tree: Tree
    moves: Array


class GOMEA(Algorithm, trusted=True):
    """Gene-pool optimal mixing, for black boxes on bits, integers and choices. It has no settings.

    This is the parameter-less population pyramid of Goldman and Punch (2014). A random genome is
    hill-climbed, and joins the lowest population. At each level it then takes one cluster of loci
    at a time from a donor that differs there, and keeps the change if it is no worse. If it has
    improved, it joins the next level. The clusters come from each level's mutual information.

    A generation is one evaluation, so stop it with `max_evaluations`. Time and memory grow with
    the square of the length. `record=["linkage"]` records how closely each pair of loci is linked,
    from 0 to 1. Each of the 24 levels keeps its latest 128 genomes.

    >>> import jaxga
    >>> problem = jaxga.problems.trap(40)
    >>> jaxga.run(jaxga.GOMEA(), problem, target=40, max_evaluations=50_000).stop_reason.item()
    'target'
    """

    population_size: int = dataclasses.field(default=1, init=False, metadata={"static": True})

    spaces = (Bits, Integers, Choices, Dict)
    dimensions = MappingProxyType({"linkage": ("locus", "other_locus")})

    def start(self, state: State) -> PyTree:
        mend = "It grows with the square of the length. Use jaxga.GA() or jaxga.PBIL()."
        resources.require(
            16 * state.length**2,
            resources.free_bytes(chosen_devices()),
            "GOMEA's linkage matrix",
            mend,
        )
        moves = Loci(state.space).moves
        zero = jnp.int32(0)
        clusters = jnp.zeros(2 * state.length - 1, jnp.int32)
        if not moves:
            raise InputError(f"{state.space} holds one genome, so there is nothing to search.")
        genomes = jnp.zeros((_LEVELS, _ROOM, state.space.words), jnp.uint32)
        tree = Tree(jnp.zeros(state.length, jnp.int32), clusters, clusters)
        return {
            "climb": _Climb(state.population[0], jnp.int32(_FRESH), zero, zero, jnp.bool_(False)),
            "fitness": Fitness.worst(),
            "pyramid": _Pyramid(
                genomes, jnp.zeros(_LEVELS, jnp.int32), tree, lax.iota(jnp.int32, moves)
            ),
        }

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        moving, donating, learning, drawing = split(key, 4)
        climb, pyramid, loci = state.memory["climb"], state.memory["pyramid"], Loci(state.space)
        new, old = fitness[fitness.best()], state.memory["fitness"]
        is_fresh, better = climb.level == _FRESH, new > old
        accepted = is_fresh | better | ((climb.level >= 0) & (new == old))
        # A hill climb ends when every move has failed since the last gain. A bit that has just
        # been flipped is not flipped back.
        more = loci.moves - (~is_fresh & isinstance(state.space, Bits)).astype(jnp.int32)
        climb = _Climb(
            genome=jnp.where(accepted, state.population[0], climb.genome),
            level=jnp.maximum(climb.level, _CLIMBING),
            cursor=climb.cursor,
            end=jnp.where(accepted & (climb.level < 0), climb.cursor + more, climb.end),
            improved=is_fresh | better | climb.improved,
        )

        def shuffled() -> Array:
            return jnp.argsort(random.words(drawing, (loci.moves,), 1)).astype(jnp.int32)

        pyramid = pyramid._replace(moves=lax.cond(is_fresh, shuffled, lambda: pyramid.moves))

        # Each pass tries one move or cluster. The rare inner loop goes up a level.
        def next_change(s: tuple[_Climb, _Pyramid, Array, Array]) -> PyTree:
            def is_over(s: tuple[_Climb, _Pyramid]) -> Array:
                return (s[0].cursor >= s[0].end) & (s[0].level != _FRESH)

            climb, pyramid = lax.while_loop(is_over, lambda s: _go_up(learning, loci, *s), s[:2])
            child = lax.switch(
                jnp.minimum(climb.level, 0) - _FRESH,
                [
                    lambda: state.space.sample(drawing, 1).words[0],
                    lambda: loci.moved(
                        moving, climb.genome, pyramid.moves[climb.cursor % loci.moves]
                    ),
                    lambda: _mixed(donating, loci, climb, pyramid),
                ],
            )
            found = (climb.level < 0) | (child != climb.genome).any()
            return climb._replace(cursor=climb.cursor + 1), pyramid, child, found

        start = climb, pyramid, climb.genome, jnp.bool_(False)
        climb, pyramid, child, _ = lax.while_loop(lambda s: ~s[3], next_change, start)
        memory = {"climb": climb, "fitness": Fitness.where(accepted, new, old), "pyramid": pyramid}
        return Packed(child[None], state.space), memory

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        genome, fitness = state.memory["climb"].genome, state.memory["fitness"]
        return Packed(genome[None], state.space), fitness[None]

    def report(self, state: State) -> dict[str, Array]:
        def linkage(genome: Array, pyramid: _Pyramid) -> Array:
            def add(total: Array, level: Array) -> tuple[Array, None]:
                marks, count = _marks(Loci(state.space), genome, pyramid, level)
                varies = marks.any(0) & (marks.sum(0, dtype=jnp.int32) < count)
                closeness = jnp.where(
                    varies[:, None] & varies[None], 1 - distances(marks, count), 0
                )
                return total + closeness * count.astype(jnp.float32) ** 2, None

            zeros = jnp.zeros((state.length, state.length), jnp.float32)
            total, _ = lax.scan(add, zeros, lax.iota(jnp.int32, _LEVELS))
            return total / jnp.maximum((jnp.minimum(pyramid.added, _ROOM) ** 2).sum(), 1).astype(
                jnp.float32
            )

        pyramid = state.memory["pyramid"]
        return {
            "levels": _kernels.reduce_sum(pyramid.added > 0),
            "linkage": call_guarded(
                "the linkage", linkage, state.memory["climb"].genome, pyramid, watch=[]
            ),
        }


def _marks(loci: Loci, genome: Array, pyramid: _Pyramid, level: Array) -> tuple[Array, Array]:
    """Where a level's genomes differ from this one. For bits, that is all that there is to know."""
    count = jnp.minimum(pyramid.added[level], _ROOM)
    return loci.differing(pyramid.genomes[level] ^ genome[None]) & (
        lax.iota(jnp.int32, _ROOM) < count
    )[:, None], count


def _mixed(stream: random.Stream, loci: Loci, climb: _Climb, pyramid: _Pyramid) -> Array:
    """The genome with the next cluster from a random donor that differs there, if any does."""
    tree = pyramid.tree
    inside = (tree.position - tree.start[climb.cursor]).astype(jnp.uint32) < tree.size[
        climb.cursor
    ].astype(jnp.uint32)
    changes = (pyramid.genomes[climb.level] ^ climb.genome[None]) & _kernels.stored(
        loci.mask(inside)
    )[None]
    differs = (changes != 0).any(1) & (lax.iota(jnp.int32, _ROOM) < pyramid.added[climb.level])
    donor = jnp.where(differs, random.words(stream, (_ROOM,)) | 1, 0).argmax()
    return climb.genome ^ jnp.where(differs[donor], changes[donor], 0)


def _go_up(
    stream: random.Stream, loci: Loci, climb: _Climb, pyramid: _Pyramid
) -> tuple[_Climb, _Pyramid]:
    """Join the next level if the genome has improved and is new, and learn that level's tree."""
    level, length = jnp.minimum(climb.level + 1, _LEVELS - 1), len(pyramid.tree.position)
    used = lax.iota(jnp.int32, _ROOM)[None] < pyramid.added[:, None]
    joins = climb.improved & ~((pyramid.genomes == climb.genome[None, None]).all(-1) & used).any()
    place = jnp.where(joins, pyramid.added[level] % _ROOM, _ROOM)
    pyramid = pyramid._replace(
        genomes=pyramid.genomes.at[level, place].set(climb.genome, mode="drop"),
        added=pyramid.added.at[level].add(joins.astype(jnp.int32)),
    )
    is_top = (pyramid.added[level] == 0) | (climb.level == _LEVELS - 1)

    def learn() -> tuple[Tree, Array]:
        lots, ties = random.pairs(stream, (2 * length - 1,), level)
        order = jnp.argsort(lots[:length])  # So ties do not go by the order of the loci.
        marks, count = _marks(loci, climb.genome, pyramid, level)
        tree = average_linkage(distances(_kernels.stored(marks[:, order]), count))
        # The hill climb has tried single loci.
        size = jnp.where(tree.size > 1, tree.size, length + 1)
        size, _, start = lax.sort((size, ties, tree.start), num_keys=2)
        return Tree(
            jnp.zeros_like(tree.position).at[order].set(tree.position), start, size
        ), _kernels.reduce_sum(size <= length)

    tree, end = lax.cond(
        is_top | (pyramid.added[level] < 2), lambda: (pyramid.tree, jnp.int32(0)), learn
    )
    climb = _Climb(
        climb.genome, jnp.where(is_top, _FRESH, level), jnp.int32(0), end, jnp.bool_(False)
    )
    return climb, pyramid._replace(tree=tree)
