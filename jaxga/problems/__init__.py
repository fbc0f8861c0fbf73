"""Problems: your own, the paper's, the standard benchmarks, and those in files."""

from jaxga._loading import lazily

__getattr__, __dir__, __all__ = lazily(__name__, __file__)
