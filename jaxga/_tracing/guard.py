"""The guard around code that is not declared trusted, whoever wrote it.

Such code is traced by itself, so that its mistakes get clear errors, and so do its hazards.
It is given a JAX key, and is run so that its floats do not depend on the batch.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from jaxga._common.checks import InputError
from jaxga._kernels import random
from jaxga._tracing import hazards
from jaxga._tracing.batching import batch_invariant_call
from jaxga._tracing.compiling import trace
from jaxga._tracing.node import Node, is_trusted, untrusted
from jaxga._tracing.programs import Closure
from jaxga.typing import PyTree

Result = TypeVar("Result")

_STATIC = "If a field must be a Python number, declare it with jaxga.static(default=...)."


def trace_guarded(
    what: str,
    function: Callable[..., object],
    *args: PyTree,
    watch: object = None,
    other_way: str = "",
) -> Closure:
    """Trace a function as it is now, and refuse what tracing would silently change.

    Args:
        what: how messages call the function.
        watch: if `function` is only a wrapper, the nodes and functions that it calls.
        other_way: the end of the advice in an error.
    """
    # By default a TPU multiplies matrices in bfloat16, and an A100 in TF32.
    precision = jax.config.values["jax_default_matmul_precision"] or "highest"
    suspects = list(untrusted(function if watch is None else watch))
    watcher = hazards.Watch(what, suspects) if suspects else None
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
            f"and with jnp.where in place of if{other_way}. {_STATIC}"
        ) from error
    except OverflowError as error:
        raise InputError(
            f"JAX cannot trace {what}, which uses an integer beyond 32 bits. "
            f"Set jax_enable_x64{other_way}."
        ) from error
    except (TypeError, IndexError) as error:
        if not re.search("Shapes must be|[Ss]lice .*static", str(error)):
            raise
        raise InputError(
            f"JAX cannot trace {what}, where a traced number decides the size of an array or "
            f"a slice. {_STATIC}"
        ) from error


def call_guarded(
    what: str, function: Callable[..., Result], *args: PyTree, watch: object = None
) -> Result:
    """Trace a function, and call it. See `trace_guarded` and `batch_invariant_call`."""
    return batch_invariant_call(trace_guarded(what, function, *args, watch=watch), *args)


def call_method(node: Node, name: str, key: random.Key, *args: PyTree) -> PyTree:
    """Call a method that takes a key: directly if it is trusted, and otherwise under guard."""
    method = getattr(node, name)
    if is_trusted(node, name):
        return method(key, *args)
    return call_guarded(method.__qualname__, method, random.jax_key(key), *args)
