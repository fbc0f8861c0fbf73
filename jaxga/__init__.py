"""Fast, reproducible evolutionary algorithms, in JAX.

To read the code, start with the paper's GA in `algorithms/sga.py`. Then `_engine/run.py` runs it.
"""

from jaxga._common.imports import attach_lazily

__version__ = "2.0.0"

# Names load on first use, so that `jaxga --help` need not wait for JAX. They are listed in
# __init__.pyi.
__getattr__, __dir__, __all__ = attach_lazily(__name__, __file__)
