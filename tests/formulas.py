"""Random float functions of one array, full of what a compiler may round in several ways."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxga._kernels import prevent_fma

PLAIN = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * 0.3,
    lambda a, b: a * 0.25,
    lambda a, b: a * b[0],
    lambda a, b: a / (2 + abs(jnp.clip(b, -9, 9))),
    lambda a, b: a / 3,
    lambda a, b: -a,
    lambda a, b: a**2,
    lambda a, b: prevent_fma(a * b),
    lambda a, b: jnp.sqrt(abs(a)),
    lambda a, b: jnp.maximum(a, b),
    lambda a, b: jnp.minimum(a * 0, -b * 0),
    lambda a, b: a - b.max(),
    lambda a, b: jnp.where(a > b, a, 0),
    lambda a, b: jnp.concatenate([a[1:], b[:1]]),
    lambda a, b: a[jnp.argsort(b)],
    lambda a, b: a.at[jnp.argsort(b) // 2].add(b),
    lambda a, b: jnp.exp(-abs(a)),
    lambda a, b: jnp.expm1(-abs(a)),
    lambda a, b: lax.fori_loop(0, 2, lambda _, x: jnp.maximum(x + b, a), a),
]
OTHERS = [
    lambda a, b: a / (1 + abs(b).sum()) + b / (1 + abs(b).sum()),
    lambda a, b: a - b.mean(),
    lambda a, b: a * b + b * b,
    lambda a, b: jnp.tan(a),
    lambda a, b: jnp.log(jnp.maximum(a, 0.01)),
    lambda a, b: jnp.log1p(abs(a)),
    lambda a, b: lax.erf_inv(jnp.clip(a, -0.999, 0.999)),
    lambda a, b: jnp.cumsum(a),
    lambda a, b: jax.nn.softmax(a) + jax.nn.softmax(a) * b,
    lambda a, b: jnp.outer(a, b) @ jnp.tanh(a),
    lambda a, b: lax.scan(lambda c, x: (c * 0.9 + x / a.max(), c), b[0], a)[1],
    lambda a, b: lax.cond(a[0] > 0, lambda: a * b, lambda: a / 7) + b,
]


def formula(seed, steps, length):
    """A function, and float32[16, n] for it. A step takes the latest value and an earlier one."""
    rng = np.random.default_rng(seed)
    plan = [(steps[rng.integers(len(steps))], rng.integers(2 + n)) for n in range(length)]

    def function(x):
        values = [x[::-1], x]
        for step, earlier in plan:
            values.append(step(values[-1], values[earlier]))
        return values[-1]

    return jax.vmap(function), rng.normal(size=(16, rng.choice([2, 7, 32, 70]))).astype("f4")


def same_bits(first, second):
    first, second = (np.where(np.isnan(x), np.nan, x) for x in map(np.asarray, (first, second)))
    return first.tobytes() == second.tobytes()
