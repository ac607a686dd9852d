"""Draw a population's maps from its units."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from scipy.spatial import KDTree

_WINDOW_MM = 5.0
_PIXELS = 160
_NEIGHBOURS = 40  # dominance scatters widely from unit to unit
_ORIENTATION_NEIGHBOURS = 6


def draw_maps(dominance_axes: Axes, orientation_axes: Axes, population: xr.Dataset) -> None:
    """Ocular dominance and orientation at the middle of the sheet, averaged over the nearest few units."""
    half_mm = min(population.attrs["size_mm"], _WINDOW_MM) / 2
    axis_mm = np.linspace(-half_mm, half_mm, _PIXELS)
    tree = KDTree(np.column_stack([population.x_mm, population.y_mm]), balanced_tree=False)
    ranks = list(range(1, min(_NEIGHBOURS, population.sizes["unit"]) + 1))
    _, nearest = tree.query(np.stack(np.meshgrid(axis_mm, axis_mm), axis=-1), k=ranks)

    def nearby(name: str) -> np.ndarray:
        return population[name].broadcast_like(population.x_mm).values[nearest]

    dominance = nearby("ocular_dominance").mean(axis=-1)
    doubled = np.exp(
        2j * np.radians(nearby("preferred_orientation_deg")[..., :_ORIENTATION_NEIGHBOURS])
    ).mean(axis=-1)
    orientation = np.degrees(np.angle(doubled)) / 2 % 180
    limit = max(np.abs(dominance).max(), 0.01)
    for axes, values, colours, limits, title, label in (
        (
            dominance_axes,
            dominance,
            "PuOr_r",
            (-limit, limit),
            "Ocular dominance",
            "right eye < 0 < left eye",
        ),
        (orientation_axes, orientation, "twilight", (0, 180), "Orientation", "preferred orientation (deg)"),
    ):
        extent = (-half_mm, half_mm, -half_mm, half_mm)
        image = axes.imshow(values, colours, origin="lower", extent=extent, interpolation="nearest")
        image.set_clim(*limits)
        axes.set(title=title, xlabel="x (mm)", ylabel="y (mm)")
        axes.figure.colorbar(image, ax=axes, label=label, shrink=0.85)
