"""Sum up the measured curves with the analyses that a recording would get."""

from collections.abc import Iterator

import xarray as xr

from popsim.analysis import disparity, frequency, tuning
from popsim.analysis._curves import AT_END
from popsim.analysis._labels import described
from popsim.analysis._reasons import MISSING, gather, withhold
from popsim.analysis.dominance import mitchell_index
from popsim.analysis.harmonics import disparity_modulation, modulation_ratio
from popsim.fitting import fit
from popsim.tuning.protocol import LEAST_RESPONSE_HZ

_SILENT = "the unit does not respond"
_NO_GRATING = f"{_SILENT}, or has no peak among the spatial frequencies that were shown"
_NO_FIELD = "no best grating was found, or no place where a patch of it works best"
Indices = Iterator[xr.DataArray]


def with_indices(curves: xr.Dataset, threads: int | None) -> xr.Dataset:
    """The curves and their indices, each with the reason for any NaN."""
    if "disparity_tuning" in curves:
        curves = curves.assign(_over_blocks(curves["disparity_tuning"])).drop_vars("block")
    groups = {
        "frequency_tuning": (_SILENT, _frequency(curves)),
        "direction_tuning": (_NO_GRATING, _direction(curves)),
        "eye_response": (_NO_GRATING, _dominance(curves)),
        "cycle_rate": (_NO_GRATING, _modulation(curves)),
        "phase_tuning": (_NO_GRATING, _phase(curves)),
        "size_tuning": (_NO_FIELD, _size(curves)),
        "contrast_response": (_NO_FIELD, _contrast(curves, threads)),
        "drift_tuning": (_NO_FIELD, _drift(curves)),
        "disparity_tuning": (f"{_SILENT} to the dots", _disparity(curves)),
    } | {f"field_{axis}_deg": (f"{_NO_FIELD} in that eye", iter(())) for axis in "xy"}
    variables = {str(name): each for name, each in curves.items()}
    for name, (reason, indices) in groups.items():
        if name in curves:
            variables[name] = withhold(curves[name], {}, reason)
            for index in indices:
                if "nan_reason" in index.attrs:  # an analysis knows only that the curve is missing
                    index.attrs["nan_reason"] = index.attrs["nan_reason"].replace(MISSING, reason)
                variables[str(index.name)] = index
    return gather(variables)


def _over_blocks(blocks: xr.DataArray) -> dict[str, xr.DataArray]:
    """The curves, and the error that they owe to there being only so many dots."""
    mean = blocks.mean("block", keep_attrs=True)
    # What a stretch of dots does to all disparities alike does not blur their differences.
    variance = (blocks - blocks.mean("disparity_deg")).var("block", ddof=1) / blocks.sizes["block"]
    error = described(variance**0.5, "disparity_error", "standard error due to the dots", mean.attrs["units"])
    responds = mean.max(["correlation", "disparity_deg"]) >= LEAST_RESPONSE_HZ
    return {"disparity_tuning": mean.where(responds), "disparity_error": error}


def _frequency(curves: xr.Dataset) -> Indices:
    for analysis in (frequency.peak_frequency, frequency.frequency_bandwidth):
        yield analysis(curves["frequency_tuning"], standard_error=0)


def _direction(curves: xr.Dataset) -> Indices:
    curve = curves["direction_tuning"]
    yield (best := tuning.best_direction(curve, standard_error=0))
    turned = best.copy(data=(best.values - 90) % 180).rename("best_orientation_deg")
    yield turned.assign_attrs(long_name="best orientation")
    for analysis in (tuning.direction_index, tuning.orientation_bandwidth, tuning.orientation_selectivity):
        yield analysis(curve, "direction_deg", standard_error=0)


def _dominance(curves: xr.Dataset) -> Indices:
    # Suppression by one eye would take the index beyond 1.
    eyes = curves["eye_response"].clip(min=0).fillna(0).drop_vars("eye").rename(eye="condition")
    eyes = eyes.assign_coords(contrast_left=("condition", [1, 0]), contrast_right=("condition", [0, 1]))
    index = mitchell_index(eyes, standard_error=0).rename("eye_balance")
    index.attrs.pop("nan_reason", None)  # a unit with a curve responds to one eye at least
    yield withhold(index, {})


def _modulation(curves: xr.Dataset) -> Indices:
    cycle = curves["cycle_rate"].rename(cycle_deg="time")  # a cycle of 360 ms
    ratio = modulation_ratio(cycle, 1000 / 360, spontaneous=curves["spontaneous_hz"], standard_error=0)
    yield ratio.assign_attrs(long_name="F1 / F0", units="1")


def _phase(curves: xr.Dataset) -> Indices:
    found = disparity_modulation(curves["phase_tuning"], standard_error=0)
    missing = {MISSING: curves["phase_tuning"].isnull().any("phase_deg").values}
    depth = described(found["modulation"], "phase_modulation", "depth of modulation by interocular phase")
    yield withhold(depth, missing, "the mean response is not above 0")
    best = described(found["preferred_phase_deg"], "best_phase_deg", "best interocular phase", "deg")
    yield withhold(best, missing | {"phase does not change the response": ~(depth.values > 1e-3)})


def _size(curves: xr.Dataset) -> Indices:
    size = tuning.summation_size(curves["size_tuning"], standard_error=0)
    diameters = curves["diameter_deg"].values
    at_end = {AT_END: (size.values <= diameters[0]) | (size.values > diameters[-2])}
    yield withhold(size, at_end)
    yield withhold(tuning.surround_suppression(curves["size_tuning"], standard_error=0), at_end)


def _contrast(curves: xr.Dataset, threads: int | None) -> Indices:
    curve = curves["contrast_response"]
    fits = fit(curve.reset_coords(drop=True), "naka-rushton", threads=threads)
    unfitted = {
        "the response has not begun to saturate at full contrast": fits["c50"].values > 0.999,
        # A parameter that is held back by its bound bends the other too.
        "the curve needs a c50 or an exponent beyond the bounds of the fit": fits["at_bound"].values,
    }
    c50, exponent = (curves["spontaneous_hz"].copy(data=fits[name].values) for name in ("c50", "n"))
    yield withhold(described(c50, "c50", "semi-saturation contrast"), unfitted)
    yield withhold(described(exponent, "contrast_exponent", "exponent of the contrast response"), unfitted)


def _drift(curves: xr.Dataset) -> Indices:
    yield frequency.peak_frequency(curves["drift_tuning"], "drift_hz", standard_error=0)


def _disparity(curves: xr.Dataset) -> Indices:
    same, opposite = (curves["disparity_tuning"].sel(correlation=each, drop=True) for each in (1, -1))
    error = curves["disparity_error"].sel(correlation=1, drop=True)
    found = [
        disparity.best_disparity(same, standard_error=error),
        disparity.disparity_depth(same, standard_error=error),
        *disparity.anticorrelation(same, opposite, standard_error=error).values(),
    ]
    for index in found:
        if reason := index.attrs.get("nan_reason"):
            index.attrs["nan_reason"] = reason.replace("average more trials", "raise dots_ms")
        yield index
