"""Telling that an analysis has been handed the wrong kind of signal.

Arithmetic can leave an attribute behind that is no longer true, so the values decide wherever they can.
"""

import numpy as np
import xarray as xr

from popsim.analysis._reasons import MISSING, Reasons
from popsim.errors import InputError
from popsim.recordings.labels import Floats, numbers
from popsim.recordings.signals import RAW_FRAMES
from popsim.recordings.units import RATE_UNITS, microvolts

CSD_UNITS = "uA/mm^3"
# By chance, this many counts above 0 share a factor less than once in a million times.
_TELLING_COUNTS = 20
# A baseline under this share of the peak moves a latency too little to matter.
_HARMLESS_BASELINE = 0.05
_FEWEST_BASELINE_SAMPLES = 3


def require_csd(data: xr.DataArray) -> None:
    if microvolts(units := data.attrs.get("units")) or units in RATE_UNITS:
        raise InputError(
            f"csd: must be a current source density, but its units are {units}; "
            "pass current_source_density(lfp), or correct attrs['units']"
        )


def require_counts(data: xr.DataArray) -> None:
    values = data.values
    values = values[np.isfinite(values) & (values != 0)].astype(np.float64)
    whole = values.round()
    if (wrong := values[(values < 0) | (np.abs(values - whole) > 1e-5 * np.abs(values))]).size:
        found = f"holds {wrong[0]:g}"
    elif whole.size >= _TELLING_COUNTS and np.ptp(whole) and (step := np.gcd.reduce(whole.astype(int))) > 1:
        found = f"holds only multiples of {step}, as a rate does"
    elif data.attrs.get("units") in RATE_UNITS and not (whole == 1).any():
        found = f"its attrs['units'] are {data.attrs['units']}"
    else:
        return
    raise InputError(f"counts: must be numbers of spikes, summed and not averaged over time, but {found}")


def require_raw_frames(frames: xr.DataArray) -> None:
    """Light at rest is far brighter than its changes, whereas dF/F rests at 0."""
    light = frames.mean([dim for dim in ("y", "x") if dim in frames.dims], dtype=np.float64).compute()
    before = numbers(light, "time") < 0 if "time" in light.coords else np.array(False)
    resting = light.isel(time=before) if before.any() else light
    dims = [dim for dim in ("condition", "trial", "time") if dim in light.dims]
    if not (resting.mean(dims) > 2 * light.std(dims)).any():
        raise InputError(
            f"frames: must be raw fluorescence, but they rest at {float(resting.mean()):.2g} and vary by "
            f"{float(light.std()):.2g}, as dF/F does; for dF/F, pass 1 + frames"
        )


def refuse_raw_frames(image: xr.DataArray) -> None:
    """popsim's raw frames are near 1. A response made from them may keep their label, but comes near 0."""
    if str(image.attrs.get("long_name")).startswith(RAW_FRAMES) and float(image.min()) > 0.05:
        raise InputError("data: must be a response, but holds raw fluorescence; call preprocess first")


def unfit_traces(data: xr.DataArray, traces: Floats, bins: slice) -> Reasons:
    """Why the largest sample in these bins of each time course is not its response."""
    refuse_raw_frames(data)
    is_field = bool(microvolts(units := data.attrs.get("units"))) or units == CSD_UNITS
    downward = traces[..., 0] > (traces.min(axis=-1) + traces.max(axis=-1)) / 2
    return {
        MISSING: np.isnan(traces[..., bins]).any(axis=-1),
        "the field signal goes down more than up; to time that, pass its negative": is_field & downward,
    }


def unsubtracted(baseline: Floats, peak: Floats, ceiling: Floats) -> Reasons:
    """Where the samples from before the stimulus hold steady above 0, by more than noise would put them."""
    if baseline.shape[-1] < _FEWEST_BASELINE_SAMPLES:
        return {}
    steady = np.ptp(baseline, axis=-1) <= 2 * ceiling + 0.1 * baseline.mean(axis=-1)
    raised = steady & (baseline.mean(axis=-1) > np.maximum(ceiling, _HARMLESS_BASELINE * peak))
    return {"the signal is above 0 before the stimulus; subtract its baseline first": raised}
