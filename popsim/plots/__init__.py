"""Figures. Those that take an axis, `ax`, return it, and the others return a Matplotlib figure."""

from popsim.plots.calibration import plot_calibration, plot_prediction
from popsim.plots.comparison import plot_comparison
from popsim.plots.fits import plot_fits
from popsim.plots.laminar import plot_csd, plot_laminar
from popsim.plots.movie import save_movie
from popsim.plots.report import save_report
from popsim.plots.responses import plot_psth, plot_raster, plot_tuning_curve
from popsim.plots.style import LAYER_COLOURS, PALETTE, new_figure, save_figure
from popsim.plots.summary import plot_summary
from popsim.plots.tuning import plot_tuning

__all__ = [
    "LAYER_COLOURS",
    "PALETTE",
    "new_figure",
    "plot_calibration",
    "plot_comparison",
    "plot_csd",
    "plot_fits",
    "plot_laminar",
    "plot_prediction",
    "plot_psth",
    "plot_raster",
    "plot_summary",
    "plot_tuning",
    "plot_tuning_curve",
    "save_figure",
    "save_movie",
    "save_report",
]
