"""Ocular dominance. Three papers call three different things "ODI", so each has its authors' name here.

Each takes responses with `contrast_left` and `contrast_right` on `condition`, or as a grid. An index is
NaN where its denominator is not above 0, or where no response stands above the noise. `standard_error` is
that of each response; without it, the noise is judged from the responses below 0.
"""

from typing import Literal

import numpy as np
import xarray as xr

from popsim._core.arguments import require_number
from popsim.analysis import _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError
from popsim.analysis._responsive import if_responsive
from popsim.analysis.windows import _matched_responses
from popsim.errors import InputError
from popsim.recordings.contrasts import SORTED_EYES, grid_dims, square_grid
from popsim.recordings.labels import numbers
from popsim.recordings.names import EYES

__all__ = ["georgeson_sengpiel_index", "mitchell_index", "sort_by_dominance", "truchard_index"]

Eye = Literal["left", "right"]
# A unit has one dominant eye: it does not change along these dimensions.
_REPEATED_MEASURES = ("time", "trial", "window_start_ms")
_DIRECTIONS = ("direction_deg", "direction", "orientation_deg")


@analysis_of("responses", eyes=True)
def mitchell_index(
    data: xr.DataArray,
    *,
    contralateral: Eye = "left",
    pooled: bool = False,
    standard_error: StandardError = None,
) -> xr.DataArray:
    """(contra - ipsi) / (contra + ipsi) at each contrast above 0, averaged (Mitchell 2024, 2.3.1).

    0 is balanced; 1 and -1 are monocular. With `pooled` the responses are averaged over contrast first,
    which is the "ocularity" of 1.5.9 and is steadier when weak responses are noisy.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0]), "contrast_right": ("condition", [0, 0.5])}
    >>> float(mitchell_index(xr.DataArray([30.0, 10.0], eyes, "condition")))
    0.5
    """
    contra, ipsi = _monocular(data, "contralateral", contralateral)
    if pooled:
        index = _labels.ratio((contra - ipsi).mean("contrast"), (contra + ipsi).mean("contrast"))
    else:
        index = _labels.michelson(contra, ipsi).mean("contrast")
    index = _labels.described(index, "mitchell_index", f"ocular dominance, 1 = {contralateral} eye only")
    return if_responsive(index, data, standard_error)


@analysis_of("responses", eyes=True)
def georgeson_sengpiel_index(
    data: xr.DataArray,
    *,
    contrast: float = 1.0,
    over: str | None = None,
    standard_error: StandardError = None,
) -> xr.DataArray:
    """Non-dominant / dominant response, each summed over directions (Georgeson & Sengpiel 2021).

    0 is monocular and 1 is balanced. It is taken at the measured contrast nearest to `contrast`. `over`
    names the key to sum over; by default `direction_deg`, `direction` or `orientation_deg`, if present.

    >>> eyes = {"contrast_left": ("condition", [1, 0]), "contrast_right": ("condition", [0, 1])}
    >>> float(georgeson_sengpiel_index(xr.DataArray([10.0, 40.0], eyes, "condition")))
    0.25
    """
    left, right = (_nearest(eye, contrast) for eye in _matched_responses(data, binocular=False))
    if over is not None and over not in left.dims:
        raise InputError(f"over: '{over}' is neither a dimension nor a key crossed with the contrasts")
    dims = [over] if over else [dim for dim in _DIRECTIONS if dim in left.dims]
    left, right = left.where(right.notnull()).sum(dims), right.where(left.notnull()).sum(dims)
    index = _labels.ratio(left.where(left < right, right), left.where(left > right, right))
    index = _labels.described(index, "georgeson_sengpiel_index", "non-dominant / dominant response")
    return if_responsive(index, data, standard_error)


@analysis_of("responses", eyes=True)
def truchard_index(
    data: xr.DataArray,
    *,
    varied_eye: Eye = "left",
    contrast: float = 0.5,
    standard_error: StandardError = None,
) -> xr.DataArray:
    """varied / (fixed + varied) at the measured contrast nearest to `contrast` (Truchard et al. 2000, eq. 4).

    0.5 is balanced, and 1 is a cell driven only by the eye whose contrast the experiment varies.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0]), "contrast_right": ("condition", [0, 0.5])}
    >>> float(truchard_index(xr.DataArray([30.0, 10.0], eyes, "condition")))
    0.75
    """
    varied, fixed = (_nearest(eye, contrast) for eye in _monocular(data, "varied_eye", varied_eye))
    index = _labels.ratio(varied, fixed + varied)
    index = _labels.described(index, "truchard_index", f"ocular dominance, 1 = {varied_eye} eye only")
    return if_responsive(index, data, standard_error)


@analysis_of("samples", eyes=True)
def sort_by_dominance(data: xr.DataArray, dominance: xr.DataArray | None = None) -> xr.DataArray:
    """Arrange responses along `contrast_dominant` and `contrast_nondominant` (Mitchell 2024, Fig. 14B).

    The dominant eye is the one with the larger monocular response, averaged over matched contrasts,
    trials, windows and time from 0 on (1.5.9); a tie goes to the left. To decide it from other data, pass
    `dominance`, positive for the left eye, such as a `mitchell_index`. The coordinate `dominant_eye`
    records the choice; where none can be made it is "unknown" and the responses are NaN. Every analysis
    that needs the dominant eye accepts the result and keeps its choice.

    >>> eyes = {"contrast_left": ("condition", [0.5, 0]), "contrast_right": ("condition", [0, 0.5])}
    >>> grid = sort_by_dominance(xr.DataArray([10.0, 30.0], eyes, "condition"))
    >>> grid.dominant_eye.item(), float(grid.sel(contrast_dominant=0.5, contrast_nondominant=0))
    ('right', 30.0)
    """
    grid, dims = square_grid(data)
    if dims == SORTED_EYES:
        if dominance is not None:
            raise InputError("dominance: the data are already sorted by dominant eye")
        return grid
    if dominance is None:
        left, right = _matched_responses(grid, binocular=False)
        dominance = left - right
        if "time" in dominance.dims and "time" in dominance.coords:
            dominance = dominance.isel(time=numbers(dominance, "time") >= 0)
        dominance = dominance.mean(["contrast", *(dim for dim in _REPEATED_MEASURES if dim in grid.dims)])
    else:
        _check_dominance(dominance, grid)
    sign = dominance.variable.set_dims({dim: grid.sizes[dim] for dim in grid.dims[2:]}).values
    values = np.where(sign >= 0, grid.values, grid.values.swapaxes(0, 1))
    values = values.astype(np.result_type(values, np.nan), copy=False)  # whole numbers have no NaN
    values[..., np.isnan(sign)] = np.nan
    eye = np.select([dominance.values >= 0, dominance.values < 0], ["left", "right"], "unknown")
    result = grid.copy(data=values).rename(dict(zip(EYES, SORTED_EYES, strict=True)))
    return result.assign_coords(dominant_eye=(dominance.dims, eye))


def _check_dominance(dominance: xr.DataArray, grid: xr.DataArray) -> None:
    if not isinstance(dominance, xr.DataArray) or dominance.dtype.kind not in "fi":
        raise InputError("dominance: must be a DataArray of signed numbers, positive for the left eye")
    if dominance.name in ("georgeson_sengpiel_index", "truchard_index"):
        raise InputError(f"dominance: the sign of a {dominance.name} names no eye; use mitchell_index")
    if extra := set(dominance.dims) - set(grid.dims[2:]):
        raise InputError(f"dominance: has the dimension '{extra.pop()}', which the responses lack")
    try:
        xr.align(dominance, grid, join="exact", copy=False)
    except ValueError:
        raise InputError("dominance: its labels differ from those of the responses") from None


def _monocular(data: xr.DataArray, argument: str, first: Eye) -> list[xr.DataArray]:
    if first not in ("left", "right"):
        raise InputError(f"{argument}: must be 'left' or 'right', not {first!r}")
    eyes = _matched_responses(data, binocular=False)
    if grid_dims(data) == SORTED_EYES:
        raise InputError("data: this index needs left and right eyes; take it before sort_by_dominance")
    return eyes if first == "left" else eyes[::-1]


def _nearest(curve: xr.DataArray, contrast: float) -> xr.DataArray:
    require_number("contrast", contrast, positive=True)
    if contrast > 1:
        raise InputError(f"contrast: must run from 0 to 1, not {contrast:g}")
    return curve.sel(contrast=contrast, method="nearest")
