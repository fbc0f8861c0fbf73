"""Working on the like parts of a dict together, under `vmap`.

Each part has random numbers and bounds of its own. XLA would compile the same code once for each,
which takes a minute for a hundred parts.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._kernels import random
from jaxga._tracing.node import Node, is_all_trusted
from jaxga.spaces._choices import Choices
from jaxga.spaces._integers import Integers
from jaxga.spaces._reals import Reals
from jaxga.spaces._space import Space
from jaxga.typing import PyTree

MIN_STACKED = 8
"""Fewer parts than this compile soon enough by themselves."""


class Part(NamedTuple):
    """One part of some genomes: its stream and space, and any words and operator."""

    stream: random.Stream
    space: Space
    words: Array | None = None
    operator: Node | None = None


def map_parts(function: Callable[[Part], Array], parts: Sequence[Part]) -> list[Array]:
    """`function` of each part, which gives uint32[n, words]."""
    alike: dict[Hashable, list[int]] = {}
    for place, part in enumerate(parts):
        alike.setdefault(_kind(part) or place, []).append(place)
    found: dict[int, Array] = {}
    for places in alike.values():
        same = [parts[place] for place in places]
        results = _stacked(function, same) if len(same) >= MIN_STACKED else map(function, same)
        found |= dict(zip(places, results, strict=True))
    return [found[place] for place in range(len(parts))]


def _kind(part: Part) -> Hashable:
    """What parts must share in order to be stacked. None if this one cannot be."""
    space, own = part.space, object()  # That equals no other.
    if not is_all_trusted(part.operator):
        return None
    if _bounds(space):
        own = type(space), space.shape, space.dtype, space.settings().get("log")
    elif type(space) is Choices:
        own = Choices, space.shape, len(space.options)
    elif type(space).__module__.startswith("jaxga.") and space.dtype.kind != "V":
        own = space
    return own, part.stream.path, id(part.operator)


def _bounds(space: Space) -> dict[str, PyTree]:
    """The attributes in which like spaces of numbers differ, if tracers can stand for those."""
    if type(space) is Reals and space.grid is None:
        return {"low": space.low, "high": space.high, "ends": space.ends}
    if type(space) is Integers and not space.log and not space.is_wide.any():
        return {"low": space.low, "high": space.high, "ends": space.ends}
    return {}


def _stacked(function: Callable[[Part], Array], parts: list[Part]) -> list[Array]:
    first = parts[0]

    def one(key: Array, bounds: dict[str, PyTree], words: Array | None) -> Array:
        space = first.space
        if bounds:  # The copy equals only itself, so that no cache hands its tracers to another.
            space = copy.copy(space)
            vars(space).update(bounds, _content=object())
        return function(Part(random.Stream(key, first.stream.path), space, words, first.operator))

    keys = jnp.stack([part.stream.key for part in parts])
    bounds = jax.tree.map(lambda *each: np.stack(each), *(_bounds(part.space) for part in parts))
    words = jax.tree.map(lambda *each: jnp.stack(each, 1), *(part.words for part in parts))
    found = jax.vmap(one, (0, 0, 1), 1)(keys, bounds, words)
    return jnp.split(found.reshape(len(found), -1), len(parts), 1)
