"""Problems: your own, the paper's, the standard benchmarks, and those in files."""

from jaxga._common.imports import attach_lazily

__getattr__, __dir__, __all__ = attach_lazily(__name__, __file__)
