"""Operators and repairs in plain Python."""

import inspect
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import DTypeLike

from jaxga._common.calls import each
from jaxga._common.checks import InputError
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.callbacks import call_back
from jaxga._tracing.node import static
from jaxga.operators._crossover import Crossover, Pair
from jaxga.operators._mutation import Mutation
from jaxga.operators._selection import Selection
from jaxga.spaces import Packed, Space
from jaxga.spaces._python import Kind, checked_kind, for_python
from jaxga.typing import PyTree

Function = Callable[..., PyTree]


class OnHost(Crossover, Mutation, Selection, trusted=True):
    """See `on_host`. The compiled program calls Python once for the whole population."""

    function: Function
    dtype: Kind = static()

    def cross_all(self, key: random.Key, first: Packed, second: Packed) -> Pair:
        parents, settings = (first.words, second.words), (self.function, first.space, self.dtype)
        a, b = call_back(_crossed, settings, parents, _seed(key), *parents)
        return Packed(a, first.space), Packed(b, first.space)

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        words, settings = genomes.words, (self.function, genomes.space, self.dtype)
        return Packed(call_back(_mutated, settings, words, _seed(key), words, rate), genomes.space)

    def repair_all(self, genomes: Packed) -> Packed:
        """Mend every genome."""
        words, settings = genomes.words, (self.function, genomes.space, self.dtype)
        return Packed(call_back(_repaired, settings, words, words), genomes.space)

    def select(self, key: random.Key, fitness: Fitness, count: int) -> Array:
        merit, like = jnp.nan_to_num(fitness.merit(), nan=0.0), np.zeros(count, np.int32)
        return call_back(_selected, (self.function, count), like, _seed(key), merit)


def on_host(function: Function, *, dtype: DTypeLike | None = None) -> OnHost:
    """An operator or a repair from any Python function. It may change the genomes that it gets.

    `rng` is a NumPy `Generator` that is seeded from the trial's key. Draw only from that, and the
    run repeats and resumes with the same bits. Every child is mutated and every pair is crossed, so
    toss any coin for that yourself.

    Args:
        function: as a mutation, `f(rng, genome) -> genome`. With a third argument called `rate`, it
            gets the `mutation_rate` too. As a crossover, `f(rng, a, b) -> (child, child)`. As a
            repair, `f(genome) -> genome`. As a selection, `f(rng, merit, count) -> indices`.
        dtype: as in `problems.from_host`.

    Returns:
        An object to pass as `crossover`, `mutation` or `repair`.

    >>> import jaxga
    >>> ga = jaxga.GA(10, repair=jaxga.on_host(sorted, dtype=list))
    >>> problem = jaxga.problems.from_host(lambda g: g[1] - g[0], 3, dtype=int)
    >>> jaxga.run(ga, problem, generations=9).best_genome.values.tolist()
    [[False, True, True]]
    """
    if not callable(function):
        raise InputError(f"on_host takes a function, not {function!r}.")
    return OnHost(function, checked_kind(dtype))


def _seed(key: random.Key) -> Array:
    return random.keys(random.stream_of(key), ())


def _crossed(
    function: Function, space: Space, kind: Kind, seed: np.ndarray, *parents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    rng, (first, second) = np.random.default_rng(seed), (_genomes(space, w, kind) for w in parents)
    pairs = [function(rng, a, b) for a, b in zip(first, second, strict=True)]
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("crossover must return a pair of genomes: (child, other_child).")
    a, b = (_words("crossover", space, list(children)) for children in zip(*pairs, strict=True))
    return a, b


def _mutated(
    function: Function, space: Space, kind: Kind, seed: np.ndarray, words: np.ndarray, rate: float
) -> np.ndarray:
    rng = np.random.default_rng(seed)
    more = [float(rate)] if list(inspect.signature(function).parameters)[2:3] == ["rate"] else []
    return _words(
        "mutation", space, [function(rng, g, *more) for g in _genomes(space, words, kind)]
    )


def _repaired(function: Function, space: Space, kind: Kind, words: np.ndarray) -> np.ndarray:
    return _words("repair", space, list(map(function, _genomes(space, words, kind))))


def _selected(function: Function, count: int, seed: np.ndarray, merit: np.ndarray) -> np.ndarray:
    rng = np.random.default_rng(seed)
    found = np.asarray(function(rng, merit.astype(float), count))
    is_right = found.shape == (count,) and found.dtype.kind in "iu"
    if not is_right or found.min() < 0 or found.max() >= len(merit):
        raise InputError(f"selection must return {count} integer indices below {len(merit)}.")
    return rng.permutation(found).astype(np.int32)


def _genomes(space: Space, words: np.ndarray, kind: Kind) -> list[PyTree]:
    return each(for_python(space, words, kind))


def _words(what: str, space: Space, genomes: list[PyTree]) -> np.ndarray:
    if any(genome is None for genome in genomes) and space.dtype != object:
        raise InputError(
            f"This {what} returned None. Return the genome, even if it is the same one."
        )
    if space.length > 1:  # DEAP's mutations return their genome in a tuple.
        genomes = [g[0] if type(g) is tuple and len(g) == 1 else g for g in genomes]
    return np.asarray(space.pack(genomes, f"the genomes from this {what}").words)
