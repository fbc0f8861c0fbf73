import jax
import jax.numpy as jnp

import jaxga


class MapElites(jaxga.Algorithm):
    def start(self, state):
        cells = state.length + 1  # A genome's cell is its number of ones.
        return (
            jnp.zeros((cells, state.length), bool),
            jaxga.Fitness.worst(cells),
            jnp.zeros(cells, bool),
        )

    def breed(self, key, state, fitness):
        (elites, kept, filled), order = state.memory, fitness.order()
        in_cell = state.genomes[order].sum(1)[None] == jnp.arange(len(elites))[:, None]
        best = order[in_cell.argmax(1)]
        wins = in_cell.any(1) & (~filled | (fitness[best] >= kept))
        elites, filled = jnp.where(wins[:, None], state.genomes[best], elites), filled | wins
        picking, mutating = jax.random.split(key)
        parents = jax.random.choice(
            picking, elites, (self.population_size,), p=filled.astype(float)
        )
        kept = jaxga.Fitness.where(wins, fitness[best], kept)
        return jaxga.operators.mutate(mutating, parents), (elites, kept, filled)

    def report(self, state):
        return {"filled": state.memory[2].sum(), "map": state.memory[1].values}


results = jaxga.run(MapElites(50), jaxga.problems.leading_ones(16), generations=999, record=["map"])
