import jax
import jax.numpy as jnp

import jaxga


class TwoRate(jaxga.Algorithm):
    def start(self, state):
        return {"parent": state.genomes[0], "fitness": jaxga.Fitness.worst(), "flips": 2.0}

    def breed(self, key, state, fitness):
        coins, mutating = jax.random.split(key)
        old, best, (by_lot, up) = (
            state.memory,
            fitness.best(),
            jax.random.bernoulli(coins, shape=(2,)),
        )
        parent = jnp.where(fitness[best] >= old["fitness"], state.genomes[best], old["parent"])
        kept = jaxga.Fitness.where(fitness[best] >= old["fitness"], fitness[best], old["fitness"])
        # Odd children had twice the rate, and even ones half. Half of the time, the winner decides.
        factor = jnp.where(jnp.where(by_lot, up, best % 2 == 1), 2.0, 0.5)
        flips = jnp.clip(old["flips"] * factor, 2, state.length / 4)
        rates = jnp.resize(jnp.array([0.5, 2.0]), (self.population_size, 1)) * flips / state.length
        children = parent ^ (jax.random.uniform(mutating, state.genomes.shape) < rates)
        return children, {"parent": parent, "fitness": kept, "flips": flips}

    def report(self, state):
        return {"flips": state.memory["flips"]}


results = jaxga.run(TwoRate(100), jaxga.problems.onemax(500), trials=20, target=500)
