"""Clamping: loci that have stayed fixed for long enough are no longer mutated."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxga._common import checks
from jaxga._kernels import count_ones, reduce_sum, stored
from jaxga._tracing.node import Node, assign, check_whole, has_tracers, replace
from jaxga.spaces import Bits, Packed

# A threshold such as 0.01 * 200 is a whole count, but float32 misses it by up to three
# roundings. This margin puts it back on the right side.
_MARGIN = 2.0**-22


class Clamping(Node, trusted=True):
    """The paper's cure for mutational drag.

    Frequencies are those of the rarer allele at a locus, at the start of a generation.

    Args:
        flag_freq: a locus is flagged when its frequency is below this.
        unflag_freq: it stays flagged while its frequency is at most this.
        flag_period: a locus flagged in generation t, and ever since, is first left unmutated
            in generation t + flag_period.
        start: the first generation in which a locus may be flagged. None is 0.
    """

    flag_freq: float = 0.01
    unflag_freq: float = 0.1
    flag_period: int = 200
    start: int | None = dataclasses.field(default=None, kw_only=True)

    _omitted_defaults: ClassVar = {"start": None}

    def __post_init__(self) -> None:
        if has_tracers(self):
            return
        for name in ("flag_freq", "unflag_freq"):
            assign(self, name, checks.real(name, getattr(self, name), 0, 0.5))
        check_whole(self, "flag_period", 0, 2**31 - 2)
        if self.start is not None:
            check_whole(self, "start", 0)
        if self.unflag_freq < self.flag_freq:
            raise checks.InputError(
                f"unflag_freq ({self.unflag_freq}) must not be below flag_freq "
                f"({self.flag_freq}). Raise it, or lower flag_freq."
            )

    def at(self, generation: ArrayLike) -> Self:
        """The clamping that holds in this generation. Before its `start`, it flags nothing."""
        if self.start is None:
            return self
        has_started = jnp.asarray(generation, jnp.int32) >= jnp.asarray(self.start, jnp.int32)
        flag_freq = jnp.where(has_started, jnp.asarray(self.flag_freq, jnp.float32), 0)
        return replace(self, flag_freq=flag_freq, start=None)

    def update(self, flagged_for: Array, genomes: Array | Packed) -> Array:
        """Advance int32[length] counts of the generations that each locus has been flagged for."""
        if self.start is not None:
            raise checks.InputError("This clamping has a start. Call at(generation).update(...).")
        population, n = _words(genomes), len(genomes)

        def genomes_at(frequency: ArrayLike, margin: float) -> Array:
            return jnp.asarray(frequency, jnp.float32) * (n * (1 + margin))

        ones = count_ones(population, len(flagged_for))
        minority = jnp.minimum(ones, n - ones).astype(jnp.float32)
        stays = (flagged_for > 0) & (minority <= genomes_at(self.unflag_freq, _MARGIN))
        flagged = stays | (minority < genomes_at(self.flag_freq, -_MARGIN))
        return stored(jnp.where(flagged, flagged_for + 1, 0))

    def clamped(self, flagged_for: Array) -> Array:
        """bool[length]: the clamped loci, from counts that include this generation."""
        return flagged_for > jnp.asarray(self.flag_period, jnp.int32)

    def count(self, flagged_for: Array) -> Array:
        """The number of clamped loci."""
        return reduce_sum(self.clamped(flagged_for))


def _words(genomes: Array | Packed) -> Array:
    return (genomes if isinstance(genomes, Packed) else Bits(genomes.shape[-1]).pack(genomes)).words
