"""Figures. Each function returns a Matplotlib figure."""

from popsim.plots.style import LAYER_COLOURS, PALETTE, new_figure, save_figure

__all__ = ["LAYER_COLOURS", "PALETTE", "new_figure", "save_figure"]
