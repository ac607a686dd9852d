"""Read depth from a population that looks at a real stereo pair. Needs scikit-image, for the pictures."""

from pathlib import Path

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter
from skimage.data import stereo_motorcycle

import popsim
from popsim.plots import new_figure, save_figure

OUTPUTS = Path("outputs")
SHRINK, PIXEL_DEG = 4, 0.04
DISPARITIES_PX = np.arange(1, 17)  # leftwards from the left picture to the right one
N_CELLS, POOLING_PX = 40_000, 2.5
FIELDS = {"rf_sigma_deg": popsim.LogNormal(median=0.08, sigma=0.25, low=0.05), "cycles_per_sigma": 0.35}
FIELDS |= {"surround_ratio": 1.5, "complexity": 1, "ocular_dominance": 0, "position_disparity_y_deg": 0}


def shrunk(picture: np.ndarray) -> np.ndarray:
    """The mean of what is known in each block."""
    known = xr.DataArray(np.where(np.isfinite(picture), picture, np.nan))
    return known.coarsen(dim_0=SHRINK, dim_1=SHRINK, boundary="trim").mean().values


def disparity_detectors(shape: tuple[int, ...], n_cells: int) -> xr.Dataset:
    """Complex cells over the picture, each repeated at every disparity, in phase and out of phase."""
    height_deg = shape[0] * PIXEL_DEG
    cells = popsim.make_population("macaque", n_units=n_cells, size_mm=25, parameters=FIELDS, seed=1)
    cells = cells.isel(unit=(abs(cells.y_mm) < cells.magnification_y_mm_per_deg * height_deg / 2).values)
    cell, disparity_px, phase_deg = np.meshgrid(
        range(cells.sizes["unit"]), DISPARITIES_PX, [0, 180], indexing="ij"
    )
    sheet = cells.isel(unit=cell.ravel()).assign_coords(unit=np.arange(cell.size))
    disparity_deg = xr.DataArray(-PIXEL_DEG * disparity_px.ravel(), dims="unit")
    return sheet.assign(
        position_disparity_x_deg=disparity_deg,
        rf_offset_x_deg=sheet.rf_offset_x_deg + disparity_deg / 2,  # so that the left field stays in place
        phase_disparity_deg=("unit", phase_deg.ravel()),
    )


def read_disparity(population: xr.Dataset, pair: popsim.Movie, shape: tuple[int, ...]) -> np.ndarray:
    """At each pixel, the disparity at which nearby in-phase cells most exceed their out-of-phase twins."""
    record = popsim.Record(start_ms=50, end_ms=150, step_ms=100)
    rate = popsim.simulate(population, pair, record).rate.values.reshape(-1, len(DISPARITIES_PX), 2)
    cells = population.isel(unit=slice(None, None, 2 * len(DISPARITIES_PX)))
    x_deg = (
        cells.x_mm / cells.magnification_x_mm_per_deg
        + cells.rf_offset_x_deg
        - cells.position_disparity_x_deg / 2
    )
    y_deg = cells.y_mm / cells.magnification_y_mm_per_deg + cells.rf_offset_y_deg
    edges = [(np.arange(size + 1) - size / 2) * PIXEL_DEG for size in shape]
    votes = [
        np.histogram2d(-y_deg, x_deg, edges, weights=each)[0] for each in (rate[..., 0] - rate[..., 1]).T
    ]
    return DISPARITIES_PX[gaussian_filter(votes, (0, POOLING_PX, POOLING_PX)).argmax(axis=0)]


def main(out: Path = OUTPUTS, quick: bool = False) -> None:
    left, right, truth = map(shrunk, stereo_motorcycle())
    truth = truth / SHRINK
    pair = popsim.Movie(left=left, right=right, pixel_deg=PIXEL_DEG, duration_ms=150)
    population = disparity_detectors(truth.shape, 1000 if quick else N_CELLS)
    maps = {"Measured by the data set": truth}
    for name, disable in [("With", ""), ("Without", "monocular")]:
        found = read_disparity(population.assign_attrs(disable=disable), pair, truth.shape)
        share = np.mean(np.abs(found - truth)[np.isfinite(truth)] <= 1)
        maps[f"{name} monocular gain control: {share:.0%} right"] = found
        print(f"{name} monocular gain control, {share:.1%} of pixels are within one pixel of the truth")
    print(
        f"{population.sizes['unit']:,} units; the truth is known at {np.isfinite(truth).mean():.1%} of pixels"
    )

    figure = new_figure(10.5, 7)
    picture, *others = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    extent = np.outer(truth.shape[::-1], [-0.5, 0.5]).ravel() * PIXEL_DEG
    picture.imshow(left / 255, extent=extent)
    picture.set(title="Left eye's picture")
    for axis, (title, values) in zip(others, maps.items(), strict=True):
        image = axis.imshow(
            values, extent=extent, vmin=DISPARITIES_PX[0], vmax=DISPARITIES_PX[-1], cmap="viridis"
        )
        axis.set(title=title)
    figure.supxlabel("x (deg)")
    figure.supylabel("y (deg)")
    figure.colorbar(image, ax=[picture, *others], label="crossed disparity (pixels)", shrink=0.6)
    print(f"Wrote {save_figure(figure, out / 'stereo_motorcycle.png')}")


if __name__ == "__main__":
    main()
