import jax
import jax.numpy as jnp

import jaxga


class Compact(jaxga.Algorithm):
    population_size: int = 2
    step_size: float = 0.02

    def start(self, state):
        return {"p": jnp.full(state.length, 0.5)}

    def breed(self, key, state, fitness):
        winner, loser = state.genomes[fitness.order()].astype(float)
        margin = 1 / state.length
        p = jnp.clip(state.memory["p"] + self.step_size * (winner - loser), margin, 1 - margin)
        return jax.random.bernoulli(key, p, state.genomes.shape), {"p": p}

    def report(self, state):
        return {"mean_p": state.memory["p"].mean()}


sweep = {"step_size": [0.01, 0.02]}
results = jaxga.run(Compact(), jaxga.problems.onemax(50), trials=20, generations=2000, sweep=sweep)
