"""Policies to train. Each function returns a reward `f(weights, key)`, and the first weights."""

import functools

import flax.linen as nn
import gymnax
import jax
import jax.numpy as jnp


def mlp(*widths):
    return nn.Sequential([x for width in widths for x in (nn.Dense(width), nn.tanh)][:-1])


def acrobot():
    """gymnax's Acrobot for 200 steps, with 163 weights."""
    (env, settings), policy = gymnax.make("Acrobot-v1"), mlp(16, 3)

    def reward(weights, key):
        def step(carry, key):
            seen, state, is_on = carry
            action = policy.apply(weights, seen).argmax()
            seen, state, gain, *ends, _ = env.step(key, state, action, settings)
            return (seen, state, is_on & ~functools.reduce(jnp.logical_or, ends)), gain * is_on

        first = *env.reset(key, settings), True
        return jax.lax.scan(step, first, jax.random.split(key, 200))[1].sum()

    return reward, policy.init(jax.random.key(0), jnp.zeros(6))


def network(width=256):
    """A made-up task of 20 steps, with 84,000 weights, or 1.1 million at the width 1,024."""
    policy = mlp(width, width, 8)

    def reward(weights, key):
        def step(seen, _):
            seen = jnp.roll(seen, 8).at[:8].add(jnp.tanh(policy.apply(weights, seen)))
            return seen, -(seen**2).mean()

        return jax.lax.scan(step, jax.random.normal(key, (64,)), length=20)[1].sum()

    return reward, policy.init(jax.random.key(0), jnp.zeros(64))
