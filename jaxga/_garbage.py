"""Pausing Python's search for garbage."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Imports and tracing make many objects that last. Searching those would add a tenth."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """`paused`, after which all objects count as old, so that they are seldom searched."""
    is_ours = gc.isenabled() and not gc.get_freeze_count()
    with paused():
        yield
        if is_ours:
            gc.freeze()
            gc.unfreeze()
