"""Differential evolution."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga import Algorithm, Fitness, InputError, State, random, rate, static, stored
from jaxga.operators import split
from jaxga.spaces import Box, Dict, Integers, Packed, Reals
from jaxga.typing import PyTree, Rate

_STRATEGIES = ("current-to-pbest", "rand", "best")
_LEARNING = 0.1
_GREED = 0.1


class DE(Algorithm, trusted=True):
    """Differential evolution (Storn and Price) for reals, with binomial crossover.

    Each parent makes one child, which replaces it if it is no worse. By default the weight and
    the crossover rate adapt, as in JADE (Zhang and Sanderson, 2009) without its archive, and
    results record `mean_weight` and `mean_crossover_rate`. A locus that would leave the bounds
    goes half of the way from its parent to the bound. Integers are rounded, and now and then take
    a step of their own, since parents that agree on one have no difference to offer.

    Args:
        population_size: the number of parents, at least 4.
        weight: F, which scales a difference of two genomes. None adapts it.
        crossover_rate: CR, the chance that a locus comes from the mutant. None adapts it.
        strategy: where a mutant starts. "current-to-pbest" is on the way from its parent to one
            of the best tenth, "rand" is a random genome, and "best" is the best.

    >>> import jaxga
    >>> results = jaxga.run(jaxga.DE(), jaxga.problems.sphere(5), generations=100)
    >>> bool(results.best_genome_fitness[0] < 1e-6)
    True
    """

    population_size: int = static(default=50, within=(4, 2**20))
    weight: Rate | None = rate(default=None, high=2.0)
    crossover_rate: Rate | None = rate(default=None)
    strategy: str = "current-to-pbest"

    spaces = (Reals, Integers, Dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.strategy not in _STRATEGIES:
            raise InputError(
                f"Unknown strategy {self.strategy!r}. Valid: {', '.join(_STRATEGIES)}."
            )

    def start(self, state: State) -> PyTree:
        if state.objectives > 1:
            raise InputError(
                "DE is for one objective. For several, use jaxga.NSGA2 or jaxga.NSGA3."
            )
        n = self.population_size
        means, tried = jnp.full(2, 0.5, jnp.float32), jnp.zeros((2, n), jnp.float32)
        return {
            "parents": state.packed,
            "fitness": Fitness.worst(n),
            "means": means,
            "tried": tried,
        }

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> tuple[Packed, PyTree]:
        adapting, picking, crossing, forcing = split(key, 4)
        memory, n, box = state.memory, self.population_size, Box(state.space)
        succeeded = (fitness > memory["fitness"]) & (state.generation > 0)
        means = _adapt_means(memory["means"], memory["tried"], succeeded)
        replaces = fitness >= memory["fitness"]
        parents = Packed.where(replaces, state.packed, memory["parents"])
        # A GPU can then update the parents in place, before it reads them, and so copies nothing.
        parents = lax.optimization_barrier(parents)
        fitness = Fitness.where(replaces, fitness, memory["fitness"])

        tried = stored(self._settings(adapting, means))
        weight, points = (
            tried[0, :, None].astype(box.low.dtype),
            stored(box.points(parents)),
        )
        first, second, third = _distinct_partners(picking, n)
        if self.strategy == "current-to-pbest":
            leaders = fitness.order(max(2, round(_GREED * n)))
            leader = leaders[random.integers(picking, (n,), len(leaders), draw=3)]
            base = points + weight * (points[leader] - points)
        elif self.strategy == "rand":
            base = points[third]
        else:
            base = points[fitness.best()][None]
        mutants = base + weight * (points[first] - points[second])
        if box.is_discrete.any():
            noise = random.normal(split(crossing, 1)[0], points.shape).astype(points.dtype)
            mutants += noise * box.least_deviation(points)
        inside = jnp.clip(mutants, box.low, box.high)
        mutants = jnp.where(mutants == inside, mutants, (points + inside) / 2)

        crossed = random.uniform(crossing, points.shape) < tried[1, :, None]
        forced = random.integers(forcing, (n, 1), state.length)
        crossed |= lax.iota(jnp.int32, state.length)[None] == forced
        children = box.genomes(jnp.where(crossed, mutants, points))
        return children, {"parents": parents, "fitness": fitness, "means": means, "tried": tried}

    def _settings(self, key: random.Key, means: Array) -> Array:
        """float32[2, n]: each child's weight, Cauchy above 0, and its crossover rate, normal."""
        n, (first, second) = self.population_size, split(key, 2)
        lowest = jnp.arctan(-means[0] / 0.1)
        angle = lowest + random.uniform(first, (n,)) * (1.57 - lowest)
        weight = jnp.minimum(means[0] + 0.1 * jnp.tan(angle), 1)
        chance = jnp.clip(means[1] + 0.1 * random.normal(second, (n,)), 0, 1)
        if self.weight is not None:
            weight = jnp.full(n, jnp.asarray(self.weight), jnp.float32)
        if self.crossover_rate is not None:
            chance = jnp.full(n, jnp.asarray(self.crossover_rate), jnp.float32)
        return jnp.stack([weight, chance])

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        return state.memory["parents"], state.memory["fitness"]

    def report(self, state: State) -> dict[str, Array]:
        means = zip(("weight", "crossover_rate"), state.memory["means"], strict=True)
        return {f"mean_{name}": mean for name, mean in means if getattr(self, name) is None}


def _adapt_means(means: Array, tried: Array, succeeded: Array) -> Array:
    """Move the means towards the settings that succeeded. The weights' mean favours large ones."""
    weights, chances = jnp.where(succeeded[None], tried, 0)
    sums = jnp.stack([weights**2, chances, weights, succeeded.astype(jnp.float32)]).sum(1)
    return jnp.where(sums[2:] > 0, means + _LEARNING * (sums[:2] / sums[2:] - means), means)


def _distinct_partners(key: random.Key, n: int) -> list[Array]:
    """For each genome, three others that differ from it and from each other."""
    a, b, c = (1 + random.integers(key, (n,), n - 1 - turn, turn) for turn in range(3))
    b += (b >= a).astype(jnp.int32)
    for taken in (jnp.minimum(a, b), jnp.maximum(a, b)):
        c += (c >= taken).astype(jnp.int32)
    return stored([(lax.iota(jnp.int32, n) + step) % n for step in (a, b, c)])
