"""The fitness that an algorithm keeps in its memory, from one generation to the next.

Inside `breed` it has the layout of the problem. In a `State` it has none, because `init` may not
know the problem. See `without_layout`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxga._common.checks import InputError
from jaxga._fitness import scoring
from jaxga._fitness.decoding import decode
from jaxga._fitness.encoding import ENCODINGS, FEASIBLE
from jaxga._fitness.fitness import Fitness, padded_rows, with_layout
from jaxga._fitness.layout import VALUE_WORDS, Extra, Layout
from jaxga._tracing.node import has_tracers, replace
from jaxga.algorithms._state import State
from jaxga.typing import PyTree


def _is_fitness(value: object) -> bool:
    return isinstance(value, Fitness)


def fitness_in(memory: PyTree) -> list[Fitness]:
    """Each `Fitness` in some memory."""
    return list(filter(_is_fitness, jax.tree.leaves(memory, is_leaf=_is_fitness)))


def map_fitness(function: Callable[[Fitness], Fitness], memory: PyTree) -> PyTree:
    """Apply a function to each `Fitness` in some memory."""
    return jax.tree.map(lambda x: function(x) if _is_fitness(x) else x, memory, is_leaf=_is_fitness)


def forgotten(kept: Fitness) -> Fitness:
    """Fitness of the same shape and layout, which no genome has had yet."""
    return with_layout(Fitness.worst(kept.shape), kept.layout)


def state_with_layout(state: State, layout: Layout) -> State:
    """The state as an algorithm's methods see it."""
    return replace(state, memory=map_fitness(lambda kept: with_layout(kept, layout), state.memory))


def with_blank_fitness(state: State, extras: tuple[Extra, ...]) -> State:
    """A first state, with the structure that `without_layout` will give the later ones."""
    layout, codes = Layout(extras=extras), np.full(state.objectives, -1, np.int32)
    width = layout.width + VALUE_WORDS * state.objectives

    def blank(kept: Fitness) -> Fitness:
        return Fitness(padded_rows(kept.rows, width), layout, None, jnp.asarray(codes))

    return replace(state, memory=map_fitness(blank, state.memory))


def check_same_kind(state: State, layout: Layout) -> None:
    """Refuse fitness that the kept cannot be compared with. Under jit, see `convert_fitness`."""
    for kept in fitness_in(state.memory):
        if kept.codes is None or has_tracers(kept) or (codes := kept.codes.tolist())[0] < 0:
            continue
        old, new = (
            ", ".join(f"{e.kind} to {'minimise' if e.minimise else 'maximise'}" for e in encodings)
            for encodings in ([ENCODINGS[code] for code in codes], layout.encodings)
        )
        if old == new and kept.layout.extras != layout.extras:
            old, new = (f"with the extras {own.describe_extras()}" for own in (kept.layout, layout))
        if old == new and not layout.constrained:
            feasibility = np.asarray(kept.rows)[..., 0]
            if ((feasibility != FEASIBLE) & (feasibility != 0)).any():
                old, new = "with a violation", "without"
        if old != new:
            raise InputError(
                f"The fitness was {old}, and is now {new}, so the kept genomes cannot be compared "
                "with the new ones. Give the same type and direction in every generation, for "
                "example with np.asarray(values, float)."
            )


def convert_fitness(state: State, layout: Layout) -> State:
    """The state with its kept values in the type and direction of this layout.

    While tracing, their own type is not known, so a change of it cannot be refused.
    """

    def convert(kept: Fitness) -> Fitness:
        if kept.codes is None or not has_tracers(kept.codes):
            return kept
        rows, is_real = jnp.asarray(kept.rows), kept.rows[..., 0] != 0
        for place, new in enumerate(layout.encodings):
            columns = slice(1 + VALUE_WORDS * place, 1 + VALUE_WORDS * (place + 1))
            words = [kept.rows[..., column] for column in range(columns.start, columns.stop)]
            for old in ENCODINGS:
                if old == new or not (old.is_native() and new.is_native()):
                    continue
                values = jnp.asarray(decode(words, old)).astype(new.dtype)
                block = jnp.stack(scoring.words_of(values, new.minimise)[0], -1)
                applies = (is_real & (kept.codes[place] == old.code))[..., None]
                block = jnp.where(applies, padded_rows(block, VALUE_WORDS), rows[..., columns])
                rows = rows.at[..., columns].set(block)
        return replace(kept, rows=rows)

    return replace(state, memory=map_fitness(convert, state.memory))
