"""MaxSAT: replicas with different rules take turns, and those that lead get the most time."""

from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._solve import flips
from jaxga._solve.budget import Budget
from jaxga._solve.flips import FOCUSED, SWEEPING, WEIGHTING, Clauses, Walk
from jaxga.problems._maxsat import Formula

_UNIT = 2**16  # The weight of a soft clause of mean cost.
_NONE = 2**62
_ROUNDS = (0.02, 0.05, 0.13, 0.8)
_NOISE = 0.05


@dataclass
class _Replica:
    """A rule, and the least cost that it has reached. `pressure` is a soft rise over a hard one."""

    method: int
    pressure: float = 1.0
    cost: int = _NONE
    walk: Walk | None = None


def indexed(formula: Formula) -> Clauses:
    """Drop what no flip can change: empty, free and always true clauses, and repeated literals."""
    n, clause = formula.variables, np.repeat(np.arange(len(formula.sizes)), formula.sizes)
    codes = np.unique(2 * (clause * n + np.abs(formula.literals) - 1) + (formula.literals < 0))
    kept = (formula.sizes > 0) & (formula.hard | (formula.weights > 0))
    kept[codes[1:][codes[1:] >> 1 == codes[:-1] >> 1] // (2 * n)] = False
    order = np.r_[np.flatnonzero(kept & formula.hard), np.flatnonzero(kept & ~formula.hard)]
    number = np.full(len(kept), -1)
    number[order] = np.arange(len(order))
    codes = codes[kept[codes // (2 * n)]]
    codes = codes[np.argsort(number[codes // (2 * n)], kind="stable")]
    clause, variables, negated = number[codes // (2 * n)], codes // 2 % n, codes & 1

    costs = np.where(formula.hard, 0, formula.weights)[order]
    if costs.dtype.kind == "f" or costs.sum(dtype=float) >= 2**61:
        costs = np.ceil(costs * (2.0**60 / max(costs.sum(dtype=float), 1e-300)))
    by_variable = np.argsort(variables, kind="stable")
    return Clauses(
        starts=np.searchsorted(clause, np.arange(len(order) + 1)).astype(np.int32),
        variables=variables.astype(np.int32),
        uses=np.searchsorted(variables[by_variable], np.arange(n + 1)).astype(np.int32),
        occurrences=(2 * clause + negated)[by_variable].astype(np.int32),
        costs=costs.astype(np.int64),
        rises=np.zeros(len(order), np.int64),
        hard=np.int32((kept & formula.hard).sum()),
    )


def started(f: Clauses, value: np.ndarray, weight: np.ndarray, seed: int) -> Walk:
    """A walk from this assignment, with everything counted afresh."""
    n, m = len(value), len(weight)
    variable, clause = np.repeat(np.arange(n), np.diff(f.uses)), f.occurrences >> 1
    holds = value[variable] != f.occurrences & 1
    true, sole, gain = (
        np.bincount(clause[holds], minlength=m),
        np.zeros(m, np.int64),
        np.zeros(n, np.int64),
    )
    np.bitwise_xor.at(sole, clause[holds], variable[holds])
    np.add.at(
        gain, variable, weight[clause] * ((true[clause] == 0) * 1 - (holds & (true[clause] == 1)))
    )
    falses = np.flatnonzero(true == 0)
    hard = int((falses < f.hard).sum())
    places = np.r_[np.arange(hard), f.hard + np.arange(len(falses) - hard)]
    false, place = np.zeros((2, m), np.int32)
    false[places], place[falses] = falses, places
    good, cost = (
        np.random.default_rng(seed).permutation(np.flatnonzero(gain > 0)),
        f.costs[falses].sum(),
    )
    small = {
        "value": value,
        "saved": value,
        "good": np.pad(good, (0, n + 1 - len(good))),
        "is_listed": gain > 0,
        "goods": len(good),
    }
    small |= {
        "true": true,
        "sole": sole,
        "false": false,
        "place": place,
        "false_hard": hard,
        "false_soft": len(falses) - hard,
    }
    large = {
        "gain": gain,
        "flipped": np.zeros(n),
        "weight": weight,
        "cost": cost,
        "best_cost": _NONE if hard else cost,
        "best_time": 0,
        "time": 0,
    }
    arrays = {
        name: np.asarray(x, kind)
        for part, kind in ((small, np.int32), (large, np.int64))
        for name, x in part.items()
    }
    return Walk(**arrays, seed=np.uint64(seed))


def best_of(walk: Walk) -> np.ndarray:
    """The best feasible assignment that a walk has passed."""
    value, saved, flipped = map(np.asarray, (walk.value, walk.saved, walk.flipped))
    return np.where(flipped > int(walk.best_time), saved, value).astype(bool)


def search(formula: Formula, seed: int, budget: Budget) -> Iterator[np.ndarray]:
    """Yield each new best assignment. A step is at most one flip."""
    f, rng, least = indexed(formula), np.random.default_rng(seed), _NONE
    if not len(f.costs):
        return
    is_soft = np.arange(len(f.costs)) >= f.hard
    mean = f.costs[is_soft].mean() if is_soft.any() else 1
    sizes = f.costs / mean
    pool, on_device = jnp.asarray(rng.exponential(size=4096)), jax.device_put(f)
    replicas = [_Replica(WEIGHTING), _Replica(FOCUSED), _Replica(SWEEPING)]
    if f.hard and is_soft.any():
        replicas = [_Replica(WEIGHTING, pressure) for pressure in (1.0, 0.1, 10.0)]
    for share in _ROUNDS:
        lowest = min(replica.cost for replica in replicas)
        claims = np.array(
            [8 if replica.cost <= 1.05 * lowest + 10 * mean else 1 for replica in replicas]
        )
        for replica, claim in zip(replicas, claims / claims.sum(), strict=True):
            rises = np.where(is_soft, np.ceil(sizes * _UNIT * replica.pressure), _UNIT).astype(
                np.int64
            )
            if replica.walk is None or replica.method != FOCUSED:
                weight = rises * ~is_soft if f.hard and replica.method == WEIGHTING else rises
                replica.walk = started(
                    f, rng.integers(0, 2, formula.variables), weight, int(rng.integers(2**63))
                )
            clauses = on_device._replace(rises=jnp.asarray(rises))
            for count, before, _ in budget.calls(share * claim):
                setting = {
                    WEIGHTING: _NOISE,
                    FOCUSED: _UNIT * 0.99,
                    SWEEPING: _UNIT / (3.5 + 5.5 * before),
                }[replica.method]
                replica.walk = flips.steps(
                    clauses,
                    pool,
                    replica.walk,
                    np.int32(replica.method),
                    np.int64(count),
                    np.float64(setting),
                )
                replica.cost = min(replica.cost, int(replica.walk.best_cost))
                if replica.cost < least:
                    least = replica.cost
                    yield best_of(replica.walk)
                if not least:
                    return
