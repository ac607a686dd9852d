"""The measures that every level gets, as far as its curves allow."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim.analysis import disparity, frequency, tuning
from popsim.analysis.binocular import additivity
from popsim.analysis.dominance import mitchell_index
from popsim.analysis.latency import half_height_latencies
from popsim.analysis.saturation import supersaturation
from popsim.comparison.cell_models import RULE_MODELS, RULES, fit_curves, has, tells_rules_apart
from popsim.errors import InputError

_LONGEST_LATENCY_MS = 100.0


class Measure(NamedTuple):
    long_name: str
    units: str
    resolution: float  # a difference under this is within the error of the simulation or the fit
    low: float = -np.inf
    high: float = np.inf


MEASURES = {
    "c50": Measure("semi-saturation contrast", "1", 0.002, 0, 1),
    "exponent": Measure("contrast exponent", "1", 0.01, 0),
    "supersaturation": Measure("supersaturation", "1", 0.002, 0),
    "dominance": Measure("strength of ocular dominance", "1", 0.002, 0, 1),
    "eye_balance": Measure("left-eye bias", "1", 0.002, -1, 1),
    "summation": Measure("binocular summation", "1", 0.002),
    **{f"rule_{rule}": Measure(f"best rule is {rule}", "1", 0.002, 0, 1) for rule in RULES},
    "model_r2": Measure("R² of the single-cell model", "1", 0.002, high=1),
    "suppression": Measure("surround suppression", "1", 0.002, 0),
    "summation_size_deg": Measure("summation size", "deg", 0.005, 0),
    "bandwidth_deg": Measure("orientation half-width", "deg", 0.2, 0, 90),
    "orientation_selectivity": Measure("orientation selectivity", "1", 0.002, 0, 1),
    "peak_frequency_cpd": Measure("peak spatial frequency", "cycles/deg", 0.005, 0),
    "bandwidth_octaves": Measure("frequency bandwidth", "octaves", 0.005, 0),
    "best_disparity_deg": Measure("best disparity", "deg", 0.002),
    "disparity_depth": Measure("depth of disparity tuning", "1", 0.002, 0, 1),
    "anticorrelated_slope": Measure("anticorrelated slope", "1", 0.005),
    "amplitude_ratio": Measure("anticorrelated amplitude ratio", "1", 0.005, 0),
    "onset_ms": Measure("onset latency", "ms", 0.1),
    "offset_ms": Measure("offset latency", "ms", 0.1),
}
Found = Iterator[tuple[str, ArrayLike]]


def measure(curves: xr.Dataset, threads: int | None, *, rules: bool = True) -> xr.DataArray:
    """Values along (measure, member), NaN where undefined. Fitting the binocular `rules` takes longest.

    No curve is checked against noise: a comparison has none, and a power analysis is to show what it does.
    """
    found = dict(_contrast(curves, threads)) | dict(_binocular(curves)) | dict(_tuning(curves))
    if rules and tells_rules_apart(curves):
        found |= _rules(curves, threads)
    elif tells_rules_apart(curves):
        found.pop("model_r2", None)  # it would be another model's
    course = curves["time_course"]
    duration_ms = course.attrs["duration_ms"]
    latencies = half_height_latencies(course, duration_ms, standard_error=0)
    # A simple cell in the opposite phase answers the stimulus's end, which is no late answer to its start.
    answers_onset = latencies.onset_ms < max(duration_ms, _LONGEST_LATENCY_MS)
    found |= {"onset_ms": latencies.onset_ms.where(answers_onset), "offset_ms": latencies.offset_ms}
    names = [name for name in MEASURES if name in found]
    values = np.array([np.asarray(found[name], float) for name in names])
    members = {name: coord for name, coord in curves.coords.variables.items() if coord.dims == ("member",)}
    return xr.DataArray(values, members | {"measure": np.array(names, object)}, ("measure", "member"))


def without_empty_measures(values: xr.DataArray) -> xr.DataArray:
    if values.isnull().all():
        raise InputError("stimulus: no measure has a value for it; vary its contrast, size or orientation")
    return values.isel(measure=values.notnull().any("member"))


def measure_coords(names: ArrayLike) -> dict[str, tuple]:
    about = [MEASURES[name] for name in np.asarray(names)]
    return {
        "measure_long_name": ("measure", np.array([each.long_name for each in about], object)),
        "measure_units": ("measure", np.array([each.units for each in about], object)),
    }


def resolutions(names: xr.DataArray) -> xr.DataArray:
    return xr.DataArray([MEASURES[name].resolution for name in names.values], {"measure": names.values})


def _contrast(curves: xr.Dataset, threads: int | None) -> Found:
    if has(curves, "contrast_response"):
        curve = curves["contrast_response"]
        fits = fit_curves(curve, "naka-rushton", threads)
        yield from {"c50": fits["c50"], "exponent": fits["n"], "model_r2": fits["r2"]}.items()
        yield "supersaturation", supersaturation(curve, standard_error=0)


def _binocular(curves: xr.Dataset) -> Found:
    if has(curves, "binocular_response"):
        grid = curves["binocular_response"].reset_coords(drop=True)
        # Noise, or suppression by one eye, can take an evoked response below 0 and the index beyond 1.
        balance = mitchell_index(grid, pooled=True, standard_error=0).clip(-1, 1)
        yield from {"dominance": abs(balance), "eye_balance": balance}.items()
        shown = grid.notnull().any("member").values
        if (shown[0] & shown[:, 0] & shown.diagonal())[1:].any():
            yield "summation", additivity(grid, standard_error=0).isel(contrast=-1)


def _rules(curves: xr.Dataset, threads: int | None) -> Found:
    """The rules have the same parameters, so the least squared error picks the best."""
    fits = [fit_curves(curves["binocular_response"], model, threads) for model in RULE_MODELS]
    explained = np.array([each["r2"].values for each in fits])
    for index, rule in enumerate(RULES):
        yield f"rule_{rule}", np.where(np.isnan(explained).any(0), np.nan, explained.argmax(0) == index)
    yield "model_r2", explained[RULES.index("normalization")]


def _tuning(curves: xr.Dataset) -> Found:
    if "size_tuning" in curves:
        yield "suppression", tuning.surround_suppression(curves["size_tuning"], "size_deg", standard_error=0)
        yield "summation_size_deg", tuning.summation_size(curves["size_tuning"], "size_deg", standard_error=0)
    if "orientation_tuning" in curves:
        yield "bandwidth_deg", tuning.orientation_bandwidth(curves["orientation_tuning"], standard_error=0)
        yield (
            "orientation_selectivity",
            tuning.orientation_selectivity(curves["orientation_tuning"], standard_error=0),
        )
    if "frequency_tuning" in curves:
        yield "peak_frequency_cpd", frequency.peak_frequency(curves["frequency_tuning"], standard_error=0)
        yield "bandwidth_octaves", frequency.frequency_bandwidth(curves["frequency_tuning"], standard_error=0)
    if "disparity_tuning" in curves:
        yield "best_disparity_deg", disparity.best_disparity(curves["disparity_tuning"], standard_error=0)
        yield "disparity_depth", disparity.disparity_depth(curves["disparity_tuning"], standard_error=0)
    if "anticorrelated_tuning" in curves:
        found = disparity.anticorrelation(
            curves["disparity_tuning"], curves["anticorrelated_tuning"], standard_error=0
        )
        yield from ((str(name), each) for name, each in found.items())
