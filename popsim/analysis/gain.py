"""Sites of contrast gain control (Truchard et al., 2000) and response gain (Georgeson & Sengpiel, 2021)."""

from typing import Any, Literal

import numpy as np
import xarray as xr

from popsim._core.arguments import checked_number, require_aligned, require_labelled
from popsim.analysis._labels import as_dataset
from popsim.analysis._noise import StandardError, noise_ceiling
from popsim.analysis._reasons import IN_NOISE, withhold
from popsim.errors import InputError, suggest
from popsim.recordings.conditions import spread
from popsim.recordings.labels import coordinate, without

__all__ = ["gain_slope", "response_gain", "split_gains"]


def gain_slope(gain: xr.DataArray, *, standard_error: StandardError = None) -> xr.DataArray:
    """The slope of gain against `contrast` on log-log axes: -1 is complete gain control, and 0 is none.

    Zero contrast, and gains that are NaN or not positive, are skipped. Fewer than two contrasts give NaN,
    as do gains that could all be noise. `standard_error` is that of each gain; without it the noise is
    judged from the gains, which are few.

    >>> round(float(gain_slope(xr.DataArray([10.0, 1.0], coords={"contrast": [0.005, 0.5]}))), 6)
    -0.5
    """
    contrast = _contrasts("gain", gain)
    tested = np.flatnonzero(contrast > 0)[np.argsort(contrast[contrast > 0])]
    curves = gain.transpose(..., "contrast").values[..., tested]
    curves = (np.abs(curves) if np.iscomplexobj(curves) else curves).astype(float)
    slopes = without(gain, ("contrast",), _regress(_log(contrast[tested]), _log(curves), True)[0])
    in_noise = np.fmax.reduce(curves, axis=-1) < noise_ceiling(curves, slopes, standard_error, evoked=True)
    return withhold(slopes.rename("gain_slope"), {IN_NOISE: in_noise}, "fewer than two gains are above 0")


def split_gains(
    net_varied: xr.DataArray,
    net_fixed: xr.DataArray,
    *,
    reference_contrast: float | None = None,
    reading: Literal["standard", "interocular-suppression"] = "standard",
) -> xr.Dataset:
    """Split the two eyes' net gains into a monocular and a binocular part (Truchard et al., 2000, eq. 2-3).

    The net gains run along `contrast`, the varied eye's. They may be complex, with the lag as their angle. A
    change that both eyes share is `binocular_gain`, and what the varied eye loses beyond it is
    `monocular_gain`. The data can't tell that from the `interocular-suppression` reading, in which the varied
    eye's whole change is `monocular_gain` and the fixed eye's is `interocular_gain`.

    Each part comes with its `_slope` and `_lag_deg`. Gains and lags are relative to `reference_contrast`, by
    default the highest; one that was not tested is reached along the nearest segment on log-log axes.

    >>> contrast = {"contrast": [0.05, 0.5]}
    >>> parts = split_gains(xr.DataArray([60.0, 10.0], contrast), xr.DataArray([24.0, 20.0], contrast))
    >>> parts.monocular_gain.values.round(6).tolist(), parts.binocular_gain.values.round(6).tolist()
    ([5.0, 1.0], [1.2, 1.0])
    """
    readings = ("standard", "interocular-suppression")
    if reading not in readings:
        raise InputError(f"reading: no reading '{reading}'; {suggest(reading, readings)}")
    contrast = _contrasts("net_varied", net_varied)
    _contrasts("net_fixed", net_fixed)
    require_aligned({"net_varied": net_varied, "net_fixed": net_fixed})
    if reference_contrast is None:
        reference_contrast = contrast.max()
    reference = checked_number("reference_contrast", reference_contrast, 0, 1, above_low=True)
    tested = np.flatnonzero(contrast > 0)[np.argsort(contrast[contrast > 0])]
    upper = np.clip(np.searchsorted(contrast[tested], reference), 1, tested.size - 1)
    near, far = sorted(tested[upper - 1 : upper + 1], key=lambda i: abs(np.log(contrast[i] / reference)))
    fraction = np.log(reference / contrast[near]) / np.log(contrast[far] / contrast[near])

    def relative(net: np.ndarray) -> np.ndarray:
        net = np.where(net == 0, np.nan, net).astype(complex)
        with np.errstate(invalid="ignore"):
            step = (net[..., far] / net[..., near]) ** fraction if fraction else 1.0
            return net / (net[..., near] * step)[..., None]

    along = [["contrast"]]
    varied, fixed = (
        xr.apply_ufunc(relative, net, input_core_dims=along, output_core_dims=along, keep_attrs=False)
        for net in (net_varied.compute(), net_fixed.compute())
    )
    if reading == "standard":
        parts = {"monocular": varied / fixed, "binocular": fixed}
    else:
        parts = {"monocular": varied, "interocular": fixed}
    variables = {}
    for site, part in parts.items():
        variables[f"{site}_gain"] = abs(part)
        variables[f"{site}_slope"] = gain_slope(part, standard_error=0)
        variables[f"{site}_lag_deg"] = part.copy(data=np.angle(part.values, deg=True))
    return as_dataset(variables).assign_attrs(reference_contrast=reference)


def response_gain(
    response: xr.DataArray, reference: xr.DataArray, over: str, *, intercept: bool = False
) -> xr.Dataset:
    """The factor that best rescales a `reference` tuning curve into `response` (Georgeson & Sengpiel, 2021).

    `over` is the tuning's dimension, or a coordinate of the conditions, such as direction. Conditions that
    differ otherwise are kept apart; `reference` has one such curve, or one for each. Subtract the spontaneous
    rate first. The line passes through the origin unless `intercept` is set. The result has `gain`,
    `gain_se`, `intercept`, and `r2`, which is near 1 if the tuning kept its shape. NaN is skipped.

    >>> control = xr.DataArray([36.0, 9.0, 5.0, 20.0], coords={"direction_deg": [0, 45, 90, 180]})
    >>> fit = response_gain(0.4 * control, control, over="direction_deg")
    >>> round(float(fit.gain), 6), round(float(fit.r2), 6)
    (0.4, 1.0)
    """
    for name, data in (("response", response), ("reference", reference)):
        require_labelled(name, data)
        if np.iscomplexobj(data):
            raise InputError(f"{name}: must be real; take the amplitude with abs()")
    y, x = spread("response", response, over), spread("reference", reference, over)
    require_aligned({"response": y, "reference": x})
    if y.sizes[over] < 2:
        raise InputError(f"response: needs at least two values of '{over}'")
    # Labels that are the same throughout the reference, such as "no adapter", say nothing of the response.
    x = x.drop_vars(
        [key for key, c in x.coords.items() if key not in x.dims and (c == c.values.flat[0]).all()]
    )
    for key in x.coords:
        if key in y.coords and not x[key].variable.equals(y[key].variable):
            raise InputError(
                f"reference: its '{key}' differs from the response's, so the curves don't pair up"
            )
    columns = xr.apply_ufunc(
        _regress,
        x,
        y,
        kwargs={"intercept": intercept},
        input_core_dims=[[over], [over]],
        output_core_dims=[[]] * 4,
        keep_attrs=False,
    )
    fit = as_dataset(dict(zip(("gain", "intercept", "gain_se", "r2"), columns, strict=True)))
    return fit.transpose(*(dim for dim in y.dims if dim != over), ...)


def _contrasts(name: str, gain: xr.DataArray) -> np.ndarray:
    require_labelled(name, gain)
    contrast = coordinate(name, gain, "contrast").values.astype(float)
    if "contrast" not in gain.dims or np.sum(contrast > 0) < 2 or np.unique(contrast).size < contrast.size:
        raise InputError(f"{name}: needs a 'contrast' dimension with at least two values above 0, each once")
    if contrast.min() < 0 or contrast.max() > 1:
        raise InputError(f"{name}: contrast must be from 0 to 1; divide percentages by 100")
    return contrast


def _log(values: np.ndarray) -> np.ndarray:
    return np.log(np.where(values > 0, values, np.nan))


def _regress(x: np.ndarray, y: np.ndarray, intercept: bool) -> tuple[Any, ...]:
    """Slope, intercept, the slope's standard error and R2 along the last axis, skipping NaN."""
    seen = np.isfinite(x) & np.isfinite(y)
    x, y, n = np.where(seen, x, 0).astype(float), np.where(seen, y, 0).astype(float), seen.sum(axis=-1)

    def ratio(top: Any, bottom: Any) -> Any:
        return top / np.where(bottom > 0, bottom, np.nan)

    x_mean, y_mean = ratio(x.sum(axis=-1), n), ratio(y.sum(axis=-1), n)
    y_centred = seen * (y - y_mean[..., None])
    if intercept:
        x, y = seen * (x - x_mean[..., None]), y_centred
    x_power = np.sum(x * x, axis=-1)
    slope = ratio(np.sum(x * y, axis=-1), x_power)
    sse = np.sum((y - slope[..., None] * x) ** 2, axis=-1)
    error = np.sqrt(ratio(ratio(sse, n - 1 - intercept), x_power))
    offset = y_mean - slope * x_mean if intercept else np.zeros_like(slope)
    return slope, offset, error, 1 - ratio(sse, np.sum(y_centred**2, axis=-1))
