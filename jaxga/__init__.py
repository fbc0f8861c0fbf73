"""Fast, reproducible evolutionary algorithms, in JAX.

To read the code, start with the paper's GA in `algorithms/sga.py`. Then `_engine/run.py` runs it.
"""

import gc

import lazy_loader

__version__ = "1.2.0"

# Names load on first use, so that `jaxga --help` need not wait for JAX. They are listed in
# __init__.pyi.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Importing JAX and xarray makes no garbage, and searching for some would add a tenth to it."""
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return _load(name)
    finally:
        if was_collecting:
            if not gc.get_freeze_count():  # Together, these two mark all objects as old.
                gc.freeze()
                gc.unfreeze()
            gc.enable()
