"""Local search on a formula, one flip at a time, with each variable's gain kept up to date.

Lists are arrays with a count. Each write depends on the reads of its array that come before it:
XLA would otherwise copy the array to keep those reads safe.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxga._solve.scalar import below, get, kernel, loop, next_random, put

WEIGHTING, FOCUSED, SWEEPING = range(3)
_CANDIDATES = 30


class Clauses(NamedTuple):
    """A formula in both directions, with its hard clauses first.

    Attributes:
        starts: where each clause starts in `variables`.
        uses: where each variable starts in `occurrences`, which holds 2 * clause + negated.
        costs: what each clause costs when false: 0 for a hard one.
        rises: what a local optimum adds to a false clause's weight.
        hard: the number of hard clauses.
    """

    starts: Array
    variables: Array
    uses: Array
    occurrences: Array
    costs: Array
    rises: Array
    hard: Array


class Walk(NamedTuple):
    """One replica.

    Attributes:
        gain: by variable, the weight that a flip would gain.
        flipped: by variable, the time of its last flip.
        saved: by variable, its value at `best_time`, if it has been flipped since.
        good: a stack that holds every variable with a gain, and some that have lost it.
        true: by clause, its number of true literals.
        sole: by clause, the XOR of the variables that make it true.
        false: the false hard clauses from 0, and the false soft ones from `hard`.
        place: by clause, its place in `false`.
    """

    value: Array
    gain: Array
    flipped: Array
    saved: Array
    good: Array
    is_listed: Array
    goods: Array
    true: Array
    sole: Array
    weight: Array
    false: Array
    place: Array
    false_hard: Array
    false_soft: Array
    cost: Array
    best_cost: Array
    best_time: Array
    time: Array
    seed: Array


def _add_gain(w: Walk, variable: Array, amount: Array) -> Walk:
    gain, was_listed = get(w.gain, variable) + amount, get(w.is_listed, variable)
    joins = (gain > 0) & (was_listed == 0)
    return w._replace(
        gain=put(w.gain, variable, gain),
        good=put(w.good, w.goods, variable),
        is_listed=put(w.is_listed, variable, was_listed | joins),
        goods=w.goods + joins,
    )


def _add_gains(f: Clauses, w: Walk, clause: Array, amount: Array, but: ArrayLike = -1) -> Walk:
    def add(at: Array, w: Walk) -> Walk:
        variable = get(f.variables, at)
        return _add_gain(w, variable, amount * (variable != but))

    return loop(get(f.starts, clause), get(f.starts, clause + 1), add, w)


def _flip(f: Clauses, w: Walk, variable: Array) -> Walk:
    old, last = get(w.value, variable), get(w.flipped, variable)
    w = _add_gain(w, variable, -2 * get(w.gain, variable))
    w = w._replace(
        value=put(w.value, variable, 1 - old),
        saved=put(w.saved, variable, jnp.where(last <= w.best_time, old, get(w.saved, variable))),
        flipped=put(w.flipped, variable, jnp.maximum(w.time, last)),
    )

    def update(at: Array, w: Walk) -> Walk:
        code = get(f.occurrences, at)
        clause, rises = code >> 1, (code & 1) == old
        true, sole, weight = get(w.true, clause), get(w.sole, clause), get(w.weight, clause)
        w = w._replace(
            true=put(w.true, clause, jnp.where(rises, true + 1, true - 1)),
            sole=put(w.sole, clause, sole ^ variable),
        )
        others, change = jnp.where(rises, true, true - 1), jnp.where(rises, weight, -weight)
        other = jnp.where(rises, sole, sole ^ variable)
        w = loop(0, others == 1, lambda _, w: _add_gain(w, other, change), w)

        def toggle(_: Array, w: Walk) -> Walk:
            is_hard, step = clause < f.hard, jnp.where(rises, -1, 1).astype(jnp.int32)
            end = jnp.where(is_hard, w.false_hard, f.hard + w.false_soft)
            moved = jnp.where(rises, get(w.false, end - 1), clause)
            place = jnp.where(rises, get(w.place, clause), end)
            w = w._replace(
                false=put(w.false, place, moved),
                place=put(w.place, moved, place),
                false_hard=w.false_hard + step * is_hard,
                false_soft=w.false_soft + step * ~is_hard,
                cost=w.cost + step * get(f.costs, clause),
            )
            return _add_gains(f, w, clause, -change, but=variable)

        return loop(0, (others == 0).astype(jnp.int32), toggle, w)

    w = loop(get(f.uses, variable), get(f.uses, variable + 1), update, w)
    is_best = (w.false_hard == 0) & (w.cost < w.best_cost)
    return w._replace(
        best_cost=jnp.where(is_best, w.cost, w.best_cost),
        best_time=jnp.where(is_best, w.time, w.best_time),
    )


class _Choice(NamedTuple):
    variable: Array
    gain: Array
    flipped: Array


def _better(w: Walk, best: _Choice, variable: Array, allowed: ArrayLike = True) -> _Choice:
    """The higher gain wins, and then the variable that has waited longer."""
    new = _Choice(variable, get(w.gain, variable), get(w.flipped, variable))
    wins = allowed & (
        (new.gain > best.gain) | ((new.gain == best.gain) & (new.flipped < best.flipped))
    )
    return _Choice(*(jnp.where(wins, a, b) for a, b in zip(new, best, strict=True)))


def _false_clause(f: Clauses, w: Walk, bits: Array) -> Array:
    """A random false clause, which is hard if any is."""
    return get(
        w.false,
        jnp.where(w.false_hard > 0, below(bits, w.false_hard), f.hard + below(bits, w.false_soft)),
    )


def _by_weighting(f: Clauses, w: Walk, noise: Array) -> tuple[Walk, Array]:
    """The best of the newest good variables. At a local optimum, false clauses gain weight."""

    def look(s: tuple[Array, Array, _Choice, Walk]) -> tuple[Array, Array, _Choice, Walk]:
        at, seen, best, w = s
        variable, top = get(w.good, at), get(w.good, w.goods - 1)
        stays = get(w.gain, variable) > 0
        w = w._replace(
            good=put(w.good, at, jnp.where(stays, variable, top)),
            is_listed=put(w.is_listed, variable, stays),
            goods=w.goods - ~stays,
        )
        return at - 1, seen + stays, _better(w, best, variable, stays), w

    nobody = _Choice(jnp.int32(-1), jnp.int64(-(2**62)), jnp.int64(0))
    *_, best, w = lax.while_loop(
        lambda s: (s[0] >= 0) & (s[1] < _CANDIDATES), look, (w.goods - 1, jnp.int32(0), nobody, w)
    )

    def escape(_: Array, s: tuple[Walk, Array]) -> tuple[Walk, Array]:
        def weigh(at: Array, w: Walk) -> Walk:
            clause = get(w.false, at)
            rise = get(f.rises, clause)
            return _add_gains(
                f,
                w._replace(weight=put(w.weight, clause, get(w.weight, clause) + rise)),
                clause,
                rise,
            )

        w = s[0]
        first = jnp.where(w.false_hard > 0, 0, f.hard)
        w = loop(first, first + jnp.where(w.false_hard > 0, w.false_hard, w.false_soft), weigh, w)
        seed, bits = next_random(w.seed)
        clause = _false_clause(f, w, bits)
        start, end = get(f.starts, clause), get(f.starts, clause + 1)
        best = loop(start, end, lambda at, best: _better(w, best, get(f.variables, at)), nobody)
        seed, bits = next_random(seed)
        seed, coin = next_random(seed)
        anyone = get(f.variables, start + below(bits, end - start))
        return w._replace(seed=seed), jnp.where(coin < noise * 2.0**31, anyone, best.variable)

    return loop(0, (best.variable < 0).astype(jnp.int32), escape, (w, best.variable))


def _by_metropolis(
    f: Clauses, w: Walk, pool: Array, is_focused: bool, temperature: Array
) -> tuple[Walk, Array]:
    """Offer flips to variables of false clauses, or to any. After 32 refusals, there is no flip."""

    def offer(s: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        seed, bits = next_random(s[1])
        variable = below(bits, len(f.uses) - 1)
        if is_focused:
            clause = _false_clause(f, w, bits)
            start, (seed, bits) = get(f.starts, clause), next_random(seed)
            variable = get(f.variables, start + below(bits, get(f.starts, clause + 1) - start))
        seed, bits = next_random(seed)
        accepted = -get(w.gain, variable) <= temperature * get(pool, below(bits, len(pool)))
        return s[0] + 1, seed, jnp.where(accepted, variable, -1)

    _, seed, variable = lax.while_loop(
        lambda s: (s[0] < 32) & (s[2] < 0), offer, (jnp.int32(0), w.seed, jnp.int32(-1))
    )
    return w._replace(seed=seed), variable


def _steps(f: Clauses, pool: Array, w: Walk, method: Array, count: Array, setting: Array) -> Walk:
    """Take `count` steps, or fewer if all clauses hold. `setting` is a noise or a temperature."""

    def step(w: Walk) -> Walk:
        s = w._replace(time=w.time + 1), jnp.int32(-1)
        s = loop(0, method == WEIGHTING, lambda _, s: _by_weighting(f, s[0], setting), s)
        s = loop(0, method == FOCUSED, lambda _, s: _by_metropolis(f, s[0], pool, True, setting), s)
        w, variable = loop(
            0, method == SWEEPING, lambda _, s: _by_metropolis(f, s[0], pool, False, setting), s
        )
        return loop(0, variable >= 0, lambda _, w: _flip(f, w, variable), w)

    end = w.time + count
    return lax.while_loop(lambda w: (w.time < end) & (w.false_hard + w.false_soft > 0), step, w)


steps = kernel(_steps, fused=False)
