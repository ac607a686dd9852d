"""Laminar profiles and the current source density."""

import numpy as np
import xarray as xr

from popsim.analysis.csd import current_source_density, first_sink
from popsim.errors import InputError
from popsim.overview.findings import Findings, interval
from popsim.overview.responses import Evoked
from popsim.recordings.channels import by_depth, channel_label


def add_laminar(responses: Evoked, found: Findings, condition: int) -> None:
    profile = by_depth(responses.mean.isel(condition=condition))
    if profile.sizes["depth"] < 3:
        raise InputError("needs three or more depths")
    error = None if responses.error is None else by_depth(responses.error.isel(condition=condition))
    found.add("depth_profile", _own_depths(interval(profile, error, responses.n_trials), found), "response")
    if responses.course is not None:
        course = by_depth(responses.course.isel(condition=condition)).mean(responses.dim)
        found.add("depth_course", _own_depths(course, found), "response")


def add_csd(responses: Evoked, found: Findings, condition: int) -> None:
    if responses.course is None:
        raise InputError("the potential has no time bins")
    csd = current_source_density(responses.course.isel(condition=condition).assign_attrs(units="uV"))
    about = csd.attrs["long_name"], csd.attrs["units"]
    found.add("csd", _own_depths(by_depth(csd).mean("site"), found), *about)
    sinks = first_sink(csd)
    probe = channel_label(csd, "probe")
    first = [0 if probe is None else list(probe).index(each) for each in sinks["probe"].values]
    for name, text in ("onset_ms", "onset of the first sink"), ("depth_mm", "depth of the first sink"):
        # Each probe's value stands at its first contact.
        values = np.full(csd.sizes["site"], np.nan)
        values[first] = sinks[name].values
        labels = {key: csd[key].variable for key in ("site", "site_probe") if key in csd.coords}
        found.add_measure(
            f"sink_{name}",
            xr.DataArray(values, labels, "site", attrs=sinks[name].attrs),
            text,
            sinks[name].attrs["units"],
        )


def _own_depths(values: xr.DataArray, found: Findings) -> xr.DataArray:
    return values.rename(depth=f"{found.signal}_depth")
