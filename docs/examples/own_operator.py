"""A crossover that swaps whole blocks of four loci."""

import jax
import jax.numpy as jnp

import jaxga


def swap_blocks(key, a, b):
    swap = jnp.repeat(jax.random.bernoulli(key, shape=(len(a) // 4,)), 4)
    return jnp.where(swap, b, a), jnp.where(swap, a, b)


ga = jaxga.SGA(population_size=200, crossover=swap_blocks)
results = jaxga.run(ga, jaxga.problems.trap(40, order=4), trials=5, generations=100)
assert (results.best_genome_fitness == 40).all()
