"""Many children of the same parents."""

import jax
import numpy as np

from jaxga import operators

N = 20_000


def crossed(operator, space, first, second):
    children = jax.jit(lambda p: operators.crossover(0, p, operator, space=space))(
        np.repeat([first, second], N, 0)
    )
    return np.split(np.asarray(children), 2)


def mutated(operator, space, genome, rate=1.0):
    return np.asarray(
        jax.jit(lambda g: operators.mutate(0, g, rate, operator, space=space))(
            np.repeat([genome], N, 0)
        )
    )
