"""Statistics, plots and exports for any results Dataset. Plots take and return matplotlib axes."""

from jaxga._common.imports import attach_lazily

# Names load on first use, so that a statistic need not wait for matplotlib.
__getattr__, __dir__, __all__ = attach_lazily(__name__, __file__)
