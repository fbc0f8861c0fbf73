"""The one place where a user's function is traced."""

import contextlib
from collections.abc import Callable, Iterator, Sequence

import jax
from jax.custom_batching import custom_vmap

from jaxga._checks import InputError
from jaxga._kernels import random
from jaxga._tracing import hazards
from jaxga._tracing.batching import in_any_batch
from jaxga._tracing.compiling import trace
from jaxga._tracing.node import PyTree, is_ours, users_code
from jaxga._tracing.programs import Closure


def trace_users(
    what: str,
    function: Callable[..., object],
    *args: PyTree,
    other_way: str = "",
    watch: Sequence[object] | None = None,
) -> Closure:
    """Trace a user's function as it is now, and warn of what tracing would silently change.

    If `function` is our own wrapper, `watch` holds the user's code inside it, which may be none.
    """
    # By default a TPU multiplies matrices in bfloat16, and an A100 in TF32.
    precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
    code = (
        [function] if watch is None else [part for own in watch for part in (own, *users_code(own))]
    )
    watcher = hazards.Watch(what, *code) if code else None
    with _explaining(what, other_way), jax.default_matmul_precision(precision):
        found = trace(function, *args)
        if watcher:
            watcher.check(found, lambda: trace(function, *args))
    return found


@contextlib.contextmanager
def _explaining(what: str, other_way: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"JAX cannot trace {what} ({cause}). Write it with jax.numpy, "
            f"and with jnp.where in place of if{other_way}."
        ) from error
    except OverflowError as error:
        raise InputError(
            f"JAX cannot trace {what}, which uses an integer beyond 32 bits. "
            f"Set jax_enable_x64{other_way}."
        ) from error
    except TypeError as error:
        if "Shapes must be" not in str(error):
            raise
        raise InputError(
            f"JAX cannot trace {what}, where a traced number decides the size of an array. "
            "If that number is a field, declare it with jaxga.static(default=...)."
        ) from error


def call_users(
    what: str,
    function: Callable[..., object],
    *args: PyTree,
    watch: Sequence[object] | None = None,
    stepwise: bool = False,
) -> PyTree:
    """Trace a user's function, and call it. See `trace_users` and `in_any_batch`."""
    return in_any_batch(trace_users(what, function, *args, watch=watch), *args, stepwise=stepwise)


def call_method(method: Callable[..., object], key: random.Key, *args: PyTree) -> PyTree:
    """Call a method of an algorithm, operator or problem, which a user may have overridden.

    Ours keep their bits in any batch by themselves, and take any kind of key.
    """
    if is_ours(method):
        return method(key, *args)
    return call_users(method.__qualname__, method, random.typed(random.raw(key)), *args)


def pooled(function: Callable[[PyTree, jax.Array], PyTree]) -> Callable[..., PyTree]:
    """Batch `function(data, rows)` by pooling the rows of trials that share their data.

    Each result must have one entry for each row, and be exact. Small populations then share
    their transposed words, which would otherwise be mostly padding.
    """
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(size: int, batched: PyTree, data: PyTree, rows: jax.Array) -> PyTree:
        if any(jax.tree.leaves(batched[0])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            results = jax.vmap(function, axes)(data, rows)
        else:
            flat = wrapped(data, rows.reshape(-1, rows.shape[-1]))
            results = jax.tree.map(lambda values: values.reshape(size, -1), flat)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped
