"""Non-dominated sorting of int32[objectives, n] standings, from 0 to below 2 n. Higher is better.

A genome's rank is the length of the longest chain of genomes that dominate one another and then
it. Each platform has a method that suits it, and all give the same answer.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._common.integers import ceil_div
from jaxga._kernels import WORD, by_platform, cumulative, serial_kernel, stable_argsort

GPU_BLOCK, TPU_BLOCK = 256, 16
"""A GPU pays for each kernel, and so takes few large blocks. A TPU pays for the arithmetic."""

_MAX_PEELED = 2**17
"""Peeling needs a bit for each pair of genomes, which is then 2 GB."""

_FIRST_FRONTS, _MORE_FRONTS = 4, 8
"""A GPU waits for the host at each test of a loop, so it peels this many fronts between two."""


def ranks_of(standings: Array, enough: int) -> Array:
    """int32[n], by the method that suits the platform and the size.

    Beyond the fronts that hold `enough` genomes, a rank may be too low. It is still behind those.
    """
    on_gpu = functools.partial(by_peeling, enough=enough)
    if standings.shape[1] > _MAX_PEELED:
        on_gpu = functools.partial(by_blocks, size=GPU_BLOCK)
    return by_platform(
        standings,
        cpu=by_bisection if len(standings) == 2 else by_sweep,
        accelerator=on_gpu,
        tpu=functools.partial(by_blocks, size=TPU_BLOCK),
    )


def _dominates(first: Iterable[Array], second: Iterable[Array]) -> Array:
    no_worse = functools.reduce(operator.and_, map(operator.ge, first, second))
    return no_worse & functools.reduce(operator.or_, map(operator.gt, first, second))


def by_peeling(standings: Array, enough: int) -> Array:
    """Take off the genomes that none of those left dominates, until `enough` are gone.

    Sets of genomes are packed: bit b of word w stands for genome b * words + w.
    """
    n = standings.shape[1]
    words, bits = ceil_div(n, WORD), lax.iota(jnp.uint32, WORD)[:, None]

    def in_words(values: Array) -> Array:
        return jnp.pad(values, (0, words * WORD - n)).reshape(WORD, words)

    others = jax.vmap(in_words)(standings)[..., None]
    beaten = (_dominates(others[:, bit], standings[:, None]) for bit in range(WORD))
    dominators = sum(own.astype(jnp.uint32) << bit for bit, own in enumerate(beaten))
    dominators = lax.optimization_barrier(dominators)  # uint32[words, n]

    def peel(fronts: Array, ranks: Array, count: int) -> tuple[Array, Array]:
        """After so many `fronts`, the genomes that are left have that number as their rank."""
        for _ in range(count):
            left = (in_words(ranks == fronts).astype(jnp.uint32) << bits).sum(0, jnp.uint32)
            left = lax.optimization_barrier(left)  # Or each genome would add it up again.
            ranks += (dominators & left[:, None] != 0).any(0).astype(jnp.int32)
            fronts += 1
        return fronts, ranks

    def go_on(state: tuple[Array, Array]) -> tuple[Array, Array]:
        fronts, ranks = peel(*state, _MORE_FRONTS)
        # Infeasible genomes stand alike in all objectives. They form one long chain of fronts,
        # which is ranked at once if nothing else is left.
        is_left = ranks == fronts
        is_chain = (~is_left | (standings == standings[:1]).all(0)).all()
        places = _places_among(standings[0], is_left)
        return jnp.where(is_chain, n, fronts), jnp.where(is_chain & is_left, ranks + places, ranks)

    first = peel(jnp.int32(0), jnp.zeros(n, jnp.int32), _FIRST_FRONTS)
    return lax.while_loop(
        lambda state: (state[1] < state[0]).sum() < jnp.minimum(enough, n), go_on, first
    )[1]


def _places_among(standing: Array, chosen: Array) -> Array:
    """For each genome, how many distinct standings above its own the chosen ones have."""
    is_taken = jnp.zeros(2 * len(standing), jnp.int32).at[standing].max(chosen.astype(jnp.int32))
    up_to = cumulative(lax.add, 0, is_taken)
    return up_to[-1] - up_to[standing]


def _longest_chains(standings: Array) -> Array:
    """int16[n, n]: the steps in the longest chain from each genome to each. Negative if none.

    Each pass doubles the length of the chains that are known: n**3 log n in all.
    """
    n = standings.shape[1]
    others = jnp.where(jnp.eye(n, dtype=bool), 0, -n)
    longest = jnp.where(_dominates(standings[:, :, None], standings[:, None]), 1, others)
    longest = longest.astype(jnp.int16)
    for _ in range(max(n - 2, 0).bit_length()):
        longest = (longest[:, :, None] + longest[None]).max(1)
        longest = jnp.where(longest < 0, -n, longest)
    return longest


def by_blocks(standings: Array, size: int) -> Array:
    """Visit the genomes best first, a block at a time. The chains inside all blocks come first."""
    n = standings.shape[1]
    if n <= size:
        return _longest_chains(standings).max(0).astype(jnp.int32)
    order = stable_argsort(*-standings)
    everyone = jnp.pad(standings[:, order], ((0, 0), (0, -n % size)), constant_values=-1)
    blocks = everyone.reshape(len(standings), -1, size)
    chains, turns = jax.vmap(_longest_chains, 1)(blocks), lax.iota(jnp.int32, blocks.shape[1])

    def visit(turn: Array, levels: Array) -> Array:
        """A level is a rank plus 1, or 0 for a genome that is still to come."""
        *own, inside = (
            lax.dynamic_index_in_dim(rows, turn, 0, False, allow_negative_indices=False)
            for rows in (*blocks, chains)
        )
        behind = _dominates(everyone[:, None], [standing[:, None] for standing in own])
        least = jnp.where(behind, levels.reshape(1, -1), 0).max(1)
        found = jnp.where(inside >= 0, least[:, None] + inside.astype(jnp.int32), 0).max(0)
        return jnp.where(turns[:, None] == turn, found[None] + 1, levels)

    levels = jnp.zeros(blocks.shape[1:], jnp.int32)
    # Unrolling halves the kernels, and costs time to compile.
    levels = lax.fori_loop(0, len(turns), visit, levels, unroll=len(turns) <= 16 or 4)
    return jnp.zeros(n, jnp.int32).at[order].set(levels.ravel()[:n] - 1, unique_indices=True)


def by_sweep(standings: Array) -> Array:
    """Visit the genomes best first, and push back all that each dominates: n**2, in memory n."""
    order = stable_argsort(*-standings)

    def visit(ranks: Array, genome: Array, standings: Array) -> Array:
        return jnp.where(
            _dominates(standings[:, genome], standings),
            jnp.maximum(ranks, ranks[genome] + 1),
            ranks,
        )

    def sweep(order: Array, standings: Array) -> Array:
        ranks = jnp.zeros_like(order)
        return lax.scan(lambda r, g: (visit(r, g, standings), None), ranks, order)[0]

    return serial_kernel(sweep)(order, standings)


def by_bisection(standings: Array) -> Array:
    """For two objectives, in n log n.

    Visit the genomes by the first objective. Each joins the first front whose best second
    objective so far is lower than its own. Those bests fall from front to front.
    """
    n = standings.shape[1]
    order = stable_argsort(*-standings)
    first, second = standings[:, order]
    is_twin = jnp.pad((first[1:] == first[:-1]) & (second[1:] == second[:-1]), (1, 0))

    def visit(
        known: tuple[Array, Array], genome: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (bests, previous), (own, is_twin), rank = known, genome, jnp.int32(0)
        for level in reversed(range(n.bit_length())):
            best = lax.dynamic_index_in_dim(
                bests, rank + (1 << level) - 1, keepdims=False, allow_negative_indices=False
            )
            rank += jnp.where(best >= own, jnp.int32(1 << level), 0)
        rank = jnp.where(is_twin, previous, rank)
        return (
            lax.dynamic_update_index_in_dim(bests, own, rank, 0, allow_negative_indices=False),
            rank,
        ), rank

    def sweep(*genomes: Array) -> Array:
        return lax.scan(
            visit, (jnp.full(1 << n.bit_length(), -1, jnp.int32), jnp.int32(0)), genomes
        )[1]

    return (
        jnp.zeros(n, jnp.int32)
        .at[order]
        .set(serial_kernel(sweep)(second, is_twin), unique_indices=True)
    )
