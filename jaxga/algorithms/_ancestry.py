"""Who came from whom, for a run with `record=["parents"]`."""

import jax.numpy as jnp
from jax import Array

from jaxga._tracing.node import Node
from jaxga.algorithms._state import State


class Ancestry(Node, trusted=True):
    """The entry "ancestry" of an algorithm's memory. Only a run that records "parents" has it.

    Each genome has the number `generation * population_size + row`. A random one has the parents
    -1, and one with a single parent names it twice.

    Attributes:
        parents: int32[population_size, 2], of the genomes that were just evaluated.
        upcoming: the same for those that were just bred.
        survivors: the numbers of the genomes that the algorithm keeps.
    """

    parents: Array
    upcoming: Array
    survivors: Array

    @classmethod
    def start(cls, state: State, survivors: int = 0) -> dict[str, "Ancestry"]:
        """The entry for a first memory, or nothing. The first survivors are the first rows."""
        if "parents" not in state.recorded:
            return {}
        n = len(state.population)
        nobody = jnp.full((n, 2), -1, jnp.int32)
        return {"ancestry": cls(nobody, nobody, jnp.arange(survivors, dtype=jnp.int32) % n)}

    def bred(
        self, state: State, first: Array, second: Array, kept: Array | None = None
    ) -> "Ancestry":
        """The ancestry after a `breed`.

        Args:
            first: int32[population_size], the place of each child's parent in a pool: the genomes
                that were just evaluated, and then the survivors from before. -1 is none.
            second: the same for its other parent.
            kept: the places of the new survivors in that pool.
        """
        n, places = len(self.parents), jnp.stack([first, second], 1)
        pool = jnp.concatenate(
            [state.generation * n + jnp.arange(n, dtype=jnp.int32), self.survivors]
        )
        survivors = self.survivors if kept is None else pool[kept]
        return Ancestry(self.upcoming, jnp.where(places < 0, -1, pool[places]), survivors)

    @staticmethod
    def report(state: State) -> dict[str, Array]:
        """Its part of the algorithm's `report`."""
        if "parents" not in state.recorded:
            return {}
        own = state.memory["ancestry"]
        return {"parents": own.parents} | (
            {"survivors": own.survivors} if len(own.survivors) else {}
        )
