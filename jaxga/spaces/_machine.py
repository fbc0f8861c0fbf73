"""Computing trees whose nodes are traced. A table holds the values of each node for all rows.

It is filled from the last node to the first, so children come before their parent. A CPU takes one
tree at a time, and branches on each node. An accelerator takes all trees at once: it computes each
function for all, and selects. Neither waits for the host.
"""

import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxga._kernels import by_platform, serial_kernel, waves
from jaxga._kernels.vmap_rules import OWN_RULE_SCOPE
from jaxga.spaces._nodes import CONSTANT, Alphabet, size_of
from jaxga.spaces._symbols import Function
from jaxga.typing import PyTree

_MAX_TABLE_NUMBERS = 2**28
_WAVES = {"sin": waves.sin, "cos": waves.cos}


def _row(table: Array, place: Array) -> Array:
    return lax.dynamic_index_in_dim(table, place, 0, False, allow_negative_indices=False)


def _with_row(table: Array, place: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(table, row, place, 0, allow_negative_indices=False)


def _selected(kind: Array, branches: Sequence[Callable[[], PyTree]]) -> PyTree:
    return jax.tree.map(lambda *each: lax.select_n(kind, *each), *(own() for own in branches))


class _Way(NamedTuple):
    """How a device picks a node's function, which `numpy` it calls, and how far it reads."""

    choose: Callable[[Array, Sequence[Callable[[], PyTree]]], PyTree]
    xp: PyTree
    count: Callable[[Array], PyTree]


_BRANCHING = _Way(lax.switch, SimpleNamespace(**vars(jnp) | _WAVES), size_of)
_SELECTING = _Way(_selected, jnp, lambda words: np.int32(len(words)))


class Machine(NamedTuple):
    """Computes the trees of one space."""

    functions: Sequence[Function]
    alphabet: Alphabet

    def values(self, words: Array, x: Array) -> Array:
        """One tree's float32[rows], for float32[inputs, rows]. It can be differentiated by `x`."""

        @jax.custom_jvp
        def call(words: Array, x: Array) -> Array:
            return self._batched(words[None], x[None], jnp.zeros((1, 0), jnp.int32))[0, 0]

        @call.defjvp
        def change(given: PyTree, tangents: PyTree) -> PyTree:
            words, ends = given[0], self.alphabet.ends(given[0][None])[0]
            table = jnp.zeros((len(words), x.shape[1]), jnp.float32)
            forward = functools.partial(self._forward, _SELECTING, words, ends, table)
            return jax.jvp(lambda x: forward(x)[0], given[1:], tangents[1:])

        return call(words, x)

    def values_and_slopes(self, words: Array, x: Array, places: Array) -> Array:
        """float32[1 + places, rows]: the values, and their derivatives by these nodes."""
        return self._batched(words[None], x[None], places[None])[0]

    def _batched(self, words: Array, x: Array, places: Array) -> Array:
        """For [trees, nodes], with an `x` for each or one for all. `vmap` adds trees or rows."""
        batchable = custom_vmap(self._all)

        @batchable.def_vmap
        def rule(size: int, batched: list[bool], *given: Array) -> tuple[Array, bool]:
            words, x, places = given
            if not batched[0] and not batched[2]:
                found = self._batched(
                    words, jnp.moveaxis(x, 0, 2).reshape(*x.shape[1:3], -1), places
                )
                return jnp.moveaxis(found.reshape(*found.shape[:2], size, -1), 2, 0), True

            def joined(array: Array, rank: int) -> Array:
                shape = (size, words.shape[-2], *array.shape[-rank:])
                return jnp.broadcast_to(array, shape).reshape(size * shape[1], *shape[2:])

            x = joined(x, 2) if batched[1] or len(x) > 1 else x
            found = self._batched(joined(words, 1), x, joined(places, 1))
            return found.reshape(size, -1, *found.shape[1:]), True

        with jax.named_scope(OWN_RULE_SCOPE):
            return batchable(words, x, places)

    def _all(self, words: Array, x: Array, places: Array) -> Array:
        shape = words.shape[1], x.shape[2]
        trees = words, self.alphabet.ends(words), places, lax.iota(jnp.int32, len(words))

        def one(way: _Way, x: Array, tables: PyTree, tree: PyTree) -> tuple[PyTree, Array]:
            words, ends, places, number = tree
            own = _row(x, number) if len(x) > 1 else x[0]
            values = self._forward(way, words, ends, tables[0], own)
            if not len(places):
                return [values], values[:1]
            slopes = self._backward(way, words, ends, tables[1], values)
            return [values, slopes], jnp.stack([values[0], *(_row(slopes, own) for own in places)])

        def blank() -> list[Array]:
            return [jnp.zeros(shape, jnp.float32)] * (2 if places.size else 1)

        def in_turn(x: Array, trees: PyTree) -> Array:
            return lax.scan(functools.partial(one, _BRANCHING, x), blank(), trees)[1]

        def at_once(x: Array, trees: PyTree) -> Array:
            count = max(_MAX_TABLE_NUMBERS // (shape[0] * shape[1]), 1)
            return lax.map(lambda own: one(_SELECTING, x, blank(), own)[1], trees, batch_size=count)

        return by_platform(x, trees, cpu=serial_kernel(in_turn), accelerator=at_once)

    def _children(self, ends: Array, place: Array) -> list[Array]:
        """The places of as many children as any function has. Each begins where the last ends."""
        found = [place + 1]
        while len(found) < self.functions[-1].arity:
            found.append(_row(ends, found[-1]))
        return found

    def _kind(self, word: Array) -> Array:
        """A function's place in the list. After those come inputs, and then constants."""
        count = len(self.functions)
        kind = jnp.where(word < CONSTANT, jnp.minimum(word - 1, count), count + 1)
        return kind.astype(jnp.int32)

    def _forward(self, way: _Way, words: Array, ends: Array, table: Array, x: Array) -> Array:
        count = way.count(words)

        def fill(turn: Array, table: Array) -> Array:
            word = _row(words, place := count - 1 - turn)
            children = self._children(ends, place)

            def apply(function: Function) -> Array:
                given = (_row(table, child) for child in children[: function.arity])
                return jnp.broadcast_to(function.apply(way.xp, *given), x.shape[1:])

            kinds: list[Callable[[], Array]] = [
                *(functools.partial(apply, function) for function in self.functions),
                lambda: _row(x, word.astype(jnp.int32) - 1 - len(self.functions)),
                lambda: jnp.full(x.shape[1:], lax.bitcast_convert_type(word, jnp.float32)),
            ]
            return _with_row(table, place, way.choose(self._kind(word), kinds))

        return lax.fori_loop(np.int32(0), count, fill, table)

    def _backward(self, way: _Way, words: Array, ends: Array, table: Array, values: Array) -> Array:
        """The derivative of the root by each node. Each parent passes its own to its children."""
        zeros = [jnp.zeros_like(table[0])] * self.functions[-1].arity

        def fill(place: Array, table: Array) -> Array:
            word, children = _row(words, place), self._children(ends, place)

            def passed(function: Function) -> list[Array]:
                given = [_row(values, own) for own in children[: function.arity]]
                if not given:
                    return zeros
                _, back = jax.vjp(functools.partial(function.apply, way.xp), *given)
                return [*back(_row(table, place)), *zeros[len(given) :]]

            kinds: list[PyTree] = [functools.partial(passed, own) for own in self.functions]
            slopes = way.choose(jnp.minimum(self._kind(word), len(kinds)), [*kinds, lambda: zeros])
            for turn, (child, slope) in enumerate(zip(children, slopes, strict=True)):
                # A child that it lacks is written to the root's row, which is no longer needed.
                exists = turn < self.alphabet.arity_of(word)
                table = _with_row(table, jnp.where(exists, child, 0), slope)
            return table

        return lax.fori_loop(np.int32(0), way.count(words), fill, table.at[0].set(1)).at[0].set(1)
