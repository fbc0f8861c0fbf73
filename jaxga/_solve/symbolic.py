"""`solve` for a regression: evolve a front of error against size, and then tidy its formulas."""

import itertools
import math
from typing import cast

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from jaxga._engine.run import run
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._solve.budget import Budget
from jaxga._solve.judge import Judge, Solution
from jaxga._solve.tidying import Tidier
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import crossover, mutate, repair
from jaxga.problems._regression import BLOCK_ROWS, Data, Regression
from jaxga.spaces import Packed, Trees
from jaxga.spaces._nodes import CONSTANT, size_of
from jaxga.typing import PyTree

_METHOD = "genetic programming"
_GENOMES, _TOURNAMENT = 500, 4
_SEARCH_SHARE = 0.97
_CHECK_EVERY, _PATIENCE, _GAIN = 20, 60, 0.7
"""An attempt ends if so many generations have not brought its error down to this share."""
_EXACT = 1e-11
"""float32 cannot tell errors apart that are below this share of the variance."""


class FrontSearch(Algorithm, trusted=True):
    """A GA whose survivors are those that the fewest others beat in both error and size.

    Trees with errors within 1% are mostly one formula in other words. Only the smallest counts.
    A constant counts as three nodes, since enough of them fit anything.
    """

    problem: PyTree = None

    def start(self, state: State) -> PyTree:
        return {"parents": state.packed, "fitness": Fitness.worst(self.population_size)}

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        return state.memory["parents"], state.memory["fitness"]

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        (mating, crossing, mutating), n = random.split(key, 3), self.population_size
        pool = Packed.concatenate([state.memory["parents"], state.packed])
        fitness = Fitness.concatenate([state.memory["fitness"], fitness])
        kept = _leaders(pool, fitness)[:n]
        mates = kept[random.integers(mating, (_TOURNAMENT, n), n).min(0)]
        children = mutate(mutating, crossover(crossing, pool[mates]), 0.5 / state.length)
        memory = {"parents": pool[kept], "fitness": fitness[kept]}
        return repair(children, self.problem.tune), memory


def _leaders(pool: Packed, fitness: Fitness) -> Array:
    errors = jnp.log(jnp.nan_to_num(fitness.values[:, 0], nan=1e30, posinf=1e30) + _EXACT)
    sizes = size_of(pool.words) + 2 * (pool.words >= CONSTANT).sum(1, dtype=jnp.int32)
    places = sizes * len(pool) + jnp.arange(len(pool), dtype=jnp.int32)
    leads = errors[:, None] - errors[None]
    are_twins = ((abs(leads) < 0.01) & (places[None] < places[:, None])).any(1)
    is_ahead = (leads > 0) & (sizes[None] <= sizes[:, None]) & ~are_twins[None]
    return jnp.argsort(jnp.where(are_twins, len(pool), is_ahead.sum(1, dtype=jnp.int32)))


@np.errstate(all="ignore")
def search(problem: Regression, seed: int, budget: Budget, judge: Judge) -> None:
    """Search again and again, until a formula is exact or the budget is spent."""
    space = cast(Trees, problem.space)
    tidier = Tidier(space, cast(Data, problem.content))
    rows = Data(*(own[:BLOCK_ROWS] for own in tidier.scaled))
    scaled = Regression.of(space, rows, tidier.scales, objectives=2, cases=0)
    size = min(_GENOMES, budget.steps or _GENOMES)
    algorithm, offered = FrontSearch(size, scaled), None

    with budget.part(1 if budget.steps else _SEARCH_SHARE) as part:
        for restart in itertools.count():
            results = _attempt(algorithm, scaled, seed, restart, part)
            part.done += int(results.evaluations.sum())
            formulas = results.front_genome.values[0, : int(results.front_size[0])]
            tidier.add([space.notation.read(own) for own in formulas], budget)
            if tidier.best is not offered:
                offered, (front, tree, error) = tidier.best, tidier.front()
                judge.accept(Solution(tree, error, True, None, False, _METHOD, front=front))
            is_spent = part.is_over() or (part.steps or math.inf) - part.done < size
            is_stopped = judge.is_done or results.stop_reason[0] == "interrupted"
            if tidier.is_exact or is_spent or is_stopped:
                return


def _attempt(
    algorithm: FrontSearch, problem: Regression, seed: int, restart: int, budget: Budget
) -> xr.Dataset:
    def has_ended(so_far: xr.Dataset) -> bool:
        best.extend(so_far.best_fitness.values[0, :, 0].tolist())
        errors = np.minimum.accumulate(best)
        # An exact formula gets a few more generations, in which it shrinks.
        is_exact = len(errors) > _CHECK_EVERY and errors[-1 - _CHECK_EVERY] < _EXACT
        return is_exact or (len(errors) > _PATIENCE and errors[-1] > _GAIN * errors[-_PATIENCE])

    best: list[float] = []
    return run(
        algorithm,
        problem,
        key=seed,
        trials=range(restart, restart + 1),
        max_evaluations=budget.steps_left(),
        time_limit=budget.seconds_left(),
        callback=has_ended,
        callback_every=_CHECK_EVERY,
        progress=False,
    )
