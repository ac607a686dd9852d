"""Fit the published single-cell models to curves, whichever level they come from."""

import numpy as np
import xarray as xr

from popsim.fitting import fit, predict

# With r_max free, the average of the two eyes is their sum at half the scale, so the two are one rule here.
RULES = ("sum", "quadratic", "normalization")
RULE_MODELS = tuple(f"binocular-{rule}" for rule in RULES)
_FEWEST_IN_EACH_SERIES = 2


def tells_rules_apart(curves: xr.Dataset) -> bool:
    """Whether each eye alone, and both together, were shown at enough contrasts to fit a rule."""
    if "binocular_response" not in curves:
        return False
    shown = curves["binocular_response"].notnull().any("member").values
    return min(shown[1:, 0].sum(), shown[0, 1:].sum(), shown[1:, 1:].sum()) >= _FEWEST_IN_EACH_SERIES


def published_model(curves: xr.Dataset) -> tuple[str, str] | None:
    """The model that stands for a single cell, and the curve that it is fitted to."""
    if tells_rules_apart(curves):
        return "binocular-normalization", "binocular_response"
    return ("naka-rushton", "contrast_response") if has(curves, "contrast_response") else None


def has(curves: xr.Dataset, name: str) -> bool:
    return name in curves and bool(curves[name].notnull().any())


def fit_curves(curve: xr.DataArray, model: str, threads: int | None) -> xr.Dataset:
    """A fit for each member; NaN for one with no curve. Equal curves are fitted once."""
    curve = curve.reset_coords(drop=True)
    flat = curve.values.reshape(curve.sizes["member"], -1)
    _, first, place = np.unique(np.nan_to_num(flat), axis=0, return_index=True, return_inverse=True)
    fits = fit(curve.isel(member=first), model, threads=threads)
    return fits.isel(member=place.ravel())


def predicted(fits: xr.Dataset, curve: xr.DataArray) -> xr.DataArray:
    """What the fits give for the conditions of a curve."""
    if "contrast" not in curve.dims:
        contrasts = [curve["contrast_left"], curve["contrast_right"]]
    elif fits.attrs["model"] in RULE_MODELS:
        contrasts = [curve["shown_left"], curve["shown_right"]]
    else:
        contrasts = [curve["contrast"]]
    values = predict(fits, *contrasts).transpose(*curve.dims).values
    return curve.copy(data=np.where(curve.notnull(), values, np.nan))


def model_levels(curves: xr.Dataset, threads: int | None) -> xr.Dataset | None:
    """The members with the model's curves in place of theirs. It has none for tuning or time."""
    if (chosen := published_model(curves)) is None:
        return None
    model, fitted = chosen
    fits = fit_curves(curves[fitted], model, threads)
    modelled = {
        name: predicted(fits, curve) if name in (fitted, "contrast_response") else curve.where(False)
        for name, curve in curves.data_vars.items()
    }
    level = curves["member_level"].copy(data="model_" + curves["member_level"].values)
    return curves.assign(modelled).assign_coords(member_level=level.variable)
