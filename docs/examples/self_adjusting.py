import jax.numpy as jnp
import numpy as np

import jaxga
from jaxga import analysis, operators, problems


class SelfAdjustingComma(jaxga.Algorithm):
    """The (1, λ) EA of Hevia Fajardo and Sudholt. A success shrinks λ, and a failure grows it."""

    population_size: int = jaxga.static(default=128)
    factor: float = 1.5
    success_rate: float = 1.0

    def start(self, state):
        return {"size": jnp.float32(1), "parent": jaxga.Fitness.worst()}

    def active(self, state):
        return jnp.round(state.memory["size"]).astype(int)

    def breed(self, key, state, fitness):
        best = fitness.best()
        improved = fitness[best] > state.memory["parent"]
        change = jnp.where(improved, 1 / self.factor, self.factor ** (1 / self.success_rate))
        size = jnp.clip(state.memory["size"] * change, 1, self.population_size)
        children = operators.mutate(key, state.packed[jnp.full(self.population_size, best)])
        return children, {"size": size, "parent": fitness[best]}


sweep = [{"problem.length": n, "target": n} for n in (50, 100)]
results = jaxga.run(SelfAdjustingComma(), problems.onemax(50), trials=20, sweep=sweep)
n = results["problem.length"]
print((results.generations_run.mean("trial") / n).values)  # Linear in n.
print((analysis.evaluations_to(results).mean("trial") / (n * np.log(n))).values)  # And n log n.
