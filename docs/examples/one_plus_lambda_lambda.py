import jax
import jax.numpy as jnp

import jaxga
from jaxga import Fitness, analysis, problems


class OnePlusLambdaLambda(jaxga.Algorithm):
    """The (1 + (λ, λ)) GA of Doerr, Doerr and Ebel, with the one-fifth success rule.

    Odd generations are mutants. Even ones cross the best mutant with the parent.
    """

    population_size: int = jaxga.static(default=64)
    factor: float = 1.5

    def start(self, state):
        return {"size": jnp.float32(1), "parent": state.genomes[0], "fitness": Fitness.worst()}

    def active(self, state):
        return jnp.round(state.memory["size"]).astype(int)

    def breed(self, key, state, fitness):
        (counting, placing, crossing), old = jax.random.split(key, 3), state.memory
        best, value = state.genomes[fitness.best()], fitness[fitness.best()]
        shape, were_mutants = state.genomes.shape, state.generation % 2 == 1

        replaces = ~were_mutants & (value >= old["fitness"])
        change = jnp.where(value > old["fitness"], 1 / self.factor, self.factor**0.25)
        size = jnp.clip(old["size"] * jnp.where(were_mutants, 1, change), 1, self.population_size)
        parent = jnp.where(replaces, best, old["parent"])

        flips = jax.random.bernoulli(counting, size / state.length, shape[1:]).sum()
        places = jax.random.permutation(placing, jnp.indices(shape)[1], 1, independent=True)
        crossed = jnp.where(jax.random.bernoulli(crossing, 1 / size, shape), best, parent)
        children = jnp.where(were_mutants, crossed, parent ^ (places < flips))
        kept = Fitness.where(replaces, value, old["fitness"])
        return children, {"size": size, "parent": parent, "fitness": kept}


sweep = [{"problem.length": n, "target": n} for n in (25, 100)]
results = jaxga.run(OnePlusLambdaLambda(32), problems.onemax(25), trials=10, sweep=sweep)
print(analysis.scaling_law(results).exponent.values)  # It nears 1, which no (1+1) EA does.
