"""Choosing how a function runs when `vmap` batches it over trials."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxga._base.checks import InputError
from jaxga._bits import apart


@contextlib.contextmanager
def tracing(what: str, other_way: str = "") -> Iterator[None]:
    """Explain the failure if a user's function needs values that JAX is only tracing."""
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"JAX cannot trace {what} ({cause}). Write it with jax.numpy, "
            f"and with jnp.where in place of if{other_way}."
        ) from error


def trial_by_trial(function: Callable[..., Any]) -> Callable[..., Any]:
    """On a CPU, run a user's function on one trial at a time, however trials are batched.

    XLA orders float sums by the shape of the array, and merges products into sums by what it
    fuses them with. So the function is compiled apart, for one trial's shapes. An accelerator
    would lose its parallelism to this loop, and batches as usual.
    """

    def call(*args: Any) -> Any:
        # What the function closes over may be batched too, so it must become an argument.
        with tracing("your operator, schedule or measure"):
            traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

        def flat(arrays: list[Any], leaves: list[Any]) -> list[Any]:
            return jax.core.eval_jaxpr(traced.jaxpr, arrays, *leaves)

        results = jax.lax.platform_dependent(
            traced.consts, jax.tree.leaves(args), cpu=sequential_vmap(apart(flat)), default=flat
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def pooled(function: Callable[[Any, jax.Array], Any]) -> Callable[[Any, jax.Array], Any]:
    """Batch `function(data, rows)` by pooling the rows of trials that share their data.

    Each result must have one entry for each row, and be exact. Small populations then share
    their transposed words, which would otherwise be mostly padding.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: Any, data: Any, rows: jax.Array) -> tuple[Any, Any]:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(data, rows)
        else:
            flat = wrapped(data, rows.reshape(-1, rows.shape[-1]))
            results = jax.tree.map(lambda values: values.reshape(size, -1), flat)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
