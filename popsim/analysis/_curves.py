"""Reading tuning curves: their levels in order, and whether each can be told from noise."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.arguments import require_aligned
from popsim.analysis._noise import StandardError, noise_ceiling, opened_at_trough
from popsim.analysis._reasons import IN_NOISE, MISSING, Reasons
from popsim.errors import InputError
from popsim.recordings.conditions import find_key, spread
from popsim.recordings.contrasts import blanks
from popsim.recordings.labels import LABEL_DECIMALS, Floats, numbers, require, without

UNTUNED = "the responses differ by no more than noise could make them; average more trials"
AT_END = "the peak lies at an end of the range that was shown; widen it"
ROUNDING = 1e-4  # a range under this share of the peak is no tuning, even without noise
# A grating's bars move towards its orientation + 90 degrees.
_TURNS = {"direction_deg": ("orientation_deg", 90), "orientation_deg": ("direction_deg", -90)}


class Tuning(NamedTuple):
    rest: xr.DataArray  # labels the other dimensions
    levels: Floats  # the distinct sizes, orientations and so on, in order
    curves: Floats  # over them, with peaks of 1
    faults: Reasons
    flat: NDArray[np.bool_]  # as far as the noise lets one tell

    def without_peak(self) -> Reasons:
        """Why a curve along a line has no peak to speak of."""
        untuned = self.flat | (np.ptp(self.curves, axis=-1) < ROUNDING)
        at_end = self.curves[..., [0, -1]].max(axis=-1) > 1 - ROUNDING
        return {**self.faults, UNTUNED: untuned, AT_END: at_end}


def along(data: xr.DataArray, key: str, fewest: int) -> xr.DataArray:
    """`data` with the dimension `key`, which may have been a label of its conditions or its trials."""
    if key in data.dims:
        return data
    if (found := find_key(data, key)) is None and key in _TURNS and (other := find_key(data, _TURNS[key][0])):
        turned = data[other].variable + _TURNS[key][1]
        data = data.assign_coords({other: turned})
        found = other
    if found is None:
        raise InputError(
            f"data: needs a '{key}' dimension or label, but has "
            f"{', '.join(map(str, {**data.sizes, **data.coords}))}"
        )
    data = data.rename({found: key}) if found != key else data
    blank = blanks(data)
    if blank.dims == data[key].dims and key not in data.dims and not blank.all():
        data = data.isel({blank.dims[0]: ~blank.values})
    return spread("data", data, key, fewest)


def read_tuning(
    data: xr.DataArray, dim: str, standard_error: StandardError, fewest: int, period: float | None = None
) -> Tuning:
    """Responses at the same level, or a whole `period` apart, are averaged."""
    require(data)
    if (
        dim not in data.dims
        and isinstance(standard_error, xr.DataArray)
        and set(standard_error.dims) <= set(data.dims)
    ):
        require_aligned({"data": data, "standard_error": standard_error})
        standard_error = along(
            data.copy(data=standard_error.variable.set_dims(dict(data.sizes)).values), dim, fewest
        )
    require(data := along(data, dim, fewest), dim)
    labels = numbers(data, dim).round(LABEL_DECIMALS)
    levels, place = np.unique(
        (labels % period).round(LABEL_DECIMALS) if period else labels, return_inverse=True
    )
    if levels.size < fewest:
        raise InputError(f"{dim}: needs at least {fewest} different values, but has {levels.size}")
    repeats = place[:, None] == np.arange(levels.size)
    curves = data.transpose(..., dim).values.astype(np.float64) @ (repeats / repeats.sum(axis=0))
    peak = curves.max(axis=-1)
    rest = without(data, (dim,), peak)
    samples = opened_at_trough(curves) if period else curves
    ceiling = noise_ceiling(samples, rest, standard_error, evoked=True)
    # Any response may be the lowest, and a difference of two is noisier than either.
    widest = np.sqrt(2) * noise_ceiling(samples, rest, standard_error, n_curves=levels.size)
    faults = {
        MISSING: np.isnan(peak),
        "the response never rises above 0": peak <= 0,
        IN_NOISE: peak < ceiling,
    }
    scaled = curves / np.where(peak > 0, peak, np.nan)[..., None]
    return Tuning(rest, levels, scaled, faults, np.ptp(curves, axis=-1) < widest)
