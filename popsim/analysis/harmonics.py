"""Responses to periodic stimuli: mean rate, first harmonic, cycle histogram and modulation by disparity.

`time` is in ms from stimulus onset, and a sample is the mean over the bin that starts at its label. Only
whole cycles are used: as many as fit between `start_ms` and `end_ms` (by default, the end of the record).
Results keep the response's unit, so counts per bin stay counts per bin.
"""

from numbers import Integral

import numpy as np
import xarray as xr

from popsim._core.arguments import checked, checked_number, equal_step, require_aligned, require_labelled
from popsim.analysis._entry import analysis_of
from popsim.analysis._labels import as_dataset
from popsim.analysis._noise import StandardError, noise_ceiling, opened_at_trough
from popsim.analysis._reasons import IN_NOISE, gather, withhold
from popsim.errors import InputError
from popsim.recordings.conditions import phase_key, spread
from popsim.recordings.labels import coordinate

__all__ = ["cycle_histogram", "disparity_modulation", "f0", "f1", "modulation_ratio"]

# Labels saved as float32, or rounded in a table, miss a bin's edge by a little.
_SLACK_BINS = 0.01
_CONSTANT, _COSINE, _SINE = range(3)


@analysis_of("time courses")
def f0(
    response: xr.DataArray,
    frequency_hz: float | xr.DataArray,
    *,
    start_ms: float = 0.0,
    end_ms: float | None = None,
) -> xr.DataArray:
    """The mean response over whole cycles. Nothing is subtracted for the spontaneous rate.

    >>> rate = xr.DataArray([9.0, 5.0, 1.0, 5.0, 9.0], coords={"time": [0, 125, 250, 375, 500]})
    >>> round(float(f0(rate, frequency_hz=2)), 6)
    5.0
    """
    return _project(response, frequency_hz, start_ms, end_ms, _CONSTANT).rename("f0")


@analysis_of("time courses")
def f1(
    response: xr.DataArray,
    frequency_hz: float | xr.DataArray,
    *,
    start_ms: float = 0.0,
    end_ms: float | None = None,
) -> xr.DataArray:
    """The complex first harmonic: `A cos(2 pi f t - phi)` gives `A exp(i phi)`, whatever the bin width.

    The angle is the lag behind stimulus onset, as in Truchard et al. (2000). `frequency_hz` may differ
    between conditions. The mean of F1 over trials is the F1 of their mean; the mean of its amplitude is
    biased upward.

    >>> from popsim.models.simple_cell import SimpleCell
    >>> harmonic = f1(SimpleCell(lag_binocular_deg=40).cycle_histogram(0.5, 0.0), frequency_hz=2).item()
    >>> round(abs(harmonic), 2), round(float(np.angle(harmonic, deg=True)), 1)
    (27.16, 40.0)
    """
    # Two real products spare a complex copy of the whole record.
    real = _project(response, frequency_hz, start_ms, end_ms, _COSINE)
    imaginary = _project(response, frequency_hz, start_ms, end_ms, _SINE)
    return real.copy(data=real.values + 1j * imaginary.values).rename("f1")


@analysis_of("time courses")
def modulation_ratio(
    response: xr.DataArray,
    frequency_hz: float | xr.DataArray,
    *,
    spontaneous: float | xr.DataArray = 0.0,
    start_ms: float = 0.0,
    end_ms: float | None = None,
    standard_error: StandardError = None,
) -> xr.DataArray:
    """F1 amplitude over the rise in mean rate: above 1 in a simple cell.

    It is NaN where the rate rises by no more than noise could make it. `standard_error` is that of each
    sample; without it the noise is judged from the data.

    >>> from popsim.models.simple_cell import SimpleCell
    >>> round(float(modulation_ratio(SimpleCell(exponent=1).cycle_histogram(0.5), frequency_hz=2)), 2)
    1.57
    """
    mean = f0(response, frequency_hz, start_ms=start_ms, end_ms=end_ms)
    require_aligned({"response": mean, "spontaneous": spontaneous})
    rise = mean - checked("spontaneous", spontaneous)
    amplitude = abs(f1(response, frequency_hz, start_ms=start_ms, end_ms=end_ms))
    ratio = (amplitude / rise.where(rise > 0)).rename("modulation_ratio").drop_attrs(deep=False)
    samples = _window(response, start_ms, end_ms)[0].transpose(*mean.dims, "time").values.astype(float)
    ceiling = mean.copy(data=noise_ceiling(samples, mean, standard_error, pooled=samples.shape[-1]))
    # The mean of a signal that swings about 0 is 0 but for rounding.
    rounding = 1e-6 * amplitude
    reasons = {"the mean rate does not rise": rise <= rounding, IN_NOISE: rise < ceiling}
    return withhold(ratio, {reason: mask.transpose(*ratio.dims) for reason, mask in reasons.items()})


@analysis_of("time courses")
def cycle_histogram(
    response: xr.DataArray,
    frequency_hz: float,
    *,
    n_bins: int | None = None,
    start_ms: float = 0.0,
    end_ms: float | None = None,
) -> xr.DataArray:
    """The response averaged over cycles. `time` runs over one period, with 0 in phase with stimulus onset.

    Bins are by default as wide as the record's. A sample that straddles two bins is shared between them.

    >>> rate = xr.DataArray([4.0, 0.0, 8.0, 2.0], coords={"time": [0, 250, 500, 750]})
    >>> cycle_histogram(rate, frequency_hz=2).values.tolist()
    [6.0, 1.0]
    """
    period_ms = 1000 / checked_number("frequency_hz", frequency_hz, 0, above_low=True)
    window, step_ms = _window(response, start_ms, end_ms)
    starts, ends = _whole_cycles(window.time.values, step_ms, period_ms)
    if n_bins is None:
        n_bins = round(period_ms / step_ms)
    if not isinstance(n_bins, Integral) or n_bins < 1:
        raise InputError(f"n_bins: must be a whole number of at least 1, not {n_bins!r}")
    width_ms = period_ms / n_bins
    edges = np.arange(n_bins) * width_ms

    def time_in_bins(until_ms: np.ndarray) -> np.ndarray:
        cycles, rest = np.divmod(until_ms[:, None], period_ms)
        return cycles * width_ms + np.clip(rest - edges, 0, width_ms)

    overlap = time_in_bins(ends) - time_in_bins(starts)
    used = ends > starts
    histogram = xr.apply_ufunc(
        lambda samples: samples[..., used] @ (overlap[used] / overlap.sum(axis=0)),
        window,
        input_core_dims=[["time"]],
        output_core_dims=[["time"]],
        exclude_dims={"time"},
        keep_attrs=True,
    )
    return histogram.assign_coords(time=("time", edges, {"units": "ms"}))


@analysis_of("responses")
def disparity_modulation(
    response: xr.DataArray, phase: str | None = None, *, standard_error: StandardError = None
) -> xr.Dataset:
    """How deeply interocular phase modulates a response, from a sinusoid fitted over phase.

    `modulation` is the sinusoid's `amplitude` over its `mean`: the depth of modulation, or binocular
    interaction index (Georgeson & Sengpiel, 2021, section 4.2). `preferred_phase_deg` is its peak. `response`
    is F0 or F1 (whose amplitude is used). `phase` names a dimension or a coordinate of the conditions, in
    degrees; by default, the one with "phase" in its name. Conditions that differ otherwise are kept apart.
    NaN is skipped, and fewer than three phases give NaN. So does `modulation` where the mean could be noise,
    and `preferred_phase_deg` where the amplitude could. `standard_error` is that of each response; without
    it the noise is judged from the curve.

    >>> rate = xr.DataArray([20.0, 30.0, 20.0, 10.0], coords={"phase_deg": [0, 90, 180, 270]})
    >>> tuning = disparity_modulation(rate)
    >>> round(float(tuning.modulation), 6), round(float(tuning.preferred_phase_deg), 6)
    (0.5, 90.0)
    """
    require_labelled("response", response)
    key = phase_key("response", response, phase)
    tuning = spread("response", abs(response) if np.iscomplexobj(response) else response, key)
    angle = np.radians(coordinate("response", tuning, key).values.astype(float))
    design = np.stack([np.ones_like(angle), np.cos(angle), np.sin(angle)], axis=1)
    if np.linalg.matrix_rank(design) < 3:
        raise InputError(f"response: needs at least three different phases in '{key}'")

    def regress(values: np.ndarray) -> tuple[np.ndarray, ...]:
        seen = np.isfinite(values)
        normal = np.einsum("...p,pi,pj->...ij", seen, design, design)
        solvable = np.linalg.matrix_rank(normal, rtol=1e-10, hermitian=True) == 3
        terms = np.linalg.pinv(normal, hermitian=True) @ (np.where(seen, values, 0) @ design)[..., None]
        return tuple(np.where(solvable, terms[..., i, 0], np.nan) for i in range(3))

    mean, cosine, sine = xr.apply_ufunc(
        regress, tuning, input_core_dims=[[key]], output_core_dims=[[], [], []], keep_attrs=False
    )
    amplitude = np.hypot(cosine, sine)
    found = as_dataset(
        {
            "modulation": amplitude / mean.where(mean > 0),
            "amplitude": amplitude,
            "mean": mean,
            "preferred_phase_deg": np.degrees(np.arctan2(sine, cosine)),
        }
    )
    curves = tuning.transpose(*mean.dims, key).values[..., np.argsort(angle % (2 * np.pi))].astype(float)
    if isinstance(standard_error, xr.DataArray) and key in standard_error.coords:
        standard_error = spread("standard_error", standard_error, key)
    # Each of a sinusoid's terms averages half of the phases.
    ceiling = noise_ceiling(opened_at_trough(curves), mean, standard_error, pooled=angle.size / 2)
    reasons = {
        "modulation": {"the mean response is not above 0": mean <= 0, IN_NOISE: mean < ceiling},
        "preferred_phase_deg": {
            "phase changes the response no more than noise could": amplitude <= ceiling + 1e-9 * abs(mean)
        },
    }
    unseen = "fewer than three phases have a response"
    return gather(
        {str(name): withhold(each, reasons.get(str(name), {}), unseen) for name, each in found.items()}
    )


def _window(response: xr.DataArray, start_ms: float, end_ms: float | None) -> tuple[xr.DataArray, float]:
    """The bins that lie wholly between the two times, and their width."""
    require_labelled("response", response)
    time = coordinate("response", response, "time").values.astype(float)
    if "time" not in response.dims or time.size < 2:
        raise InputError("response: needs a 'time' dimension of at least two samples")
    step_ms = equal_step("response", time, _SLACK_BINS) or 0.0
    slack = _SLACK_BINS * step_ms
    first = np.searchsorted(time, checked_number("start_ms", start_ms) - slack)
    stop = (
        None if end_ms is None else np.searchsorted(time + step_ms, checked_number("end_ms", end_ms) + slack)
    )
    return response.isel(time=slice(first, stop)).compute(), step_ms


def _whole_cycles(time: np.ndarray, step_ms: float, period_ms: float) -> tuple[np.ndarray, np.ndarray]:
    """Where each bin starts and ends, cut off at the end of the last whole cycle."""
    cycles = np.floor((time.size + _SLACK_BINS) * step_ms / period_ms)
    if cycles < 1:
        raise InputError(
            f"response: the {time.size * step_ms:g} ms from start_ms to end_ms hold no whole cycle of "
            f"{period_ms:g} ms"
        )
    edges = np.minimum(time[0] + np.arange(time.size + 1) * step_ms, time[0] + cycles * period_ms)
    return edges[:-1], edges[1:]


def _project(
    response: xr.DataArray,
    frequency_hz: float | xr.DataArray,
    start_ms: float,
    end_ms: float | None,
    row: int,
) -> xr.DataArray:
    """One term of the regression of each time course on a constant, a cosine and a sine."""
    window, step_ms = _window(response, start_ms, end_ms)
    frequency = checked("frequency_hz", frequency_hz, 0, above_low=True)
    if isinstance(frequency, np.ndarray) or not set(getattr(frequency, "dims", ())) <= set(window.dims) - {
        "time"
    }:
        raise InputError("frequency_hz: must be a number, or a DataArray along dimensions of the response")
    require_aligned({"response": window, "frequency_hz": frequency})

    def term(samples: np.ndarray, hz: float) -> np.ndarray:
        if 1000 / hz < 3 * step_ms * (1 - _SLACK_BINS):
            raise InputError(f"frequency_hz: {hz:g} Hz leaves under three bins of {step_ms:g} ms in a cycle")
        starts, ends = _whole_cycles(window.time.values, step_ms, 1000 / hz)
        share = ((ends - starts) / step_ms)[ends - starts > _SLACK_BINS * step_ms]
        angle = 2 * np.pi * hz / 1000 * (starts[: share.size] + step_ms / 2)
        blur = np.sinc(hz * step_ms / 1000)  # averaging over a bin shrinks a sinusoid by this much
        design = np.stack([np.ones_like(angle), blur * np.cos(angle), blur * np.sin(angle)])
        weights = np.linalg.solve((design * share) @ design.T, design * share)[row]
        return np.einsum("...t,t->...", samples[..., : share.size], weights)

    def terms(samples: np.ndarray, hz: np.ndarray) -> np.ndarray:
        result = np.empty(samples.shape[:-1])
        for value in np.unique(hz):
            np.copyto(result, term(samples, value), where=hz == value)
        return result

    if np.iscomplexobj(window):
        raise InputError("response: must be a real time course")
    result = xr.apply_ufunc(terms, window, frequency, input_core_dims=[["time"], []], keep_attrs=False)
    return result.assign_attrs({key: value for key, value in response.attrs.items() if key == "units"})
