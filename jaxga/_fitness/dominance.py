"""Non-dominated sorting of int32[objectives, n] standings, where higher is better.

A genome's rank is the length of the longest chain of genomes that dominate one another and then
it. Peeling fronts finds that in a loop of no fixed length, which would make an accelerator wait
for the host. Each method here makes a fixed number of passes, and all give the same answer.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels import by_platform, serial_kernel, stable_argsort

GPU_BLOCK, TPU_BLOCK = 256, 16
"""A GPU pays for each kernel, and so takes few large blocks. A TPU pays for the arithmetic."""


def ranks_of(standings: Array) -> Array:
    """int32[n], by the method that suits the platform and the size."""
    return by_platform(
        standings,
        cpu=by_bisection if len(standings) == 2 else by_sweep,
        accelerator=functools.partial(by_blocks, size=GPU_BLOCK),
        tpu=functools.partial(by_blocks, size=TPU_BLOCK),
    )


def _dominates(first: Iterable[Array], second: Iterable[Array]) -> Array:
    no_worse = functools.reduce(operator.and_, map(operator.ge, first, second))
    return no_worse & functools.reduce(operator.or_, map(operator.gt, first, second))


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
