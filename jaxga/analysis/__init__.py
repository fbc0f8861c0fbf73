"""Statistics, plots and exports for any results Dataset. Plots take and return matplotlib axes."""

from jaxga.analysis._animation import animate
from jaxga.analysis._export import to_csv
from jaxga.analysis._fractal import fractal_address, fractal_image, plot_fractal
from jaxga.analysis._plots import plot_curves, plot_frequencies, plot_loci, plot_performance
from jaxga.analysis._statistics import (
    Comparison,
    best_trial,
    compare,
    curve,
    fixation_generation,
    summary,
)
from jaxga.analysis._sweep_plots import plot_heat_map, plot_panels, plot_sweep

__all__ = [
    "Comparison",
    "animate",
    "best_trial",
    "compare",
    "curve",
    "fixation_generation",
    "fractal_address",
    "fractal_image",
    "plot_curves",
    "plot_fractal",
    "plot_frequencies",
    "plot_heat_map",
    "plot_loci",
    "plot_panels",
    "plot_performance",
    "plot_sweep",
    "summary",
    "to_csv",
]
best_genome = None
