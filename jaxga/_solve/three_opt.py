"""Iterated 3-opt on a symmetric tour, as one kernel.

A tour is an array of cities, and the only change to it is to reverse a stretch. The names t1 to t6
are Lin and Kernighan's: a move removes the edges t1-t2, t3-t4 and t5-t6, and joins t2-t3, t4-t5 and
t6-t1. See `flips.py` for why the code is so careful about the order of reads and writes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._solve.scalar import below, get, kernel, loop, next_random, put

LOG = 4096
"""The reversals that can be undone. A kick that needs more is kept."""

_SHORTEST_REACH, _REACHES = 8, 6  # Short kicks are cheap, and long ones reorder whole clusters.
_TWO_OPT, _ONWARDS, _EXCHANGE, _TURN_BOTH = range(1, 5)


class Map(NamedTuple):
    """A problem.

    Attributes:
        near: int32[n, k], each city's candidates for a new edge, nearest first.
        twins: 0, or the difference between two cities that must stay side by side.
        least_gain: a smaller gain could be an error of rounding.
    """

    distances: Array
    near: Array
    twins: Array
    least_gain: Array


class Walk(NamedTuple):
    """Where a search stands.

    Attributes:
        place: by city, its place in `tour`.
        waiting: a stack of the cities from which a move may gain.
        log: the start and the size of each reversal since the kick.
    """

    tour: Array
    place: Array
    waiting: Array
    is_waiting: Array
    waiters: Array
    log: Array
    logged: Array
    length: Array
    seed: Array


class _Move(NamedTuple):
    kind: Array
    gain: Array
    t3: Array
    t4: Array
    t5: Array
    t6: Array


def _wrapped(w: Walk, place: Array) -> Array:
    n = len(w.tour)
    return jnp.where(place < 0, place + n, jnp.where(place >= n, place - n, place))


def _beside(w: Walk, city: Array, way: ArrayLike) -> Array:
    return get(w.tour, _wrapped(w, get(w.place, city) + way))


def _cell(table: Array, row: Array, column: Array) -> Array:
    return lax.dynamic_slice(table, (row, column), (1, 1), allow_negative_indices=False)[0, 0]


def _apart(m: Map, a: Array, b: Array) -> Array:
    return _cell(m.distances, a, b).astype(jnp.float64)


def _reversed(w: Walk, start: Array, size: Array) -> Walk:
    def swap(k: Array, arrays: tuple[Array, Array]) -> tuple[Array, Array]:
        (tour, place), i, j = arrays, _wrapped(w, start + k), _wrapped(w, start + size - 1 - k)
        a, b = get(tour, i), get(tour, j)
        tour = put(put(tour, i, jnp.where(a < 0, a, b)), j, a)  # Both reads come before a write.
        return tour, put(put(place, b, i), a, j)

    tour, place = loop(0, size >> 1, swap, (w.tour, w.place))
    return w._replace(tour=tour, place=place)


def _logged(w: Walk, start: Array, size: Array) -> Walk:
    """Reverse a stretch, and look again at the cities at its ends."""

    def wake(k: Array, w: Walk) -> Walk:
        city = get(w.tour, _wrapped(w, start + (k & 1) - 1 + (k >> 1) * size))
        was_waiting = get(w.is_waiting, city)
        return w._replace(
            waiting=put(w.waiting, w.waiters, city),
            is_waiting=put(w.is_waiting, city, was_waiting | 1),
            waiters=w.waiters + 1 - was_waiting,
        )

    log = put(put(w.log, 2 * w.logged, start), 2 * w.logged + 1, size)
    return loop(0, 4, wake, _reversed(w._replace(log=log, logged=w.logged + 1), start, size))


def _flipped(w: Walk, a: Array, b: Array, c: Array) -> Walk:
    """Reverse the path from b, which is beside a, on to c. Or the rest, if that is shorter."""
    is_forward, n = _beside(w, a, 1) == b, len(w.tour)
    start, end = (get(w.place, jnp.where(is_forward, *ends)) for ends in ((b, c), (c, b)))
    size = _wrapped(w, end - start) + 1
    is_long = 2 * size > n
    start = jnp.where(is_long, _wrapped(w, end + 1), start)
    return _logged(w, start, jnp.where(is_long, n - size, size))


def _best_move(m: Map, w: Walk, t1: Array, t2: Array, way: Array) -> _Move:
    """The best move that starts by removing t1-t2, and that has gained after each new edge."""

    def count_nearer(city: Array, than: Array) -> Array:
        def is_nearer(k: Array) -> Array:
            return (k < m.near.shape[1]) & (_apart(m, city, _cell(m.near, city, k)) < than)

        return lax.while_loop(is_nearer, lambda k: k + 1, jnp.int32(0))

    def ahead(city: Array) -> Array:
        return _wrapped(w, way * (get(w.place, city) - get(w.place, t2)))

    def better(best: _Move, is_legal: Array, *move: ArrayLike) -> _Move:
        wins = is_legal & (move[1] > best.gain)
        return _Move(*(jnp.where(wins, new, old) for new, old in zip(move, best, strict=True)))

    def from_t3(k: Array, best: _Move) -> _Move:
        t3, goes_back = _cell(m.near, t2, k >> 1), k & 1 == 0
        t4 = _beside(w, t3, jnp.where(goes_back, -way, way))
        gain = _apart(m, t1, t2) - _apart(m, t2, t3) + _apart(m, t3, t4)
        is_open = (t3 != t1) & (ahead(t3) > 1)
        best = better(best, is_open & goes_back, _TWO_OPT, gain - _apart(m, t4, t1), t3, t4, t4, t4)

        def from_t5(k: Array, best: _Move) -> _Move:
            t5, is_second = _cell(m.near, t4, k >> 1), k & 1 == 1
            is_inside = ahead(t5) < ahead(t3)
            # After going back only one t6 closes the tour. Otherwise t5 must open the loop t2..t3.
            t6 = _beside(w, t5, jnp.where(is_second, -way, way))
            is_legal = jnp.where(
                goes_back,
                (t5 != t3) & (is_inside != is_second),
                jnp.where(is_second, (t5 != t2) & (ahead(t5) <= ahead(t3)), is_inside),
            )
            kind = jnp.where(goes_back, _ONWARDS, jnp.where(is_second, _TURN_BOTH, _EXCHANGE))
            closed = gain - _apart(m, t4, t5) + _apart(m, t5, t6) - _apart(m, t6, t1)
            return better(best, is_legal, kind.astype(jnp.int32), closed, t3, t4, t5, t6)

        return loop(0, 2 * count_nearer(t4, gain) * is_open, from_t5, best)

    none = _Move(jnp.int32(0), m.least_gain, t1, t1, t1, t1)
    return loop(0, 2 * count_nearer(t2, _apart(m, t1, t2)), from_t3, none)


def _made(w: Walk, t1: Array, t2: Array, move: _Move) -> Walk:
    kind, gain, t3, t4, t5, t6 = move
    flips = {
        _TWO_OPT: [(t1, t2, t4)],
        _ONWARDS: [(t1, t2, t4), (t1, t4, t6)],
        _EXCHANGE: [(t1, t2, t3), (t1, t3, t6), (t3, t5, t2)],
        _TURN_BOTH: [(t1, t2, t6), (t2, t5, t3)],
    }

    def flip(k: Array, w: Walk) -> Walk:
        cities = [t1] * 3
        for own, each in flips.items():
            for turn, new in enumerate(each):
                applies = (kind == own) & (k == turn)
                cities = [jnp.where(applies, a, b) for a, b in zip(new, cities, strict=True)]
        return _flipped(w, *cities)

    count = sum((kind == own) * len(each) for own, each in flips.items())
    return loop(0, count, flip, w._replace(length=w.length - jnp.where(kind > 0, gain, 0)))


def _descended(m: Map, w: Walk) -> Walk:
    def visit(w: Walk) -> Walk:
        t1 = get(w.waiting, w.waiters - 1)
        w = w._replace(is_waiting=put(w.is_waiting, t1, 0), waiters=w.waiters - 1)

        def one_way(k: Array, w: Walk) -> Walk:
            t2 = _beside(w, t1, 1 - 2 * k)
            return _made(w, t1, t2, _best_move(m, w, t1, t2, 1 - 2 * k))

        return loop(0, 2, one_way, w)

    return lax.while_loop(lambda w: w.waiters > 0, visit, w)


def _kicked(m: Map, w: Walk) -> Walk:
    """A double bridge, which no 3-opt move undoes: three stretches B C D become D C B."""
    n, unit, sizes = len(w.tour), jnp.where(m.twins > 0, 2, 1), []
    seed, bits = next_random(w.seed)
    reach = jnp.minimum(_SHORTEST_REACH << below(bits, _REACHES), (n - 2) // 3)
    for _ in range(3):
        seed, bits = next_random(seed)
        sizes.append(unit * (1 + below(bits, reach // unit)))
    seed, bits = next_random(seed)
    start = below(bits, n)
    start += abs(get(w.tour, start) - get(w.tour, _wrapped(w, start - 1))) == m.twins
    b, c, d = (size.astype(jnp.int32) for size in sizes)

    def reverse(k: Array, w: Walk) -> Walk:
        first = _wrapped(w, start + jnp.where(k < 2, 0, jnp.where(k == 2, d, d + c)))
        size = jnp.where(k == 0, b + c + d, jnp.where(k == 1, d, jnp.where(k == 2, c, b)))
        w = _logged(w, first, size)
        before, head, tail, after = (
            get(w.tour, _wrapped(w, first + step)) for step in (-1, 0, size - 1, size)
        )
        joined = _apart(m, before, head) + _apart(m, tail, after)
        parted = _apart(m, before, tail) + _apart(m, head, after)
        return w._replace(length=w.length + joined - parted)

    return loop(0, 4, reverse, w._replace(seed=seed))


def _kicks(m: Map, w: Walk, count: Array, allowance: Array) -> Walk:
    """Kick and descend. A loss is undone, unless it is below a random share of the allowance."""

    def kick(_: Array, w: Walk) -> Walk:
        before, is_first = w.length, w.waiters > 0
        w = loop(0, ~is_first, lambda _, w: _kicked(m, w), w._replace(logged=jnp.int32(0)))
        w = _descended(m, w)
        seed, bits = next_random(w.seed)
        is_undone = (w.length - before > allowance * (bits * 2.0**-31)) & (w.logged <= LOG)

        def undo(k: Array, w: Walk) -> Walk:
            at = 2 * (w.logged - 1 - k)
            return _reversed(w, get(w.log, at), get(w.log, at + 1))

        w = loop(0, w.logged * is_undone, undo, w)
        return w._replace(length=jnp.where(is_undone, before, w.length), seed=seed)

    return loop(0, count, kick, w)


kicks = kernel(_kicks, fused=False)
