"""An imaging response as an animated GIF."""

import math
from os import PathLike
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.image import AxesImage
from PIL import Image

from popsim._core.arguments import checked_number
from popsim.analysis.preprocessing import as_responses, response_units
from popsim.errors import InputError
from popsim.io.atomic import atomic_path, check_writable
from popsim.plots.choosing import Conditions, as_text, axes_or_new, chosen_conditions, open_signal
from popsim.plots.style import with_units
from popsim.recordings.conditions import trial_mean
from popsim.recordings.frames import binned_pixels
from popsim.recordings.options import Reading
from popsim.recordings.read import Source

_MOST_PIXELS = 256  # a side
_MOST_FRAMES = 200
_DRAWS_TO_SETTLE = 3  # an automatic layout moves the axes at first


def save_movie(
    source: Source,
    path: str | PathLike[str],
    ax: Axes | None = None,
    *,
    condition: Conditions = None,
    frames_per_s: float = 10.0,
    **reading: Unpack[Reading],
) -> Path:
    """Write the mean response in one condition as a GIF. Raw fluorescence is turned into dF/F first.

    Parameters
    ----------
    source
        Anything with imaging frames that `read_recording` opens, which takes `reading`.
    path
        Ends in .gif.
    ax
        The axis to draw on, whose whole figure is then filmed. By default that of a new figure.
    condition
        Conditions to average, by their numbers or by labels such as `{"contrast": 0.9}`. By default the one
        with the largest response.
    frames_per_s
        How fast it plays. Beyond 200 frames, neighbouring ones are averaged.
    """
    if (target := check_writable(path)).suffix.lower() != ".gif":
        raise InputError(f"path: must end in .gif, not '{target.name}'")
    frame_ms = 1000 / checked_number("frames_per_s", frames_per_s, 0.1, 50)
    _, frames = open_signal(source, reading, ("vsdi_trials", "vsdi"), None, None, "time", "y", "x")
    rows = chosen_conditions(frames, condition)
    frames = binned_pixels(frames, math.ceil(max(frames.sizes["y"], frames.sizes["x"]) / _MOST_PIXELS))
    movies = trial_mean(as_responses(frames, []))[0]
    if condition is None:
        rows = np.array([abs(movies.mean("time")).mean(["y", "x"]).fillna(0).values.argmax()])
    movie = movies.isel(condition=rows).mean("condition", keep_attrs=True).transpose("time", "y", "x")
    if (merged := math.ceil(movie.sizes["time"] / _MOST_FRAMES)) > 1:
        movie = movie.coarsen(time=merged, boundary="trim", coord_func="min").mean()
    ax = axes_or_new(ax, 4.6, 3.8)
    image = draw_frame(ax, movie[0], movie)
    figure: Any = ax.figure.figure
    own_canvas, pictures = figure.canvas, []
    try:
        canvas = FigureCanvasAgg(figure)
        ax.set_title("0 ms")
        for _ in range(_DRAWS_TO_SETTLE):
            canvas.draw()
        for time_ms, frame in zip(movie["time"].values, movie.values, strict=True):
            image.set_data(frame)
            ax.set_title(f"{time_ms:g} ms")
            canvas.draw()
            pictures.append(Image.fromarray(np.array(canvas.buffer_rgba())).convert("RGB"))
    finally:
        figure.set_canvas(own_canvas)
    # With one palette for all frames, a colour keeps its meaning.
    palette = pictures[0].quantize(method=Image.Quantize.MAXCOVERAGE)
    pictures = [each.quantize(palette=palette, dither=Image.Dither.NONE) for each in pictures]
    with atomic_path(target) as partial:
        pictures[0].save(partial, "GIF", save_all=True, append_images=pictures[1:], duration=frame_ms, loop=0)
    return target


def draw_frame(ax: Axes, frame: xr.DataArray, like: xr.DataArray) -> AxesImage:
    """One (y, x) image, with the colour scale that suits all of `like`."""
    edges, units = [], "mm" if set(frame.dims) <= set(frame.coords) else "pixels"
    for centres in (frame[dim].values for dim in frame.dims[::-1]):
        half = (centres[-1] - centres[0]) / max(centres.size - 1, 1) / 2 or 0.5
        edges += [centres[0] - half, centres[-1] + half]
    low, high = np.nanquantile(like.values, [0.001, 0.999]) if like.notnull().any() else (0, 1)
    colours: dict[str, Any] = {"cmap": "magma", "vmin": 0, "vmax": high or 1}
    if -low > 0.5 * high:
        colours = {"cmap": "PuOr_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    image = ax.imshow(frame.values, origin="lower", extent=tuple(edges), interpolation="nearest", **colours)
    label = as_text(with_units("response", response_units(like)))
    ax.figure.colorbar(image, ax=ax, label=label)
    ax.set(xlabel=f"x ({units})", ylabel=f"y ({units})")
    return image
