"""MaxSAT: replicas with different rules take turns, and those that lead get the most time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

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

    def setting(self, progress: float) -> float:
        """Its noise or its temperature, this far through a turn."""
        if self.method == WEIGHTING:
            return _NOISE
        return _UNIT * 0.99 if self.method == FOCUSED else _UNIT / (3.5 + 5.5 * progress)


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
    arrays: dict[str, Any] = {
        "starts": np.searchsorted(clause, np.arange(len(order) + 1)).astype(np.int32),
        "variables": variables.astype(np.int32),
        "uses": np.searchsorted(variables[by_variable], np.arange(n + 1)).astype(np.int32),
        "occurrences": (2 * clause + negated)[by_variable].astype(np.int32),
        "costs": costs.astype(np.int64),
        "rises": np.zeros(len(order), np.int64),
        "hard": np.int32((kept & formula.hard).sum()),
    }
    return Clauses(**arrays)


def started(f: Clauses, value: np.ndarray, weight: np.ndarray, seed: int) -> Walk:
    """A walk from this assignment, with everything counted afresh."""
    n, m = len(value), len(weight)
    variable, clause = np.repeat(np.arange(n), np.diff(f.uses)), f.occurrences >> 1
    holds = value[variable] != f.occurrences & 1
    true = np.bincount(clause[holds], minlength=m)
    sole = np.zeros(m, np.int64)
    gain = np.zeros(n, np.int64)
    np.bitwise_xor.at(sole, clause[holds], variable[holds])
    np.add.at(
        gain, variable, weight[clause] * ((true[clause] == 0) * 1 - (holds & (true[clause] == 1)))
    )
    falses = np.flatnonzero(true == 0)
    hard = int((falses < f.hard).sum())
    places = np.r_[np.arange(hard), f.hard + np.arange(len(falses) - hard)]
    false, place = np.zeros((2, m), np.int32)
    false[places], place[falses] = falses, places
    good = np.random.default_rng(seed).permutation(np.flatnonzero(gain > 0))
    cost = f.costs[falses].sum()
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
    arrays: dict[str, Any] = {
        name: np.asarray(x, kind)
        for part, kind in ((small, np.int32), (large, np.int64))
        for name, x in part.items()
    }
    arrays["seed"] = np.uint64(seed)
    return Walk(**arrays)


def best_of(walk: Walk) -> np.ndarray:
    """The best feasible assignment that a walk has passed."""
    value, saved, flipped = map(np.asarray, (walk.value, walk.saved, walk.flipped))
    return np.where(flipped > int(walk.best_time), saved, value).astype(bool)


def search(formula: Formula, seed: int, budget: Budget) -> Iterator[np.ndarray]:
    """Yield better and better assignments, and the best last. A step is at most one flip."""
    f, rng = indexed(formula), np.random.default_rng(seed)
    if not len(f.costs):
        return
    is_soft = np.arange(len(f.costs)) >= f.hard
    mean = f.costs[is_soft].mean() if is_soft.any() else 1
    pool, on_device = jnp.asarray(rng.exponential(size=4096)), jax.device_put(f)
    replicas, least = [_Replica(WEIGHTING), _Replica(FOCUSED), _Replica(SWEEPING)], _NONE
    if f.hard and is_soft.any():
        replicas = [_Replica(WEIGHTING, pressure) for pressure in (1.0, 0.1, 10.0)]

    def report(walk: Walk) -> Iterator[np.ndarray]:
        nonlocal least
        if int(walk.best_cost) < least:
            least = int(walk.best_cost)
            with budget.reporting():
                yield best_of(walk)

    for share in _ROUNDS:
        lowest = min(replica.cost for replica in replicas)
        claims = np.array([8 if r.cost <= 1.05 * lowest + 10 * mean else 1 for r in replicas])
        for replica, claim in zip(replicas, claims / claims.sum(), strict=True):
            soft_rises = np.ceil(f.costs / mean * _UNIT * replica.pressure)
            rises, walk = np.where(is_soft, soft_rises, _UNIT).astype(np.int64), replica.walk
            if walk is None or replica.method != FOCUSED:
                weight = rises * ~is_soft if f.hard and replica.method == WEIGHTING else rises
                value = rng.integers(0, 2, formula.variables)
                walk = started(f, value, weight, int(rng.integers(2**63)))
            clauses, method = on_device._replace(rises=jnp.asarray(rises)), np.int32(replica.method)
            for count, before, _ in budget.calls(share * claim):
                setting = np.float64(replica.setting(before))
                walk = flips.steps(clauses, pool, walk, method, np.int64(count), setting)
                replica.walk, replica.cost = walk, min(replica.cost, int(walk.best_cost))
                if not replica.cost:
                    break
                if budget.may_report():
                    yield from report(walk)
            yield from report(walk)
            if not least or budget.is_over():
                return
