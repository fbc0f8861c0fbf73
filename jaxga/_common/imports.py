"""Keeping the start of a script short."""

import contextlib
import gc
import sys
from collections.abc import Callable, Iterator

import lazy_loader


@contextlib.contextmanager
def gc_paused() -> Iterator[None]:
    """Imports and tracing make objects that last. Searching them for garbage would add a tenth."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()


def attach_lazily(
    package: str, file: str
) -> tuple[Callable[[str], object], Callable[[], list[str]], list[str]]:
    """`__getattr__`, `__dir__` and `__all__` for a package. Its .pyi lists the names to load."""
    load, listed, names = lazy_loader.attach_stub(package, file)

    def loaded(name: str) -> object:
        with gc_paused():
            found = load(name)
        # Older loaders come here for every use of a name, and then no garbage would stay young.
        setattr(sys.modules[package], name, found)
        return found

    return loaded, listed, names
