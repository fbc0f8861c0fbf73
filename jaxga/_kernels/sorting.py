"""The order that sorts some keys."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxga._kernels.fusion import reduce_last_axis, stored
from jaxga._kernels.platforms import by_platform

_MAX_COUNTED = 256


def stable_argsort(*keys: Array) -> Array:
    """int32[n]: the places in the order of some integer keys. The first decides, and ties stay."""
    places = lax.iota(jnp.int32, len(keys[0]))

    def by_sorting(*keys: Array) -> Array:
        return lax.sort((*keys, places), num_keys=len(keys))[-1]

    def by_counting(*keys: Array) -> Array:
        new = count_below(keys, places[None] < places[:, None])
        return (
            jnp.zeros_like(places)
            .at[new]
            .set(places, unique_indices=True, mode="promise_in_bounds")
        )

    # A CPU's sort calls a function for each comparison. Comparing all pairs is vectorised.
    cpu = by_counting if len(places) <= _MAX_COUNTED else by_sorting
    return by_platform(*keys, cpu=cpu, accelerator=by_sorting)


def count_below(keys: Sequence[Array], on_ties: Array | None = None) -> Array:
    """int32[n]: how many entries have lower keys than each. bool[n, n] may say which ties count."""
    below = on_ties
    for key in reversed(stored(keys)):
        own, other = key[:, None], key[None]
        below = other < own if below is None else (other < own) | ((other == own) & below)
    return reduce_last_axis(lax.add, 0, jnp.asarray(below, jnp.int32))[0]
