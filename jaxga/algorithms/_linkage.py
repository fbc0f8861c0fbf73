"""Learning which loci belong together: their distances, and a tree of clusters."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxga import _kernels

_IDENTICAL = 1e-5


def distances(marks: Array, count: Array) -> Array:
    """float32[length, length], from 0 for loci that decide each other to 1 for independent ones.

    It is 1 less their mutual information over their joint entropy. `marks` is bool[n, length],
    with `count` rows in use and the others false.
    """
    ones = marks.astype(jnp.float32)
    both, each, n = ones.T @ ones, ones.sum(0), count.astype(jnp.float32)

    def entropy(*counts: Array) -> Array:
        return -sum(c / n * jnp.log(jnp.maximum(c, 1) / n) for c in counts)  # type: ignore[return-value]

    rows, columns, alone = each[:, None], each[None], _kernels.stored(entropy(each, n - each))
    joint = entropy(both, n - (rows + columns) + both) + (
        entropy(rows - both) + entropy(columns - both)
    )
    apart = jnp.clip(2 - (alone[:, None] + alone[None]) / joint, 0, 1)
    return jnp.where(joint > _IDENTICAL, apart, 0)


class Tree(NamedTuple):
    """Clusters as stretches of one order of the loci.

    Attributes:
        position: int32[length], each locus's place in that order.
        start: int32[2 * length - 1], where each cluster starts. The single loci come first.
        size: its number of loci, or 0 if it is not worth mixing.
    """

    position: Array
    start: Array
    size: Array


class _Merging(NamedTuple):
    distance: Array
    chain: Array
    depth: Array
    merges: Array
    owner: Array
    position: Array
    node: Array
    weight: Array
    head: Array
    size: Array


def average_linkage(distance: Array) -> Tree:
    """Cluster by UPGMA, in time length**2, with a chain of nearest neighbours.

    A cluster lives in the row of its first locus. The whole is left out, and so are two clusters
    at distance 0, since no donor would split their union.
    """
    length = len(distance)
    loci = np.arange(length, dtype=np.int32)  # `one_kernel` cannot close over a traced array.

    def grow(s: _Merging) -> _Merging:
        last, before = s.chain[s.depth - 1], s.chain[jnp.maximum(s.depth - 2, 0)]
        row = jnp.where((s.weight > 0) & (loci != last), s.distance[last], jnp.inf)
        nearest = row.argmin().astype(jnp.int32)
        closed = (s.depth > 1) & (row[before] <= row[nearest])
        return s._replace(
            chain=s.chain.at[s.depth].set(jnp.where(closed, -1, nearest)), depth=s.depth + 1
        )

    def merge(s: _Merging) -> _Merging:
        s = lax.while_loop(lambda s: s.chain[s.depth - 1] >= 0, grow, s)
        a, b, new = s.chain[s.depth - 3], s.chain[s.depth - 2], length + s.merges
        first, second = s.weight[a], s.weight[b]
        share = second.astype(jnp.float32) / (first + second).astype(jnp.float32)
        row = s.distance[a] + share * (s.distance[b] - s.distance[a])
        nodes = lax.iota(jnp.int32, len(s.size))
        absorbed = (s.distance[a, b] < _IDENTICAL) & ((nodes == s.node[a]) | (nodes == s.node[b]))
        return _Merging(
            distance=s.distance.at[a].set(row).at[:, a].set(row),
            chain=s.chain,  # An empty chain starts again from `a`, which is at its bottom.
            depth=jnp.maximum(s.depth - 3, 1),
            merges=s.merges + 1,
            owner=jnp.where(s.owner == b, a, s.owner),
            position=jnp.where(s.owner == b, s.position + first, s.position),
            node=jnp.where(loci == a, new, s.node),
            weight=jnp.where(loci == a, first + second, jnp.where(loci == b, 0, s.weight)),
            head=jnp.where(nodes == new, a, s.head),
            size=jnp.where(nodes == new, first + second, jnp.where(absorbed, 0, s.size)),
        )

    def build(distance: Array) -> Tree:
        ones, spare = jnp.ones_like(loci), (0, length - 1)
        chain, one = jnp.zeros(length + 2, jnp.int32), jnp.int32(1)
        s = _Merging(
            distance,
            chain,
            one,
            one - 1,
            jnp.asarray(loci),
            ones - 1,
            jnp.asarray(loci),
            ones,
            jnp.pad(loci, spare),
            jnp.pad(ones, spare),
        )
        s = lax.while_loop(lambda s: s.merges < length - 1, merge, s)
        return Tree(s.position, s.position[s.head], jnp.where(s.size == length, 0, s.size))

    # With no merge to make, XLA would drop the kernel's argument, and then abort.
    return (_kernels.serial_kernel(build) if length > 1 else build)(distance)
