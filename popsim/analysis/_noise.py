"""Is there a response above the noise? One test for every analysis that times or sizes a response.

An analysis compares the height that it relies on with `noise_ceiling`, and gives NaN if it is lower.
"""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri, stdtrit

from popsim._core.arguments import require_aligned
from popsim.errors import InputError
from popsim.recordings.labels import Floats

StandardError = xr.DataArray | float | None

_FALSE_ALARMS = 0.01
_FEWEST_SAMPLES, _LONG_CURVE = 5, 30
# For white Gaussian noise with an SD of 1: the mean protrusion, and the root mean square zigzag.
_WHITE_PROTRUSION, _WHITE_ZIGZAG = 1 / np.sqrt(np.pi), 0.8
# Slow noise is believed up to this many times the fast noise, of which a noise-free curve has none.
_SLOW_PER_FAST = 10
_MOST_STEPS = 6  # between the two closest values of a curve of counts
_SAMPLES_AT_ONCE = 100_000  # bounds the memory of the intermediate arrays


def noise_ceiling(
    curves: Floats,
    like: xr.DataArray,
    standard_error: StandardError,
    *,
    n_baseline: int = 0,
    evoked: bool = False,
    pooled: ArrayLike = 1,
    n_curves: int = 1,
) -> Floats:
    """The height that noise alone passes, somewhere along a curve, in about one curve of a hundred.

    The samples of `curves` lie along its last axis, and `like` labels the others. Without `standard_error`
    the noise is the largest of what these suggest: the curve's zigzags, the spread along `trial`, the
    first `n_baseline` samples, and the dips below 0 of an `evoked` response. `pooled` is the number of
    samples that the height averages, which tames only the fast part of the noise. `n_curves` is how many
    curves are searched for one answer.
    """
    given = _trial_spread(curves, like) if standard_error is None else _typical_error(standard_error, like)
    known, share = (np.broadcast_to(each, like.shape).ravel() for each in (given, 1 / np.maximum(pooled, 1)))
    rows, ceilings = curves.reshape(like.size, curves.shape[-1]), np.empty(like.size)
    n_rows = max(_SAMPLES_AT_ONCE // curves.shape[-1], 1)
    for part in (slice(first, first + n_rows) for first in range(0, like.size, n_rows)):
        block, total = rows[part], known[part]
        count = np.maximum(np.isfinite(block).sum(axis=-1), _FEWEST_SAMPLES)
        chance, fast = _FALSE_ALARMS / count / n_curves, _fast_noise(block)
        multiple = normal = -ndtri(chance)
        if standard_error is None:
            own = np.clip(_slow_noise(block, evoked), fast, _SLOW_PER_FAST * fast)
            total = np.maximum(np.maximum(total, own), _baseline_noise(block, n_baseline))
            total = np.where(_is_noise_free(block, n_baseline), known[part], total)
            multiple = -stdtrit(count, chance)  # Student's t: a few samples tell the noise only roughly
        gaussian = multiple * np.sqrt(total**2 - np.minimum(fast, total) ** 2 * (1 - share[part]))
        # A few spikes reach further than Gaussian noise does: the Cornish-Fisher term for Poisson counts.
        ceilings[part] = gaussian + _one_spike(block, total) * share[part] * (normal**2 - 1) / 6
    return ceilings.reshape(like.shape)


def crossed_by_noise(
    curves: Floats, level: ArrayLike, first: NDArray[np.intp], ceiling: Floats, *, falling: bool = False
) -> NDArray[np.bool_]:
    """Whether a curve that reaches `level` at sample `first` turns back before it has cleared the noise.

    A `falling` curve is given as its drop from its largest sample. Noise lifts that sample, so there the
    level itself must clear the noise.
    """
    if falling:
        return np.asarray(level) < ceiling
    since = np.arange(curves.shape[-1]) >= first[..., None]
    returned = np.logical_or.accumulate(since & (curves < np.asarray(level)[..., None]), axis=-1)
    return np.where(since & ~returned, curves, -np.inf).max(axis=-1) < ceiling


def _typical_error(standard_error: xr.DataArray | float, like: xr.DataArray) -> Floats:
    """The root mean square of `standard_error` over the dimensions that `like` lacks, in its shape."""
    error = xr.DataArray(standard_error) if np.isscalar(standard_error) else standard_error
    if not isinstance(error, xr.DataArray) or error.dtype.kind not in "fiu" or (error < 0).any():
        raise InputError("standard_error: must be a number or a DataArray, and not negative")
    variance = (error.astype(np.float64) ** 2).mean([dim for dim in error.dims if dim not in like.dims])
    require_aligned({"data": like, "standard_error": variance})
    # Noise of unknown size could be of any size.
    return np.sqrt(variance.fillna(np.finfo(np.float32).max).variable.set_dims(dict(like.sizes)).values)


def opened_at_trough(curves: Floats) -> Floats:
    """Curves around a circle, cut at their lowest sample, which then stands at both ends."""
    lowest = np.where(np.isnan(curves), np.inf, curves).argmin(axis=-1)[..., None]
    size = curves.shape[-1]
    return np.take_along_axis(curves, (lowest + np.arange(size + (size >= _FEWEST_SAMPLES))) % size, axis=-1)


def _fast_noise(curves: Floats) -> Floats:
    """The SD of the noise from one sample to the next.

    A response may rise and fall, but only noise turns back at once, so a smooth curve has exactly 0.
    """
    if curves.shape[-1] < _FEWEST_SAMPLES:
        return np.zeros(curves.shape[:-1])
    ends = [(0, 0)] * (curves.ndim - 1) + [(1, 1)]
    turns = np.abs(_protrusions(curves, 1))
    beside = np.pad(np.nan_to_num(turns), ends)
    # A turn counts only as far as one beside it is of a like size.
    zigzags = np.minimum(turns, 3 * np.maximum(beside[..., :-2], beside[..., 2:]))
    flat = np.pad(np.diff(curves) == 0, ends, constant_values=True)
    zigzags = np.where(flat[..., :-3] | flat[..., 3:], turns, zigzags)  # a spike beside empty bins
    # The largest may be a sharp response, and a long curve can spare the rebounds beside it as well.
    from_largest = np.abs(np.arange(turns.shape[-1]) - np.nan_to_num(zigzags).argmax(axis=-1)[..., None])
    kept = from_largest > (curves.shape[-1] >= _LONG_CURVE)
    return np.sqrt(_mean(np.where(kept, zigzags**2, np.nan))) / _WHITE_ZIGZAG


def _one_spike(curves: Floats, noise: Floats) -> Floats:
    """The step by which counts change. It is next to nothing in a continuous or a noise-free signal."""
    steps = np.abs(np.diff(curves))
    tied = steps <= 0.01 * noise[..., None]
    smallest = np.where(tied | np.isnan(steps), np.inf, steps).min(axis=-1, initial=np.inf)
    return np.where(tied.sum(axis=-1) > 1, np.minimum(smallest, 10 * noise), 0)


def _slow_noise(curves: Floats, evoked: bool) -> Floats:
    """The SD of noise that is too slow to zigzag. It makes both humps and dips; a response, one of them."""
    if curves.shape[-1] < _FEWEST_SAMPLES:
        return np.zeros(curves.shape[:-1])
    turns = _protrusions(curves, max(curves.shape[-1] // 6, 1))
    wandering = 2 * np.minimum(_mean(turns.clip(min=0)), _mean((-turns).clip(min=0))) / _WHITE_PROTRUSION
    return np.maximum(wandering, np.sqrt(_mean(np.where(evoked & (curves < 0), curves**2, np.nan))))


def _protrusions(curves: Floats, lag: int) -> Floats:
    """How far each sample lies above, or below, both of those that are `lag` before and after it."""
    before, middle, after = curves[..., : -2 * lag], curves[..., lag:-lag], curves[..., 2 * lag :]
    return middle - np.clip(middle, np.minimum(before, after), np.maximum(before, after))


def _trial_spread(curves: Floats, like: xr.DataArray) -> Floats | float:
    """The SD of one trial about the mean of all."""
    if like.sizes.get("trial", 0) < 2:
        return 0.0
    axis = like.get_axis_num("trial")
    variance = _mean(_variance(np.moveaxis(curves, axis, -1))) / (1 - 1 / like.sizes["trial"])
    return np.expand_dims(np.sqrt(variance), axis)


def _baseline_noise(curves: Floats, n_baseline: int) -> Floats | float:
    """The SD that the samples before the stimulus imply, unless they are an earlier, smooth response."""
    if n_baseline < _FEWEST_SAMPLES:
        return 0.0
    baseline = curves[..., :n_baseline]
    turns = (np.abs(_protrusions(baseline, 1)) > 0).sum(axis=-1)
    spread = np.where(turns > 2, np.sqrt(_variance(baseline)), 0)
    # Detrending leaves the baseline exactly level, and makes the error of its slope a drift ever after.
    time = np.arange(curves.shape[-1]) - (n_baseline - 1) / 2
    time = time / np.linalg.norm(time[:n_baseline])
    detrended = np.hypot(baseline @ time[:n_baseline], _mean(baseline)) < 0.02 * spread
    return spread * np.sqrt(1 + detrended * np.mean(time**2))


def _is_noise_free(curves: Floats, n_baseline: int) -> NDArray[np.bool_]:
    """Whether a curve holds exactly still before the stimulus. Its zigzags are then a response to flicker.

    Counts of spikes can hold still by chance, but all their values lie whole steps apart.
    """
    if n_baseline < 3:  # detrending levels two samples, whatever their noise
        return np.zeros(len(curves), bool)
    gaps = np.diff(np.sort(curves))
    gaps = np.where(gaps > 1e-4 * np.ptp(curves, axis=-1, keepdims=True), gaps, np.nan)
    steps = gaps / np.fmin.reduce(gaps, axis=-1, keepdims=True)
    counted = [
        ~(np.abs(n * steps - np.rint(n * steps)) > 0.01).any(axis=-1) for n in range(1, _MOST_STEPS + 1)
    ]
    return (np.ptp(curves[:, :n_baseline], axis=-1) == 0) & ~np.any(counted, axis=0)


def _variance(values: Floats) -> Floats:
    return _mean((values - _mean(values)[..., None]) ** 2)


def _mean(values: Floats) -> Floats:
    """Along the last axis, skipping NaN; 0 if there is nothing else."""
    return np.nansum(values, axis=-1) / np.maximum(np.isfinite(values).sum(axis=-1), 1)
