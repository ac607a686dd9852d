"""The time courses of fitted models."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from popsim._core.arguments import checked
from popsim.errors import InputError
from popsim.fitting.catalogue import DYNAMIC
from popsim.fitting.courses import Courses
from popsim.fitting.dynamic_model import DynamicModel
from popsim.fitting.dynamic_setup import dynamic_model
from popsim.fitting.kernels import R_MAX
from popsim.fitting.own_function import OwnFunction
from popsim.fitting.problem import dominant_first
from popsim.recordings.bins import bin_edges


def predict_courses(
    fits: xr.Dataset, eyes: Sequence[xr.DataArray], function: OwnFunction | None, time: Any, x: Any
) -> xr.DataArray:
    """On the contrasts' dimensions, then those of the fits, `time`, and for a movie `x`."""
    is_movie = DYNAMIC.get(fits.attrs["model"]) == "movie"
    if x is not None and not is_movie:
        raise InputError(f"x: applies to a model of a movie, not to {fits.attrs['model']}")
    axes = {"time": _axis("time", time, "ms")} | ({"x": _axis("x", x, "mm")} if is_movie else {})
    starts_ms = axes["time"]
    if "step_ms" in fits.attrs:
        stops_ms = starts_ms + fits.attrs["step_ms"]
    else:
        stops_ms = bin_edges(xr.DataArray(starts_ms, {"time": starts_ms}))[1:]
    courses = Courses(np.stack([starts_ms, stops_ms]), axes.get("x"))
    model = function or dynamic_model(courses, two_eyes=len(eyes) == 2)

    is_right = fits["dominant_eye"] == "right" if model.design == "binocular" else xr.DataArray(False)
    arrays = xr.broadcast(eyes[0], eyes[-1] * (len(eyes) - 1), is_right, *(fits[key] for key in model.bounds))
    along = [dim for dim in arrays[0].dims if dim not in fits.dims]
    if taken := set(axes) & set(along):
        raise InputError(f"contrasts: cannot vary along {taken.pop()}")
    arrays = tuple(array.transpose(*along, ...) for array in arrays)
    table = np.stack([array.values.ravel() for array in arrays], axis=1).astype(float)
    contrasts = dominant_first(table[:, :2, None], table[:, 2] > 0).repeat(courses.n_samples, axis=2)
    if isinstance(model, DynamicModel):
        response = _simulated(model, checked("contrasts", contrasts, 0, 1), table[:, 3:])
    else:
        model.centres_ms = courses.centres_ms
        response = model.predict(model.inputs(contrasts), table[:, 3:])
    labels = arrays[-1].drop_vars(list(axes), errors="ignore")
    result = xr.DataArray(
        response.reshape(*labels.shape, *map(len, axes.values())),
        {**labels.coords.variables, **axes},
        (*labels.dims, *axes),
        "response",
    )
    return result.squeeze([name for name in axes if not np.ndim(time if name == "time" else x)])


def _simulated(model: DynamicModel, contrasts: np.ndarray, values: np.ndarray) -> np.ndarray:
    # A flat unit has no shape, and needs none.
    values = np.where(np.isnan(values) & (values[:, [R_MAX]] == 0), 1.0, values)
    response = np.full(contrasts[:, 0].shape, np.nan)
    if (fitted := np.isfinite(values).all(axis=1)).any():
        response[fitted] = model.predict(contrasts[fitted], values[fitted])
    return response


def _axis(name: str, values: Any, units: str) -> np.ndarray:
    if values is None or np.ndim(values) > 1 or not np.size(values):
        raise InputError(f"{name}: this model needs one or a list, in {units}")
    return np.atleast_1d(np.asarray(checked(name, values), float))
