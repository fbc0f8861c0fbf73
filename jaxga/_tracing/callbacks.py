"""Calling Python from a compiled program, so that an exception arrives as it was raised."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import jax
import numpy as np

from jaxga._kernels.platforms import chosen_devices
from jaxga.typing import PyTree

_raised: dict[str, BaseException] = {}
_lock = threading.RLock()  # Batches run in threads, which a user's code may not expect.


class _CallbackError(Exception):
    """Ends the program. XLA keeps only its text, which is the cause's key in `_raised`."""


@dataclass(frozen=True)
class _Callback:
    """Equal functions give equal programs, so a second run does not compile."""

    function: Callable[..., PyTree]
    settings: tuple[object, ...]

    def __call__(self, *arrays: PyTree) -> PyTree:
        try:
            with _lock:
                return self.function(*self.settings, *map(np.asarray, arrays))
        except BaseException as error:
            _raised[text := f"<{type(error).__name__} {id(error):x}>"] = error
            raise _CallbackError(text) from error


def call_back(
    function: Callable[..., PyTree], settings: tuple[object, ...], like: PyTree, *arrays: PyTree
) -> PyTree:
    """`function(*settings, *arrays)` in NumPy, for one trial at a time. Its result is `like`."""
    chosen_devices("cpu")  # JAX hands the arrays over there, so say what to set if it has none.
    # JAX logs each exception that leaves a callback, and the user would see theirs twice.
    logging.getLogger(jax.pure_callback.__module__).addFilter(_should_log)
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)
    return jax.pure_callback(
        _Callback(function, settings), shapes, *arrays, vmap_method="sequential"
    )


def _should_log(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _CallbackError))


@contextlib.contextmanager
def reraise_callback_errors() -> Iterator[None]:
    """Around a program's launch and the wait for it: raise what a `call_back` in it raised."""
    try:
        yield
    except Exception as error:
        found = [text for text in list(_raised) if text in str(error)]
        if not found:
            raise
        raise _raised.pop(found[0]) from None
