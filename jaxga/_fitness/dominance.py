"""Non-dominated sorting of int32[objectives, n] standings, where higher is better.

A genome's rank is the length of the longest chain of genomes that dominate one another and then
it. Peeling fronts finds that in a loop of no fixed length, which would make an accelerator wait
for the host. Each method here makes a fixed number of passes, and all give the same answer.
"""

import functools
import operator

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels import by_platform, one_kernel

MOST_SQUARED = 512


def ranks_of(standings: Array) -> Array:
    """int32[n], by the method that suits the platform and the size."""
    serial = by_bisection if len(standings) == 2 else by_sweep
    parallel = by_squaring if standings.shape[1] <= MOST_SQUARED else serial
    return by_platform(standings, cpu=serial, accelerator=parallel)


def _dominates(first: Array, second: Array) -> Array:
    no_worse = functools.reduce(operator.and_, map(operator.ge, first, second))
    return no_worse & functools.reduce(operator.or_, map(operator.gt, first, second))


def by_squaring(standings: Array) -> Array:
    """Compare all pairs, and double the length of the known chains in each pass: n**3 log n."""
    n = standings.shape[1]
    same = jnp.eye(n, dtype=bool)
    longest = jnp.where(
        _dominates(standings[:, :, None], standings[:, None]), 1, jnp.where(same, 0, -n)
    ).astype(jnp.int16)
    for _ in range(max(n - 2, 0).bit_length()):
        longest = (longest[:, :, None] + longest[None]).max(1)
        longest = jnp.where(longest < 0, -n, longest)
    return longest.max(0).astype(jnp.int32)


def by_sweep(standings: Array) -> Array:
    """Visit the genomes best first, and push back all that each dominates: n**2, in memory n."""
    *_, order = lax.sort(
        (*-standings, lax.iota(jnp.int32, standings.shape[1])), num_keys=len(standings)
    )

    def visit(ranks: Array, genome: Array, standings: Array) -> Array:
        return jnp.where(
            _dominates(standings[:, genome], standings),
            jnp.maximum(ranks, ranks[genome] + 1),
            ranks,
        )

    def sweep(order: Array, standings: Array) -> Array:
        return lax.scan(lambda r, g: (visit(r, g, standings), None), jnp.zeros_like(order), order)[
            0
        ]

    return one_kernel(sweep)(order, standings)


def by_bisection(standings: Array) -> Array:
    """For two objectives, in n log n.

    Visit the genomes by the first objective. Each joins the first front whose best second
    objective so far is lower than its own. Those bests fall from front to front.
    """
    n = standings.shape[1]
    first, second, order = lax.sort((*-standings, lax.iota(jnp.int32, n)), num_keys=2)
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
        .set(one_kernel(sweep)(-second, is_twin), unique_indices=True)
    )
