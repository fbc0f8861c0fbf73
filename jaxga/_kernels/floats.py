"""Float arithmetic whose bits do not depend on how XLA batches or fuses it."""

import functools
import itertools
from collections.abc import Callable
from typing import NoReturn, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxga._common.checks import InputError
from jaxga._common.integers import ceil_div
from jaxga._kernels.fusion import reduce_last_axis
from jaxga._kernels.platforms import by_platform

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

FMA_INVARIANT_SCOPE = "jaxga_fma_invariant"


def fma_invariant(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Declare that a function gives the same bits after a fast compile as after a full one.

    `tests/tracing/test_fast_compile.py` checks each such function on millions of values.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.named_scope(FMA_INVARIANT_SCOPE):
            return function(*args, **named)

    return call


@fma_invariant
def prevent_fma(value: Array) -> Array:
    """Return `value`, rounded now.

    XLA may contract a product and a later sum into a fused multiply-add (FMA), which rounds once.
    Whether it does depends on the batch. It may also regroup a product of three. It does neither
    across this select.
    """
    return jnp.where(value == 0, jnp.zeros_like(value), value)


@fma_invariant
def exact_divide(values: Array, divisor: Array) -> Array:
    """`values / divisor`, for one divisor. A quotient that a float can hold comes out exactly.

    In a batch XLA would multiply by the reciprocal, which rounds twice. It does not if each
    value seems to have a divisor of its own.
    """
    divisors = jnp.where(jnp.isnan(values), values, divisor)
    if divisors.dtype != jnp.float32:
        return values / divisors
    return by_platform(values, divisors, cpu=jnp.divide, accelerator=_refined_quotient)


def _refined_quotient(values: Array, divisors: Array) -> Array:
    """A GPU's float32 division may be two units off, so that even `a / a` can be under 1.

    The remainder mends that. It is found from 12-bit halves, whose products are never rounded.
    """

    def halves(x: Array) -> tuple[Array, Array]:
        high = lax.bitcast_convert_type(x.view(jnp.uint32) >> 12 << 12, jnp.float32)
        return high, x - high

    rough, remainder = lax.div(values, divisors), values
    for a, b in itertools.product(halves(rough), halves(divisors)):
        remainder -= a * b
    mended = rough + lax.div(remainder, divisors)
    # The smallest products would be flushed to zero.
    return jnp.where(jnp.isfinite(mended) & (abs(values) > 2.0**-78), mended, rough)


def power_of_two(exponent: Array) -> Array:
    """Exactly 2**exponent as float32, for exponents from -126 to 127."""
    return lax.bitcast_convert_type((exponent.astype(jnp.int32) + 127) << 23, jnp.float32)


@fma_invariant
def exact_sum(values: Array) -> Array:
    """Sum float32[..., n] values from 0 to 1, with the same result in any order.

    Each value is cut into whole-number digits, 40 bits or more in all, and integer sums
    do not depend on their order.
    """
    width = 31 - values.shape[-1].bit_length()
    places = []
    for _ in range(ceil_div(40, width)):
        scaled = values * 2.0**width
        places.append(jnp.floor(scaled).astype(jnp.int32))
        values = scaled - jnp.floor(scaled)
    total = jnp.zeros(values.shape[:-1], jnp.float32)
    for place, column in enumerate(reduce_last_axis(lax.add, 0, *places), 1):
        total += column.astype(jnp.float32) * 2.0 ** (-width * place)
    return total


def forbid_gradient(encode: Callable[[Array], Result]) -> Callable[[Array], Result]:
    """Mark a function from floats to words. JAX would give it a gradient of 0, silently."""
    marked = jax.custom_jvp(encode)

    @marked.defjvp
    def refuse(primals: object, tangents: object) -> NoReturn:
        raise InputError(
            "jaxga keeps genomes and fitness as bits, so no gradient passes through them. "
            "Differentiate your own function, or pass these values through jax.lax.stop_gradient."
        )

    return marked
