import jax
import jax.numpy as jnp

import jaxga
from jaxga.operators import crossover, evaluate, mutate, sigma_scale, split, sus

problem, clamping = jaxga.problems.staircase(10, 4, 0.3, 1.0), jaxga.Clamping(0.05, 0.2, 20)


def generation(state, key):
    genomes, flagged_for = state
    selecting, crossing, mutating = split(key, 3)
    flagged_for = clamping.update(flagged_for, genomes)
    fitness = evaluate(key, problem, genomes)
    parents = sus(selecting, sigma_scale(fitness), len(genomes), shuffle=True)
    children = crossover(crossing, genomes[parents])
    children = mutate(mutating, children, 0.003, clamped=clamping.clamped(flagged_for))
    return (children, flagged_for), fitness.values.max()


first = problem.space.sample(0, 100), jnp.zeros(problem.length, jnp.int32)
(genomes, flagged_for), best = jax.lax.scan(
    generation, first, jax.random.split(jax.random.key(1), 200)
)
