"""Figures. Each function returns a Matplotlib figure."""

from popsim.plots.comparison import plot_comparison
from popsim.plots.fits import plot_fits
from popsim.plots.report import save_report
from popsim.plots.style import LAYER_COLOURS, PALETTE, new_figure, save_figure
from popsim.plots.summary import plot_summary
from popsim.plots.tuning import plot_tuning

__all__ = [
    "LAYER_COLOURS",
    "PALETTE",
    "new_figure",
    "plot_comparison",
    "plot_fits",
    "plot_summary",
    "plot_tuning",
    "save_figure",
    "save_report",
]
