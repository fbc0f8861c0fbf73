"""Statistics, plots and exports for any results Dataset. Plots take and return matplotlib axes."""

import lazy_loader

# Names load on first use, so that a statistic need not wait for matplotlib.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
