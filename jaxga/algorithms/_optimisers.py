"""Taking a step with an optax optimiser."""

import functools
from dataclasses import dataclass
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxga._common.checks import InputError
from jaxga._tracing.guard import call_guarded
from jaxga.spaces import Space
from jaxga.typing import PyTree


class Optimiser(Protocol):
    """What optax's optimisers offer."""

    def init(self, params: PyTree, /) -> PyTree: ...
    def update(self, updates: PyTree, state: PyTree, params: PyTree, /) -> PyTree: ...


@dataclass(frozen=True)
class Raveled:
    """An optimiser of flat vectors. It shows the user's own a pytree like their genome.

    Its state holds each such pytree, such as Adam's moments, as one flat vector too.
    """

    inner: Optimiser
    space: Space

    def init(self, flat: Array, /) -> PyTree:
        """The first state."""
        return self._raveled(self.inner.init(self.space.unravel(flat)))

    def update(self, gradient: Array, state: PyTree, flat: Array, /) -> PyTree:
        """A flat step, and the next state."""
        unravel = self.space.unravel

        def unraveled(like: PyTree, own: Array) -> PyTree:
            return unravel(own) if self._is_like_a_genome(like) else own

        form = jax.eval_shape(self.inner.init, unravel(flat))
        state = jax.tree.map(unraveled, form, state, is_leaf=self._is_like_a_genome)
        step, state = self.inner.update(unravel(gradient), state, unravel(flat))
        return self._ravel(step), self._raveled(state)

    @functools.cached_property
    def _loci(self) -> PyTree:
        """A genome that holds the number of each locus."""
        return self.space.unravel(np.arange(self.space.length))

    def _is_like_a_genome(self, tree: PyTree) -> bool:
        if len({jax.tree.structure(tree), jax.tree.structure(self._loci)}) > 1:
            return False
        pairs = zip(jax.tree.leaves(tree), jax.tree.leaves(self._loci), strict=True)
        return all(a.shape == b.shape and jnp.issubdtype(a.dtype, jnp.floating) for a, b in pairs)

    def _ravel(self, tree: PyTree) -> Array:
        flat = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(tree)])
        loci = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self._loci)])
        return flat if (np.diff(loci) > 0).all() else flat[loci.argsort().astype(np.int32)]

    def _raveled(self, state: PyTree) -> PyTree:
        is_like = self._is_like_a_genome
        return jax.tree.map(lambda x: self._ravel(x) if is_like(x) else x, state, is_leaf=is_like)


def check_optimiser(optimiser: object) -> None:
    """Refuse what is neither an optimiser nor None."""
    if optimiser is not None and not callable(getattr(optimiser, "init", None)):
        raise InputError(
            f"optimiser must be from optax, such as optax.adam(0.02), not {optimiser!r}."
        )
    if "lookahead" in getattr(getattr(optimiser, "init", None), "__qualname__", ""):
        raise InputError("optax.lookahead needs two sets of weights. Pass its inner optimiser.")


def descend(optimiser: Optimiser, gradient: Array, before: PyTree, at: Array) -> PyTree:
    """The step against a gradient, and the optimiser's next state."""
    own = (optimiser.inner if isinstance(optimiser, Raveled) else optimiser).update
    try:
        step, after = call_guarded(
            "the optimiser", optimiser.update, gradient, before, at, watch=own
        )
    except TypeError as error:
        if "required keyword" not in str(error):
            raise
        raise InputError(
            "This optimiser needs the objective's value or function, as a line search does, and "
            "this algorithm has only a gradient. Use one such as optax.adam(0.02)."
        ) from error
    return step, jax.tree.map(lambda new, was: new.astype(was.dtype), after, before)
