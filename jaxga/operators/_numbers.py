"""Operators for reals and integers. They work on a log scale where the space has one."""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels import by_platform, fma_invariant, geometric_places, map_flattened, random
from jaxga._tracing.node import has_tracers, rate
from jaxga.operators._crossover import ByChance, Pair
from jaxga.operators._mutation import Mutation
from jaxga.spaces import Integers, Packed, Reals
from jaxga.spaces._numbers import Ends, Numbers
from jaxga.typing import Rate


class _Mixing(ByChance, trusted=True):
    spaces = (Reals, Integers)

    def between(self, stream: random.Stream, a: Array, b: Array, ends: Ends) -> tuple[Array, Array]:
        """The coordinates of the children of parents at `a` and `b`."""
        raise NotImplementedError

    def children(self, stream: random.Stream, first: Packed, second: Packed) -> Pair:
        space = cast(Numbers, first.space)
        a, b = (space.coordinates(parent.words, first.words) for parent in (first, second))
        new_a, new_b = self.between(stream, a, b, space.ends_near(first.words))
        words = space.placed(first.words, a, new_a), space.placed(second.words, b, new_b)
        return Packed(words[0], space), Packed(words[1], space)


class SBXCrossover(_Mixing, trusted=True):
    """Simulated binary crossover (Deb and Agrawal), in the form that respects the bounds.

    Half of the loci are crossed. At each, the children lie near the parents, one on either side
    of their middle, and a coin decides which child gets which.

    Args:
        eta: higher values keep the children closer to their parents.
        probability: the chance that a pair mates.
    """

    eta: Rate = rate(default=15.0, high=1000.0)
    probability: Rate = rate(default=0.9)

    @fma_invariant
    def between(self, stream: random.Stream, a: Array, b: Array, ends: Ends) -> tuple[Array, Array]:
        chance, coins = _share_and_coins(stream, a)
        power = jnp.asarray(self.eta, a.dtype) + 1
        low, high = jnp.minimum(a, b), jnp.maximum(a, b)
        half = (high - low) / 2

        def spread(room: Array, chance: Array) -> Array:
            mass = chance * (2 - _power(1 + room, -power))
            return _power(jnp.where(mass <= 1, mass, 1 / (2 - mass)), 1 / power)

        def in_one_row(*rooms: Array) -> list[Array]:
            return list(map_flattened(spread, jnp.stack(rooms), jnp.stack([chance, chance])))

        down, up = by_platform(
            jnp.maximum(low - ends.low, 0) / half,
            jnp.maximum(ends.high - high, 0) / half,
            cpu=in_one_row,
            accelerator=lambda *rooms: [spread(room, chance) for room in rooms],
        )
        crossed, swapped = (coins & 1 == 1) & (half > 0), coins & 2 == 2
        steps = [half * jnp.where(swapped, *ways) for ways in ((up, -down), (-down, up))]
        first, second = (low + half + step for step in steps)
        return jnp.where(crossed, first, a), jnp.where(crossed, second, b)


class BlendCrossover(_Mixing, trusted=True):
    """BLX-alpha (Eshelman and Schaffer): each locus of a child is uniform around its parents'.

    Args:
        alpha: how far the range extends beyond each parent, as a share of their distance.
        probability: the chance that a pair mates.
    """

    alpha: Rate = rate(default=0.5, high=10.0)
    probability: Rate = rate(default=0.9)

    def between(self, stream: random.Stream, a: Array, b: Array, ends: Ends) -> tuple[Array, Array]:
        alpha = jnp.asarray(self.alpha, a.dtype)
        shares = random.uniform(stream, (2, *a.shape)).astype(a.dtype) * (1 + 2 * alpha) - alpha
        return a + shares[0] * (b - a), b + shares[1] * (a - b)


class IsoLineCrossover(_Mixing, trusted=True):
    """Iso+line variation (Vassiliades and Mouret, 2018), which needs no mutation after it.

    A child is one parent, plus normal noise at each locus, plus one normal step along the line to
    the other parent.

    Args:
        iso: the standard deviation of the noise, as a share of the range.
        line: that of the step, as a share of the way to the other parent.
        probability: the chance that a pair mates.
    """

    iso: Rate = rate(default=0.01)
    line: Rate = rate(default=0.2, high=10.0)
    probability: Rate = rate(default=1.0)

    def between(self, stream: random.Stream, a: Array, b: Array, ends: Ends) -> tuple[Array, Array]:
        normal = random.normal(stream, (2, len(a), a.shape[1] + 1)).astype(a.dtype)
        noise = normal[..., 1:] * (jnp.asarray(self.iso, a.dtype) * ends.width)[None]
        along = normal[..., :1] * jnp.asarray(self.line, a.dtype)
        return a + noise[0] + along[0] * (b - a), b + noise[1] + along[1] * (a - b)


class _Stepping(Mutation, trusted=True):
    """Each locus steps with the `mutation_rate`. A discrete one steps to another value."""

    spaces = (Reals, Integers)

    def steps(self, stream: random.Stream, at: Array, ends: Ends) -> Array:
        """A step for each locus, from these coordinates."""
        raise NotImplementedError

    def mutate_all(self, key: random.Key, genomes: Packed, rate: Array) -> Packed:
        (choosing, stepping), space = random.split(key, 2), cast(Numbers, genomes.space)
        words = genomes.words
        at, ends = space.coordinates(words, words), space.ends_near(words)
        loci = None if has_tracers(rate) else geometric_places(choosing, float(rate), *at.shape)
        if loci is None:
            chosen = random.uniform(choosing, at.shape) < rate
            # No product is merged across this choice.
            steps = fma_invariant(jnp.where)(chosen, self.steps(stepping, at, ends), 0)
        else:  # Few loci step, so only theirs are computed.
            rows = lax.broadcasted_iota(jnp.int32, loci.shape, 0)
            whole = (jnp.broadcast_to(own, at.shape) for own in (at, *ends))
            few, *bounds = (own.at[rows, loci].get(mode="clip") for own in whole)
            found = self.steps(stepping, few, Ends(*bounds))
            steps = jnp.zeros_like(at).at[rows, loci].set(found, mode="drop")
        return Packed(space.moved(words, space.whole_steps(at, steps)), space)


class PolynomialMutation(_Stepping, trusted=True):
    """Deb's polynomial mutation: mostly small steps, and never beyond a bound.

    Args:
        eta: higher values make smaller steps. The mean is about 1 / (eta + 2) of the range.
    """

    eta: Rate = rate(default=20.0, high=1000.0)

    @fma_invariant
    def steps(self, stream: random.Stream, at: Array, ends: Ends) -> Array:
        chance, coins = _share_and_coins(stream, at)
        (low, high, width), power, up = ends, jnp.asarray(self.eta, at.dtype) + 1, coins & 1 == 1
        room = jnp.clip(jnp.where(up, high - at, at - low) / width, 0, 1)

        def share(room: Array, chance: Array) -> Array:
            # With log1p and expm1, a step keeps its digits however near the bound is.
            mass = -jnp.expm1(power * jnp.log1p(-room))
            return -jnp.expm1(jnp.log1p(-chance * mass) / power)

        size = map_flattened(share, room, chance)
        return jnp.where(high > low, jnp.where(up, size, -size) * width, 0)


class GaussianMutation(_Stepping, trusted=True):
    """A normal step, cut off at the bounds.

    Args:
        scale: its standard deviation, as a share of the range.
    """

    scale: Rate = rate(default=0.1, high=10.0)

    def steps(self, stream: random.Stream, at: Array, ends: Ends) -> Array:
        width = ends.width * jnp.asarray(self.scale, at.dtype)
        return random.normal(stream, at.shape).astype(at.dtype) * width


class CreepMutation(_Stepping, trusted=True):
    """A uniform step up or down, cut off at the bounds.

    Args:
        step: the largest step, in the locus's own units.
    """

    step: Rate = rate(default=1.0, high=1e30)

    def steps(self, stream: random.Stream, at: Array, ends: Ends) -> Array:
        chance, coins = _share_and_coins(stream, at)
        return jnp.where(coins & 1 == 1, 1 - chance, chance - 1) * jnp.asarray(self.step, at.dtype)


def _share_and_coins(stream: random.Stream, like: Array) -> tuple[Array, Array]:
    """Floats in [0, 1) from the high bits of random words, and the words, for their low bits."""
    words = by_platform(
        cpu=lambda: random.words(stream, like.shape),
        accelerator=lambda: random.quads(stream, like.shape)[0],
    )
    return (words >> 8).astype(like.dtype) * 2.0**-24, words


def _power(base: Array, exponent: Array) -> Array:
    return jnp.exp(jnp.log(base) * exponent)  # A CPU vectorises these two, and not `pow`.
