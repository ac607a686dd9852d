"""Contrast responses, binocular indices and tuning curves: whichever series of conditions the data hold."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis import binocular, disparity, dominance, frequency, harmonics, tuning
from popsim.analysis.saturation import supersaturation
from popsim.errors import InputError
from popsim.fitting import fit, predict
from popsim.overview.findings import Findings, interval, median_interval
from popsim.overview.responses import Evoked
from popsim.recordings.channels import channel_dim
from popsim.recordings.conditions import find_key
from popsim.recordings.contrasts import IN_BOTH_EYES, blanks, contrast_grid
from popsim.recordings.labels import LABEL_DECIMALS, codes, distinct, labels_along, splits
from popsim.recordings.names import CONTRASTS, EYES, stimulus_key
from popsim.recordings.parts import each_with_own_conditions, own_keys

_FEWEST_CONTRASTS = 3  # above 0
_COMMON_LEVELS = 21  # where each unit had its own
_PERIODS_DEG = {"orientation": (180, 360), "direction": (360,), "phase": (360,)}
_ADDED = re.compile(r"(adapter|mask|part\d+)_\w*contrast\w*|intervention\d*_(gain|current)")
_POOR_FIT = "the fit did not converge, explains under half of the variance, or leaves this open"
# Each key's curve: its name, the fewest levels that make one, and its indices.
TUNING: dict[str, tuple[str, int, Sequence[Callable[..., xr.DataArray]]]] = {
    "diameter_deg": ("size", tuning.FEWEST_SIZES, [tuning.surround_suppression, tuning.summation_size]),
    "sigma_deg": ("size", tuning.FEWEST_SIZES, [tuning.surround_suppression, tuning.summation_size]),
    "orientation_deg": ("orientation", 4, [tuning.orientation_selectivity, tuning.orientation_bandwidth]),
    "direction_deg": ("direction", 4, [tuning.orientation_selectivity, tuning.orientation_bandwidth]),
    "spatial_frequency_cpd": ("frequency", 4, [frequency.peak_frequency, frequency.frequency_bandwidth]),
    "drift_hz": ("drift", 4, [frequency.peak_frequency]),
    "disparity_deg": ("disparity", 4, [disparity.best_disparity, disparity.disparity_depth]),
    "phase_left_deg": ("phase", 3, []),
    "phase_right_deg": ("phase", 3, []),
}


def best_series(
    keys: Sequence[str], mean: xr.DataArray, *beside: xr.DataArray | None
) -> list[xr.DataArray | None]:
    """The conditions that differ in `keys` alone. Other settings are held where each unit responds most.

    Only the settings at which most values of the keys were shown compete, and of those only the ones with
    the faintest mask, adapter and intervention. Blanks are left out.
    """
    labels, dim = labels_along(mean, "condition"), channel_dim(mean)
    shown = (
        ~np.broadcast_to(blanks(mean).values, len(labels)) & labels[list(keys)].notna().all(axis=1).to_numpy()
    )
    if keys[0] in CONTRASTS:  # a mask alone is no blank, but has no place in this series
        shown = shown & (labels[list(keys)] > 0).any(axis=1).to_numpy()
    if not shown.any():
        raise InputError(f"no condition has a value of {keys[0]}")
    same = CONTRASTS if keys[0] in CONTRASTS else keys
    rows, labels = np.flatnonzero(shown), labels[shown]
    level = distinct(labels[list(keys)])
    # A label that follows from the keys, as orientation does from direction, cannot be held.
    held = [
        name
        for name in labels
        if name not in same and stimulus_key(name) and splits(level, codes(labels[name]))
    ]
    setting = distinct(labels[held])
    places = np.full((setting.max() + 1, level.max() + 1), -1)
    places[setting, level] = rows
    n_shown = (places >= 0).sum(axis=1)
    places = places[n_shown == n_shown.max()]
    for name in filter(_ADDED.fullmatch, held):
        strength = np.abs(np.nan_to_num(mean[name].values[places.max(axis=1)] - name.endswith("_gain")))
        places = places[strength == strength.min()]
    places = places[:, (places >= 0).any(axis=0)]
    values = mean.transpose("condition", dim).values
    best = np.nansum(np.where(places[..., None] >= 0, values[places], np.nan), axis=1).argmax(axis=0)
    picks = xr.Variable(("condition", dim), places[best].T)
    coords = {key: ("condition", mean[key].values[places.max(axis=0)], mean[key].attrs) for key in keys}
    coords |= {str(name): label for name, label in mean.coords.variables.items() if label.dims == (dim,)}

    def picked(data: xr.DataArray) -> xr.DataArray:
        own = data.variable.isel({"condition": picks, dim: xr.Variable(dim, np.arange(len(best)))})
        return xr.DataArray(own.where(picks >= 0), coords).sortby(list(keys))

    return [None if each is None else picked(each) for each in (mean, *beside)]


def add_contrast_responses(responses: Evoked, found: Findings) -> None:
    if EYES[0] not in responses.mean.coords:
        raise InputError("the conditions have no contrast")
    if keys := own_keys(responses.mean):
        first, second = (responses.mean[eye].fillna(0) for eye in EYES)
        one_series = np.any(
            [each.all("condition") for each in (first == second, first == 0, second == 0)], axis=0
        )
        if not one_series.all() or any(stimulus_key(key) and key not in CONTRASTS for key in keys):
            raise InputError(
                "the units were shown different conditions, which differ in more than contrast; fit them "
                "with popsim fit"
            )
        _add_fits(fit(responses.trials, "naka-rushton"), found, "")
        return
    mean, error, trials = best_series(EYES, responses.mean, responses.error, responses.trials)
    assert mean is not None and trials is not None
    left, right = (mean[eye].values for eye in EYES)
    is_lone = responses.mean[EYES[0]].attrs.get("comment") == IN_BOTH_EYES
    series = {"left": right == 0, "right": left == 0, "all" if is_lone else "both": left == right}
    series = {eye: own for eye, own in series.items() if own.sum() > 1}
    if not series:
        raise InputError("no eye was shown two or more contrasts above 0")
    highest = np.maximum(left, right)
    fine = np.geomspace(highest.min() / 2, highest.max(), 60)
    curves, fitted = {}, {}
    for eye, own in series.items():
        curve, single = _along_contrast(mean, own), _along_contrast(trials, own)
        spread = None if error is None else _along_contrast(error, own)
        curves[eye] = interval(curve, spread, responses.n_trials).rename(contrast="contrast_level")
        if own.sum() < _FEWEST_CONTRASTS:
            continue
        if responses.has_baseline:
            fits = fit(single, "naka-rushton", fixed={"baseline": 0})
        else:
            fits = fit(single, "naka-rushton", free="baseline")
        fitted[eye] = predict(fits, xr.DataArray(fine, {"fitted_contrast": fine})).mean(responses.dim)
        where = {"all": "", "both": ", both eyes"}.get(eye, f", {eye} eye")
        _add_fits(fits, found, where, "" if eye == "all" else f"_{eye}")
        if eye in ("all", "both") and responses.has_baseline:
            with_blank = curve.reindex(contrast=np.append(0, curve["contrast"]), fill_value=0.0)
            index = supersaturation(
                with_blank, standard_error=None if spread is None else _typical(spread, "contrast")
            )
            found.add_measure("supersaturation", index, "supersaturation")
    for name, each, text in (
        ("contrast_response", curves, "response"),
        ("contrast_fit", fitted, "mean of the fits"),
    ):
        if each:
            joined = xr.concat([own.reset_coords(drop=True) for own in each.values()], "eyes", join="outer")
            found.add(name, joined.assign_coords(eyes=np.array(list(each), object)), text)


def _along_contrast(data: xr.DataArray, rows: NDArray[np.bool_]) -> xr.DataArray:
    own = data.isel(condition=rows)
    contrast = np.maximum(*(own[eye].values for eye in EYES))
    return own.drop_vars(EYES).rename(condition="contrast").assign_coords(contrast=contrast)


def _typical(error: xr.DataArray, dim: str) -> xr.DataArray:
    return (error**2).mean(dim) ** 0.5


def _add_fits(fits: xr.Dataset, found: Findings, where: str, suffix: str = "") -> None:
    """A parameter that is undetermined or on its bound has no value, and nor has `r_max` without `c50`."""
    good = fits["converged"] & ~fits["noisy"]
    free = {
        name: ~fits["flags"].str.contains(rf"\b{name} (?:at bound|undetermined)")
        for name in ("c50", "n", "r_max")
    }
    measures = {
        "c50": (fits["c50"].where(free["c50"]), "semi-saturation contrast", "1"),
        "half_max_contrast": (fits["half_max_contrast"], "half-maximum contrast", "1"),
        "exponent": (fits["n"].where(free["n"]), "exponent", "1"),
        "r_max": (fits["r_max"].where(free["c50"] & free["r_max"]), "r_max", None),
    }
    for name, (values, text, units) in measures.items():
        if (values := values.where(good)).isnull().any():
            values.attrs["nan_reason"] = _POOR_FIT
        found.add_measure(name + suffix, values, text + where, units)


def add_binocular(responses: Evoked, found: Findings) -> None:
    if EYES[0] not in responses.mean.coords or own_keys(responses.mean):
        raise InputError("needs responses to each eye alone, at contrasts that the units share")
    mean, error = best_series(EYES, responses.mean, responses.error)
    assert mean is not None
    noise = None if error is None else _typical(error, "condition")
    # One eye may suppress a unit, which takes the index beyond 1.
    balance = dominance.mitchell_index(mean, pooled=True, standard_error=noise).clip(-1, 1)
    found.add_measure("eye_balance", balance, "ocular dominance (1 = left eye only)")
    found.add_measure("dominance", abs(balance).assign_attrs(balance.attrs), "strength of ocular dominance")
    grid = interval(contrast_grid(mean)).rename(contrast_left="left_level", contrast_right="right_level")
    found.add("contrast_grid", grid, "response to each pairing of contrasts")
    with found.attempt("binocular summation"):
        additivity = binocular.additivity(mean, standard_error=noise)
        by_contrast = median_interval(additivity).rename(contrast="balanced_level")
        found.add("additivity_by_contrast", by_contrast, "both eyes / (left + right)", "1")
        highest = additivity.isel(contrast=-1)
        found.add_measure(
            "additivity", highest, f"both eyes / (left + right), at contrast {float(highest['contrast']):g}"
        )
        modulation = binocular.binocular_modulation(mean, pooled=True, standard_error=noise)
        found.add_measure("binocular_modulation", modulation, "(both - dominant) / (both + dominant)")


def add_tuning(responses: Evoked, found: Findings) -> None:
    for key, (name, fewest, _) in TUNING.items():
        label = find_key(responses.mean, key)
        if label is None or "condition" not in responses.mean[label].dims:
            continue
        shown = responses.mean[label].where(~blanks(responses.mean)).values
        levels = np.unique(shown[np.isfinite(shown)].round(LABEL_DECIMALS))
        if levels.size < 2 or (name == "orientation" and find_key(responses.mean, "direction_deg")):
            continue
        with found.attempt(f"{name} tuning"):
            if levels.size < fewest:
                raise InputError(f"needs {fewest} values of {label}, but there are {levels.size}")
            if own_keys(responses.mean):
                levels = np.linspace(np.nanquantile(shown, 0.05), np.nanquantile(shown, 0.95), _COMMON_LEVELS)
            measured = each_with_own_conditions(
                partial(_tuned, label, key, levels), responses.mean, responses.error
            )
            _add_curve(measured, key, responses.n_trials, found)


def _tuned(
    label: str, key: str, levels: NDArray, means: xr.DataArray, errors: xr.DataArray | None
) -> xr.Dataset:
    mean, error = (
        None if each is None else each.swap_dims(condition=label).rename({label: key} if label != key else {})
        for each in best_series([label], means, errors)
    )
    assert mean is not None
    indices = [index(mean, key, standard_error=error) for index in TUNING[key][2]]
    if key in ("orientation_deg", "direction_deg") and np.ptp(mean[key].values) > 180:
        indices.append(tuning.direction_index(mean, key, standard_error=error))
    if key.startswith("phase"):
        depth = harmonics.disparity_modulation(mean, key, standard_error=error)["modulation"]
        indices.append(
            depth.rename("phase_modulation").assign_attrs(long_name="modulation by phase", units="1")
        )
    curves = {
        name: xr.apply_ufunc(
            lambda own: np.interp(levels, mean[key].values, own, np.nan, np.nan),
            each.drop_vars(key), input_core_dims=[[key]], output_core_dims=[["level"]], vectorize=True,
        ).assign_coords(level=levels)
        for name, each in (("curve", mean), ("error", mean * np.nan if error is None else error))
    }  # fmt: skip
    return xr.Dataset(curves | {str(each.name): each for each in indices})


def _add_curve(measured: xr.Dataset, key: str, n_trials: int, found: Findings) -> None:
    name, curve = TUNING[key][0], measured["curve"]
    error: xr.DataArray | None = measured["error"]
    setting, _, suffix = key.rpartition("_")
    about = {
        "long_name": setting.replace("_", " "),
        "units": {"hz": "Hz", "cpd": "cycles/deg"}.get(suffix, suffix),
    }
    if name in _PERIODS_DEG and round(np.ptp(curve["level"].values), 3) in _PERIODS_DEG[name]:
        # The last angle is the first again.
        curve, error = (each.isel(level=slice(-1)) for each in (curve, measured["error"]))
    gaps, size = np.diff(curve["level"].values), curve.sizes["level"]
    is_circle = any(abs(size * gaps[0] - period) < 0.5 for period in _PERIODS_DEG.get(name, ()))
    if is_circle and np.ptp(gaps) < 0.01 * gaps[0] and curve.size > size:
        # Units prefer different angles, so their plain mean would be flat.
        turns = np.arange(size) - size // 2
        picks = (curve.fillna(-np.inf).argmax("level").variable + xr.Variable("level", turns)) % size
        curve = curve.copy(data=np.take_along_axis(curve.values, picks.transpose(*curve.dims).values, -1))
        curve, about["long_name"] = curve.assign_coords(level=turns * gaps[0]), f"{name} from each one's best"
        error = None  # there are several units, whose spread gives the interval
    summary = interval(curve, error, n_trials).rename(level=f"{name}_level")
    summary[f"{name}_level"].attrs = about
    found.add(f"{name}_tuning", summary, f"{name} tuning")
    for index, values in measured.drop_vars(["curve", "error"]).items():
        reason = {"nan_reason": measured.attrs["nan_reason"]} if "nan_reason" in measured.attrs else {}
        about = {"bandwidth_deg": "orientation half-width", "bandwidth_octaves": "frequency bandwidth"}
        text = about.get(str(index), values.attrs["long_name"])
        found.add_measure(str(index), values.assign_attrs(reason), text, values.attrs["units"])
