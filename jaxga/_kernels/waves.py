"""A sine and a cosine of float32 that a CPU vectorises. XLA's take one number at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_LIMIT = 4096.0
_PI = (3.140625, 2030 * 2.0**-21, math.pi - 3.140625 - 2030 * 2.0**-21)
"""Pi in three parts. The first two have so few bits that their multiples here are exact."""


def _wave(x: Array, shift: float, exact: Callable[[Array], Array]) -> Array:
    """sin(x + shift * pi), by a Taylor series around the nearest root."""

    def near(x: Array) -> Array:
        turns = jnp.floor(x * (1 / math.pi) + (shift + 0.5))
        for part in _PI:
            x -= (turns - shift) * part
        series = jnp.zeros_like(x)
        for power in range(11, 0, -2):
            series = series * (x * x) + (-1) ** (power // 2) / math.factorial(power)
        return jnp.where(turns.astype(jnp.int32) & 1 == 0, x * series, -x * series)

    return lax.cond((abs(x) > _LIMIT).any(), exact, near, x)


@jax.custom_jvp
def sin(x: Array) -> Array:
    """Right to about 2e-7."""
    return _wave(x, 0, jnp.sin)


@jax.custom_jvp
def cos(x: Array) -> Array:
    """Likewise."""
    return _wave(x, 0.5, jnp.cos)


sin.defjvps(lambda change, _, x: change * cos(x))
cos.defjvps(lambda change, _, x: -change * sin(x))
