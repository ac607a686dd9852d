"""Voltage-sensitive dye imaging."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from popsim._core.limits import MAX_BLUR_WORK, MAX_PIXELS
from popsim._core.schema import FieldError
from popsim.engine.readout import WeightedSums
from popsim.instruments.instrument import Coords, Instrument, Setup
from popsim.instruments.record import Record
from popsim.population.dataset import Units
from popsim.stimuli.envelopes import Envelope

_BLUR_WORK_PER_CALL = 20_000_000  # about a twentieth of a second between looks at Ctrl-C
_EMPTY_PIXELS = (
    "vsdi: some pixels have no unit in reach, and read 0; raise n_units, pixel_mm, blur_mm or depth_decay_mm"
)


def set_up_camera(record: Record, units: Units, centre: Envelope) -> Setup | None:
    if "vsdi" not in record.noise_free:
        return None
    axes = pixel_axes(record, units, centre)
    shape = len(axes[1][1]), len(axes[0][1])
    check_camera(record, shape)
    return Setup({"vsdi": math.prod(shape)}, 0, lambda: [camera(record, units, axes)])


def pixel_axes(record: Record, units: Units, centre: Envelope) -> list[tuple[float, NDArray]]:
    """For x and y: where the stimulus centre lies on the sheet, and the pixels' distances from it."""
    sheet, axes = units.sheet, []
    for centre_mm in (
        centre.x_deg * sheet.magnification_x_mm_per_deg,
        centre.y_deg * sheet.magnification_y_mm_per_deg,
    ):
        first = math.ceil((-sheet.size_mm / 2 - centre_mm) / record.pixel_mm - 1e-9)
        last = math.floor((sheet.size_mm / 2 - centre_mm) / record.pixel_mm + 1e-9)
        axes.append((centre_mm, (np.arange(first, max(first, last) + 1) * record.pixel_mm).round(9)))
    return axes


def _blur_radius(record: Record, shape: tuple[int, int]) -> int:
    return min(math.ceil(4 * record.blur_mm / record.pixel_mm), max(shape))


def check_camera(record: Record, shape: tuple[int, int]) -> None:
    """Refuse frames of this shape if they are too large, or would take too long to blur."""
    if max(shape) > MAX_PIXELS:
        raise FieldError(
            "record.pixel_mm", f"makes frames of {max(shape):,} pixels a side; the limit is {MAX_PIXELS:,}"
        )
    if (n_pixels := math.prod(shape)) * (radius := _blur_radius(record, shape)) > MAX_BLUR_WORK:
        raise FieldError(
            "record.blur_mm",
            f"reaches over {radius:,} of a frame's {n_pixels:,} pixels; the limit for their product is "
            f"{MAX_BLUR_WORK:,}, so lower it or raise pixel_mm",
        )


def camera(record: Record, units: Units, axes: list[tuple[float, NDArray]]) -> Instrument:
    """Each pixel is the mean potential of the units under it, weighted by depth and blurred."""
    (_, x_mm), (_, y_mm) = axes
    column, row = (
        np.clip(np.rint((units[name] - (centre_mm + axis[0])) / record.pixel_mm), 0, len(axis) - 1).astype(
            int
        )
        for name, (centre_mm, axis) in zip(("x_mm", "y_mm"), axes, strict=True)
    )
    pixel, shape = row * len(x_mm) + column, (len(y_mm), len(x_mm))
    weight = np.exp((units["depth_mm"].min() - units["depth_mm"]) / record.depth_decay_mm)

    def blurred(pixels: NDArray) -> NDArray:
        sigma, radius = record.blur_mm / record.pixel_mm, _blur_radius(record, shape)
        frames = pixels.reshape(-1, *shape)
        out, per_call = np.empty_like(frames), max(_BLUR_WORK_PER_CALL // (frames[0].size * (radius + 1)), 1)
        for first in range(0, len(frames), per_call):
            part = slice(first, first + per_call)
            gaussian_filter(
                frames[part], sigma, output=out[part], mode="constant", radius=radius, axes=(1, 2)
            )
        return out

    # The resting fluorescence, as in dF/F.
    resting = blurred(np.bincount(pixel, weight, math.prod(shape)))
    scale = np.divide(1, resting, out=np.zeros_like(resting), where=resting > 1e-30).astype(np.float32)
    coords: Coords = {
        "x": ("x", x_mm, {"units": "mm", "long_name": "major axis, from the stimulus centre"}),
        "y": ("y", y_mm, {"units": "mm", "long_name": "minor axis, from the stimulus centre"}),
    }
    return Instrument(
        "vsdi",
        {"units": "1", "long_name": "dye signal: pooled membrane potential"},
        ("time", "y", "x"),
        coords,
        WeightedSums("potential", math.prod(shape), pixel, np.arange(len(units)), weight),
        lambda sums: blurred(sums) * scale,
        warning="" if scale.all() else _EMPTY_PIXELS,
    )
