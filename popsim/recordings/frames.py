"""Imaging frames, read a few trials at a time."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from popsim._core.limits import check_memory
from popsim.recordings.bins import blocks


def binned_pixels(frames: xr.DataArray, factor: int) -> xr.DataArray:
    """In memory, with squares of `factor` pixels a side averaged. Rows and columns that are left over go."""
    if factor == 1:
        return frames.compute()
    check_memory("source", "its frames", 8 * frames.size / factor**2, "read fewer trials, or wider time bins")
    squares = {axis: min(factor, frames.sizes[axis]) for axis in ("y", "x")}
    sizes = {dim: size // squares.get(str(dim), 1) for dim, size in frames.sizes.items()}
    values = np.empty(list(sizes.values()), np.result_type(frames.dtype, np.float32))
    for block in blocks(frames, ("condition", "trial")):
        own = frames.variable.isel(block).compute().coarsen(squares, "mean", boundary="trim")
        values[tuple(block.get(dim, slice(None)) for dim in sizes)] = own.values
    coords = {
        name: label for name, label in frames.coords.variables.items() if not set(label.dims) & set(squares)
    }
    for axis in squares.keys() & frames.coords.keys():
        coords[axis] = (
            frames[axis].variable.to_base_variable().coarsen({axis: squares[axis]}, "mean", boundary="trim")
        )
    return xr.DataArray(values, coords, frames.dims, frames.name, frames.attrs)


def upright_map(responses: xr.DataArray, blur_pixels: float) -> NDArray:
    """(y, x): the mean over all else, blurred, with the sign that makes its largest response positive.

    Under some dyes, and in intrinsic signals, a response darkens the cortex.
    """
    image = responses.mean([dim for dim in responses.dims if dim not in ("y", "x")])
    smooth = gaussian_filter(image.transpose("y", "x").fillna(0).values, blur_pixels)
    return smooth * np.sign(smooth.flat[np.abs(smooth).argmax()])
