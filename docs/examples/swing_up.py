import jax
import jax.numpy as jnp


def first_policy(key, sizes=(5, 32, 32, 1)):
    """A list of layers. Flax's parameters or an Equinox model would do as well."""
    keys = jax.random.split(key, len(sizes) - 1)
    return [
        {"w": jax.random.normal(own, (a, b)) / a**0.5, "b": jnp.zeros(b)}
        for own, a, b in zip(keys, sizes, sizes[1:], strict=False)
    ]


def episode(policy, key):
    """200 steps of a pole on a cart, from hanging down. Returns the rewards and the angles."""

    def step(carried, _):
        (x, v, angle, turn), is_on_track = carried
        cos, sin = jnp.cos(angle), jnp.sin(angle)
        signal = jnp.stack([x, v, cos, sin, turn])
        for layer in policy:
            signal = jnp.tanh(signal @ layer["w"] + layer["b"])
        push = (10 * signal[0] + 0.05 * turn**2 * sin) / 1.1
        spin = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        rates = jnp.stack([v, push - 0.05 * spin * cos / 1.1, turn, spin])
        x, _, angle, _ = state = carried[0] + 0.025 * rates
        is_on_track &= abs(x) < 2.4
        reward = is_on_track * (1 + jnp.cos(angle)) / 2 * jnp.cos(jnp.pi * x / 4.8)
        return (state, is_on_track), (reward, angle)

    start = jnp.array([0, 0, jnp.pi, 0]) + 0.2 * jax.random.normal(key, (4,))
    return jax.lax.scan(step, (start, jnp.array(True)), length=200)[1]


def reward(policy, key):
    return episode(policy, key)[0].mean()
