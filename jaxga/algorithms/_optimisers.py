"""Taking a step with an optax optimiser."""

from typing import Protocol

import jax
from jax import Array

from jaxga._common.checks import InputError
from jaxga._tracing.guard import call_guarded
from jaxga.typing import PyTree


class Optimiser(Protocol):
    """What optax's optimisers offer."""

    def init(self, params: PyTree, /) -> PyTree: ...
    def update(self, updates: PyTree, state: PyTree, params: PyTree, /) -> PyTree: ...


def check_optimiser(optimiser: object) -> None:
    """Refuse what is neither an optimiser nor None."""
    if optimiser is not None and not callable(getattr(optimiser, "init", None)):
        raise InputError(
            f"optimiser must be from optax, such as optax.adam(0.02), not {optimiser!r}."
        )


def descend(optimiser: Optimiser, gradient: Array, before: PyTree, at: Array) -> PyTree:
    """The step against a gradient, and the optimiser's next state."""
    try:
        step, after = call_guarded("the optimiser", optimiser.update, gradient, before, at)
    except TypeError as error:
        if "required keyword" not in str(error):
            raise
        raise InputError(
            "This optimiser needs the objective's value or function, as a line search does, and "
            "this algorithm has only a gradient. Use one such as optax.adam(0.02)."
        ) from error
    return step, jax.tree.map(lambda new, was: new.astype(was.dtype), after, before)
