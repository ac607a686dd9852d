"""The spatial analyses of dye imaging in Sit et al. (2009): Gaussian fits and distance bins.

Images have `x` and `y` in mm, and the blank already subtracted. NaN pixels (a vessel, a mask) are skipped.
A Gaussian that does not stand above the noise is NaN. `standard_error` is that of each pixel; without it,
the noise is judged from what the Gaussian leaves unexplained. `popsim.analysis.edges` has the paper's
analysis of time courses.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import leastsq

from popsim._core.arguments import require_number
from popsim.analysis import _kinds, _labels
from popsim.analysis._entry import analysis_of
from popsim.analysis._noise import StandardError, noise_ceiling
from popsim.analysis._reasons import IN_NOISE, Reasons, withhold
from popsim.errors import InputError
from popsim.recordings.labels import LABEL_DECIMALS, Floats, numbers, require, without

__all__ = ["distance_bins", "fit_gaussian", "fit_profile"]

_NO_FIT = "no Gaussian fits"
# A Gaussian that falls by less than this share of its height within the image has no width to measure.
_LEAST_FALL = 0.1
# A fit absorbs slow noise, which then seems absent. So averaging over more pixels than this earns no credit.
_MOST_POOLED = 10
_HARMLESS_DIP = 0.02  # below 0, as a share of the peak


class _Gaussians(NamedTuple):
    amplitude: Floats
    centre: Floats
    covariance: Floats
    r2: Floats
    faults: Reasons


@analysis_of("responses", prefer=["vsdi", "vsdi_trials"], evoked=True)
def fit_gaussian(
    image: xr.DataArray, *, centre_mm: tuple[float, float] | None = None, standard_error: StandardError = None
) -> xr.Dataset:
    """Fit an elongated 2-D Gaussian to each image.

    Returns `amplitude`, `centre_x_mm`, `centre_y_mm`, `sigma_major_mm`, `sigma_minor_mm`, `angle_deg` (of
    the major axis, from x towards y, -90 to 90), `r2` and `converged`. An image with no peak to fit is NaN.
    The paper fits the mean over 160-260 ms, finds the centre from contrasts of 25% and more, and then
    holds it fixed: pass it as `centre_mm = (x, y)`.

    >>> x, y = (xr.DataArray(np.arange(-8.0, 9), {axis: np.arange(-8, 9)}) for axis in "xy")
    >>> fit = fit_gaussian(np.exp(-0.5 * (x / 2.1) ** 2 - 0.5 * (y / 1.8) ** 2))
    >>> round(float(fit.sigma_major_mm), 3), round(float(fit.sigma_minor_mm), 3)
    (2.1, 1.8)
    """
    amplitude, centre, covariance, r2, faults = _fit_each(
        image, ("x", "y"), _centre(centre_mm), standard_error
    )
    xx, xy, yy = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    elongation = np.hypot(xx - yy, 2 * xy)
    result = {
        "amplitude": amplitude,
        "centre_x_mm": centre[..., 0],
        "centre_y_mm": centre[..., 1],
        "sigma_major_mm": np.sqrt((xx + yy + elongation) / 2),
        "sigma_minor_mm": np.sqrt((xx + yy - elongation) / 2),
        "angle_deg": np.degrees(np.arctan2(2 * xy, xx - yy)) / 2,
        "r2": r2,
        "converged": np.isfinite(r2),
    }
    fits = _labels.as_dataset({name: without(image, ("x", "y"), values) for name, values in result.items()})
    return withhold(fits, faults, _NO_FIT)


@analysis_of("responses", prefer=["vsdi", "vsdi_trials"], evoked=True)
def fit_profile(profile: xr.DataArray, dim: str = "x", *, standard_error: StandardError = None) -> xr.Dataset:
    """Fit a Gaussian along one axis: `amplitude`, `centre_mm`, `sigma_mm`, `r2` and `converged`.

    >>> x = xr.DataArray(np.arange(-8.0, 9), {"x": np.arange(-8, 9)})
    >>> round(float(fit_profile(np.exp(-0.5 * (x / 2.1) ** 2)).sigma_mm), 3)
    2.1
    """
    amplitude, centre, covariance, r2, faults = _fit_each(profile, (dim,), None, standard_error)
    result = {
        "amplitude": amplitude,
        "centre_mm": centre[..., 0],
        "sigma_mm": np.sqrt(covariance[..., 0, 0]),
        "r2": r2,
        "converged": np.isfinite(r2),
    }
    fits = _labels.as_dataset({name: without(profile, (dim,), values) for name, values in result.items()})
    return withhold(fits, faults, _NO_FIT)


@analysis_of("samples", prefer=["vsdi", "vsdi_trials"], evoked=True)
def distance_bins(
    image: xr.DataArray,
    *,
    centre_mm: tuple[float, float] = (0.0, 0.0),
    angle_deg: float = 0.0,
    bin_mm: float = 0.5,
    strip_mm: float = 1.0,
    max_distance_mm: float = 3.0,
) -> xr.DataArray:
    """Average the pixels in rings about the centre that also lie in a strip along the major axis (Fig. 1C).

    `distance_mm` is each ring's middle: 0.25 to 2.75 by default, as in the paper. A ring holds its inner
    edge but not its outer one, and the strip holds both of its edges. The coordinates `n_pixels` and
    `mean_distance_mm` say what each bin caught. Data without `y` are taken to lie along the major axis.

    >>> x = np.arange(-2.95, 3, 0.1)
    >>> distance_bins(xr.DataArray(abs(x), {"x": x})).values.round(2).tolist()
    [0.25, 0.75, 1.25, 1.75, 2.25, 2.75]
    """
    require(image, "x")
    require_number("angle_deg", angle_deg)
    for name, length in (("bin_mm", bin_mm), ("strip_mm", strip_mm), ("max_distance_mm", max_distance_mm)):
        require_number(name, length, positive=True)
    count = int(max_distance_mm / bin_mm + 1e-9)
    if count < 1:
        raise InputError(f"max_distance_mm: must be at least bin_mm ({bin_mm:g}), not {max_distance_mm:g}")
    dims = ("x", "y") if "y" in image.dims else ("x",)
    points, values = _pixels(image, dims)
    offset = points - np.asarray(_centre(centre_mm))[: len(dims)]
    angle = np.radians(angle_deg)
    across = offset @ [-np.sin(angle), np.cos(angle)] if len(dims) == 2 else np.zeros(len(offset))
    distance = np.linalg.norm(offset, axis=1)
    ring = np.floor((distance / bin_mm).round(LABEL_DECIMALS))
    in_strip = (np.abs(across) - strip_mm / 2).round(LABEL_DECIMALS) <= 0
    members = [in_strip & (ring == index) for index in range(count)]
    for index, member in enumerate(members):
        if not member.any():
            raise InputError(
                f"image: no pixel lies {index * bin_mm:g} to {(index + 1) * bin_mm:g} mm from the centre; "
                "widen bin_mm or lower max_distance_mm"
            )
    caught = [values[..., member].astype(np.float64) for member in members]
    with np.errstate(invalid="ignore"):
        means = np.stack([np.nansum(part, -1) / (~np.isnan(part)).sum(-1) for part in caught], axis=-1)
    rest = without(image, dims, means[..., 0])
    return xr.DataArray(
        means, rest.coords, (*rest.dims, "distance_mm"), image.name, image.attrs
    ).assign_coords(
        distance_mm=((np.arange(count) + 0.5) * bin_mm).round(LABEL_DECIMALS),
        n_pixels=("distance_mm", [member.sum() for member in members]),
        mean_distance_mm=("distance_mm", [distance[member].mean() for member in members]),
    )


def _centre(centre_mm: tuple[float, float] | None) -> Floats | None:
    if centre_mm is None:
        return None
    try:
        centre = np.array([float(value) for value in centre_mm])
    except (TypeError, ValueError):
        centre = np.array([])
    if centre.size != 2 or not np.isfinite(centre).all():
        raise InputError("centre_mm: must be two finite numbers, (x, y)")
    return centre


def _pixels(image: xr.DataArray, dims: tuple[str, ...]) -> tuple[Floats, Floats]:
    """Each pixel's position (pixel, axis), and the values with the pixels as their last axis."""
    require(image, *dims)
    axes = np.meshgrid(*(numbers(image, dim) for dim in dims), indexing="ij")
    points = np.stack([axis.ravel() for axis in axes], axis=1)
    values = image.transpose(..., *dims).values
    return points, values.reshape(*values.shape[: -len(dims)], len(points))


def _fit_each(
    image: xr.DataArray, dims: tuple[str, ...], centre: Floats | None, standard_error: StandardError
) -> _Gaussians:
    points, values = _pixels(image, dims)
    _kinds.refuse_raw_frames(image)
    for dim in dims:
        if np.unique(image[dim]).size < 4:
            raise InputError(f"{dim}: needs at least four positions to fit a Gaussian")
    shape, rank = values.shape[:-1], len(dims)
    amplitude, centres, covariance, r2 = (
        np.full(shape + tail, np.nan) for tail in ((), (rank,), (rank, rank), ())
    )
    fitted = np.full(values.shape, np.nan)
    for place in np.ndindex(shape):
        used = np.isfinite(values[place])
        if fit := _fit_one(points[used], values[place][used].astype(np.float64), centre):
            amplitude[place], centres[place], covariance[place], r2[place], fitted[place][used] = fit
    rest = without(image, dims, r2)
    return _Gaussians(amplitude, centres, covariance, r2, _faults(values, fitted, rest, standard_error))


def _faults(values: Floats, fitted: Floats, rest: xr.DataArray, standard_error: StandardError) -> Reasons:
    """Why each fit is no measurement. Pixels are the last axis."""
    size, residual = np.abs(fitted), values - fitted
    top, lowest = np.fmax.reduce(size, axis=-1), np.fmin.reduce(size, axis=-1)
    count = np.maximum(np.isfinite(fitted).sum(axis=-1), 1)
    spread = np.nansum((size - (np.nansum(size, axis=-1) / count)[..., None]) ** 2, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        pooled = np.minimum(spread / (top - lowest) ** 2, _MOST_POOLED)
    # The fall is a difference between two places, each with its own noise.
    ceiling = np.sqrt(2) * noise_ceiling(residual, rest, standard_error, evoked=True, pooled=pooled)
    if standard_error is None and "trial" not in rest.dims:
        # Noise would take an image that falls towards 0 below it. Its lumps are then those of the cortex.
        least, most = np.fmin.reduce(values, axis=-1), np.fmax.reduce(values, axis=-1)
        ceiling = np.where((least > -_HARMLESS_DIP * most) & (least < most / 3), 0, ceiling)
    uniform = top - lowest < _LEAST_FALL * top
    return {
        "the image is nearly uniform; subtract the blank, or image a wider field": uniform,
        IN_NOISE: top - lowest < ceiling,
    }


def _fit_one(
    points: Floats, values: Floats, centre: Floats | None
) -> tuple[float, Floats, Floats, float, Floats] | None:
    """Fit `a exp(-|(p - centre) L|^2 / 2)`. A triangular L keeps the shape valid, with no angle to wrap."""
    rank = points.shape[1]
    rows, columns = np.tril_indices(rank)
    if values.size <= 1 + rank + rows.size or np.ptp(values) == 0:
        return None
    scale = np.abs(values).max()
    values = values / scale

    def unpack(guess: Floats) -> tuple[Floats, Floats, Floats]:
        factor = np.zeros((rank, rank))
        factor[rows, columns] = guess[1 : 1 + rows.size]
        middle = guess[-rank:] if centre is None else centre
        return middle, factor, (points - middle) @ factor

    def residual(guess: Floats) -> Floats:
        return guess[0] * np.exp(-0.5 * (unpack(guess)[2] ** 2).sum(axis=1)) - values

    def jacobian(guess: Floats) -> Floats:
        middle, factor, whitened = unpack(guess)
        bell = np.exp(-0.5 * (whitened**2).sum(axis=1, keepdims=True))
        slopes = [-(points - middle)[:, rows] * whitened[:, columns]]
        if centre is None:
            slopes.append(whitened @ factor.T)
        return np.hstack([bell, *(guess[0] * bell * slope for slope in slopes)])

    amplitude, middle, sigma = _best_round_gaussian(points, values, centre)
    start = np.concatenate([[amplitude], (rows == columns) / sigma, middle if centre is None else []])
    with np.errstate(over="ignore", invalid="ignore"):  # in the covariance of a spike, which is not used
        guess, _, _, _, status = leastsq(residual, start, Dfun=jacobian, full_output=True)
    middle, factor, _ = unpack(guess)
    precision = factor @ factor.T
    if status not in (1, 2, 3, 4) or not np.isfinite(guess).all() or np.linalg.cond(precision) > 1e12:
        return None
    r2 = 1 - (residual(guess) ** 2).mean() / values.var()
    return (
        guess[0] * scale,
        middle,
        np.linalg.inv(precision).astype(np.float64),
        r2,
        (residual(guess) + values) * scale,
    )


def _best_round_gaussian(
    points: Floats, values: Floats, centre: Floats | None
) -> tuple[float, Floats, float]:
    """A start that one noisy pixel cannot capture: the best of a few centres and widths."""
    if centre is None:
        weights = [values**2, values**4, np.abs(values) == 1]
        middles = np.array([np.average(points, axis=0, weights=weight) for weight in weights])
    else:
        middles = centre[None]
    sigmas = np.ptp(points, axis=0).max() / 2.0 ** np.arange(1, 7)
    squared = ((points - middles[:, None]) ** 2).sum(axis=-1)
    bells = np.exp(-0.5 * squared[:, None] / sigmas[:, None] ** 2)
    match = bells @ values
    amplitudes = match / np.maximum((bells**2).sum(axis=-1), 1e-12)
    middle, sigma = np.unravel_index((amplitudes * match).argmax(), match.shape)
    return amplitudes[middle, sigma], middles[middle], sigmas[sigma]
