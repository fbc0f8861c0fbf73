"""The global simple evolutionary multi-objective optimiser."""

import jax.numpy as jnp
from jax import Array, lax

from jaxga import _kernels, pareto
from jaxga._fitness.fitness import Fitness
from jaxga._kernels import random
from jaxga._tracing.node import rate, static
from jaxga.algorithms._protocol import Algorithm, Bred
from jaxga.algorithms._state import State
from jaxga.operators import MutationLike, check, mutate, split
from jaxga.spaces import Packed
from jaxga.typing import PyTree, Rate


class GSEMO(Algorithm, trusted=True):
    """GSEMO (Giel, 2003): keep one genome for each non-dominated value, and mutate a random one.

    A child replaces every kept genome that it is at least as good as. Results record `kept`, the
    number of genomes, and `overflows`, which counts those lost for want of room.

    Args:
        population_size: the children in each generation. The theory studies 1.
        mutation_rate: the chance that a locus mutates, or a schedule. None is 1 / length.
        mutation: an operator or a function. `SingleFlipMutation()` makes this SEMO.
        capacity: the most genomes kept. When it is full, a new one replaces a random one.
            None is length + 1, and at least 256.

    >>> import jaxga
    >>> int(jaxga.run(jaxga.GSEMO(), jaxga.problems.one_min_max(8), generations=2000).front_size[0])
    9
    """

    population_size: int = static(default=1)
    mutation_rate: Rate | None = rate(default=None)
    mutation: MutationLike = "auto"
    capacity: int | None = static(default=None, within=(1, 2**20))

    exact_on_bits = True

    def __post_init__(self) -> None:
        super().__post_init__()
        check(mutation=self.mutation, mutation_rate=self.mutation_rate)

    def start(self, state: State) -> PyTree:
        room = self.capacity or max(state.length + 1, 256)
        genomes = jnp.zeros((room, state.space.words), jnp.uint32)
        return {
            "genomes": genomes,
            "fitness": Fitness.worst(room),
            "used": jnp.zeros(room, bool),
            "overflows": jnp.int32(0),
        }

    def breed(self, key: random.Key, state: State, fitness: Fitness) -> Bred:
        dropping, picking, mutating = split(key, 3)
        n, room = self.population_size, len(state.memory["used"])

        def offer(memory: PyTree, child: tuple[Array, Array]) -> tuple[PyTree, None]:
            (row, victim), used = child, memory["used"]
            old, new = pareto.comparable(memory["fitness"]), pareto.comparable(fitness[row])
            enters = ~_kernels.reduce_max(used & (old > new))
            used &= ~(enters & (new >= old))
            is_full = ~_kernels.reduce_max(~used)
            slot = enters & (
                lax.iota(jnp.int32, room)
                == jnp.where(is_full, victim, used.argmin().astype("int32"))
            )
            return {
                "genomes": jnp.where(slot[:, None], state.population[row][None], memory["genomes"]),
                "fitness": Fitness.where(slot, fitness[row], memory["fitness"]),
                "used": used | slot,
                "overflows": memory["overflows"] + (enters & is_full).astype(jnp.int32),
            }, None

        children = lax.iota(jnp.int32, n), random.integers(dropping, (n,), room)
        memory, _ = lax.scan(offer, state.memory, children)
        counted = _kernels.cumulative(lax.add, 0, memory["used"].astype(jnp.int32))
        picks = (counted[None] <= random.integers(picking, (n, 1), counted[-1])).sum(
            1, dtype=jnp.int32
        )
        return mutate(
            mutating,
            Packed(memory["genomes"][picks], state.space),
            self.mutation_rate,
            self.mutation,
        ), memory

    def survivors(self, state: State) -> tuple[Packed, Fitness]:
        memory = state.memory
        empty = Fitness.worst(len(memory["used"]))
        return Packed(memory["genomes"], state.space), Fitness.where(
            memory["used"], memory["fitness"], empty
        )

    def report(self, state: State) -> dict[str, Array]:
        return {
            "kept": _kernels.reduce_sum(state.memory["used"]),
            "overflows": state.memory["overflows"],
        }
