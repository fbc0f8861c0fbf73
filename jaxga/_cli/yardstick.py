"""The SGA in plain JAX, with a byte and a random draw for each bit: the yardstick for speed.

It is written as a careful JAX user would: one jitted scan, linear-time SUS, and gathers of whole
rows for the clauses. `jaxga check` and the benchmarks compare against it.
"""

import functools
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import current_platform

Function = Callable[[Array, Array], Array]
Population = tuple[Array, Array]
Step = Callable[[Population, Array], tuple[Population, tuple[Array, Array]]]

_CHUNK = 32


def staircase(
    cardinality: int, height: int = 50, order: int = 4, increment: float = 0.3, noise: float = 1.0
) -> Function:
    def fitness(key: Array, genomes: Array) -> Array:
        stages = genomes.reshape(len(genomes), cardinality, height, order).all(-1)
        steps = jnp.where(stages, height, jnp.arange(height)).min(-1)
        value = increment * (steps - (steps < height) / (2**order - 1)).sum(-1)
        return value + noise * jax.random.normal(key, value.shape)

    return fitness


def maxsat(clauses: np.ndarray) -> Function:
    loci, signs = jnp.asarray(abs(clauses.T) - 1), jnp.asarray(clauses.T > 0)

    def fitness(key: Array, genomes: Array) -> Array:
        by_locus = genomes.T
        literals = [by_locus[row] == sign[:, None] for row, sign in zip(loci, signs, strict=True)]
        return functools.reduce(jnp.logical_or, literals).sum(0, dtype=jnp.int32)

    return fitness


def onemax(key: Array, genomes: Array) -> Array:
    return genomes.sum(-1)


def sga(
    fitness: Function, size: int, length: int, rate: float, clamping: bool
) -> tuple[Population, Step]:
    """Return the first state, and a function from a state and a key to the next and its record."""

    def step(state: Population, key: Array) -> tuple[Population, tuple[Array, Array]]:
        genomes, flagged_for = state
        noise_key, pointer_key, order_key, swap_key, flip_key = jax.random.split(key, 5)
        values = fitness(noise_key, genomes).astype(jnp.float32)
        scaled = jnp.maximum(0, 1 + (values - values.mean()) / values.std())
        ends = jnp.cumsum(jnp.where(values.max() > values.min(), scaled, 1))
        passed = jnp.ceil(ends / ends[-1] * size - jax.random.uniform(pointer_key)).astype(int)
        chosen = jnp.cumsum(jnp.zeros(size, int).at[passed].add(1, mode="drop"))
        first, second = jnp.split(genomes[jax.random.permutation(order_key, chosen)], 2)
        swaps = jax.random.bernoulli(swap_key, 0.5, first.shape)
        children = jnp.concatenate(
            [jnp.where(swaps, second, first), jnp.where(swaps, first, second)]
        )
        flips = jax.random.bernoulli(flip_key, rate, children.shape)
        if clamping:
            ones = genomes.sum(0)
            minority = jnp.minimum(ones, size - ones)
            flagged = (minority < size // 100) | ((flagged_for > 0) & (minority <= size // 10))
            flagged_for = jnp.where(flagged, flagged_for + 1, 0)
            flips &= flagged_for <= 200
        return (children ^ flips, flagged_for), (values.mean(), values.max())

    genomes = jax.random.bernoulli(jax.random.key(0), 0.5, (size, length))
    return (genomes, jnp.zeros(length, jnp.int32)), step


def random_clauses(variables: int, clauses: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    loci = np.array([rng.choice(variables, 3, replace=False) for _ in range(clauses)]) + 1
    return loci * rng.choice([-1, 1], loci.shape)


def seconds_each(ga: tuple[Population, Step], trials: int, seconds: float) -> float:
    """The time of one generation of all trials, from a run of about so many seconds."""
    first, step = ga
    scan = jax.jit(jax.vmap(lambda state, keys: jax.lax.scan(step, state, keys)))
    rows = _CHUNK if current_platform() != "cpu" else 1
    keys = jax.random.split(jax.random.key(0), (trials, rows))
    state = jax.tree.map(lambda x: jnp.broadcast_to(x, (trials, *x.shape)), first)
    state, _ = jax.block_until_ready(scan(state, keys))
    began, generations = time.perf_counter(), 0
    while time.perf_counter() < began + seconds:
        before, (state, _) = state, scan(state, keys)
        jax.block_until_ready(before)  # The device always has the next chunk to go on with.
        generations += rows
    jax.block_until_ready(state)
    return (time.perf_counter() - began) / generations
