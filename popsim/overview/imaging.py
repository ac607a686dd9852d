"""From imaging frames to response maps, their Gaussian fits, and the response of their centre."""

import math

import numpy as np
import xarray as xr

from popsim.analysis.imaging import fit_gaussian
from popsim.analysis.preprocessing import as_responses, response_units
from popsim.errors import InputError
from popsim.overview.findings import Findings
from popsim.recordings.bins import Window, mean_response
from popsim.recordings.conditions import trial_mean
from popsim.recordings.frames import binned_pixels, upright_map

_MOST_PIXELS = 96  # a side
_MOST_FITTED = 64  # conditions
_FITS = {
    "amplitude": "amplitude",
    "sigma_major_mm": "sigma along the major axis",
    "sigma_minor_mm": "sigma along the minor axis",
}


def add_maps(frames: xr.DataArray, window_ms: Window | None, found: Findings) -> xr.DataArray:
    """Returns the mean of the pixels that give over half of the largest response, as one site."""
    if (factor := math.ceil(max(frames.sizes["y"], frames.sizes["x"]) / _MOST_PIXELS)) > 1:
        found.notes.append(f"pixels are binned {factor} x {factor}")
    responses = as_responses(binned_pixels(frames, factor), found.notes)
    found.units = response_units(responses)
    maps, error = trial_mean(
        mean_response(responses, window_ms, []) if "time" in responses.dims else responses
    )
    maps = maps.transpose("condition", "y", "x")
    if maps.isnull().all():
        raise InputError("every pixel is NaN")
    found.add("map", maps, "response")
    with found.attempt("Gaussian fits"):
        if maps.sizes["condition"] > _MOST_FITTED:
            raise InputError(
                f"there are more than {_MOST_FITTED} conditions; use analysis.imaging.fit_gaussian"
            )
        fits = fit_gaussian(maps.drop_attrs(deep=False), standard_error=error)
        for name, text in _FITS.items():
            found.add(name, fits[name], text, None if name == "amplitude" else "mm")
    strongest = max((upright_map(each, 1) for each in maps), key=np.max)
    centre = xr.Variable(("y", "x"), strongest >= strongest.max() / 2)
    found.notes.append(
        f"curves are the mean of the {int(centre.sum())} pixels above half of the largest response, a "
        "choice that flatters that response where it is noisy"
    )
    return responses.where(centre).mean(["y", "x"]).expand_dims("site")
