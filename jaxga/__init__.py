"""Fast, reproducible evolutionary algorithms, in JAX.

To read the code, start with the paper's GA in `algorithms/sga.py`. Then `_engine/run.py` runs it.
"""

import lazy_loader

from jaxga import _garbage

__version__ = "1.2.0"

# Names load on first use, so that `jaxga --help` need not wait for JAX. They are listed in
# __init__.pyi.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    with _garbage.importing():
        return _load(name)
