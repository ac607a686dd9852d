"""Activity spread by slow lateral connections: the second rival of Sit et al. (2009, supplement 2).

`V(x, t) = c(x) A(t) + w integral G(x - x') c(x') A(t - |x - x'| / v) dx'`, with a logistic rise A. The
paper rejects it: at a speed that explains the later t50 of the periphery, t10 is later there too, and in
the dye signal it is not. Arguments and parameters broadcast; a plain list becomes a dimension.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import expit

from popsim._core.arguments import aligned
from popsim.errors import InputError
from popsim.models._field_inputs import (
    Floats,
    Value,
    Values,
    check_fields,
    for_each,
    labelled,
    number,
)

__all__ = ["Parameters", "fit_speed", "latency", "response"]

# Gauss-Legendre nodes for each side of the receiving unit, where the delay has its kink.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(96)
_SPEED_RANGE_MM_PER_MS = (100.0, 0.001)


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The stimulus, receptive field and lateral variances add up to the measured `sigma_mm` squared.

    The two widths are the paper's. It sweeps `rf_to_lateral` (the ratio of those two sigmas) and `weight`,
    and fits the speed, whose default is the one it quotes for the t50 wave. It prints no rise: the slope
    is its example for a rising edge, and `t50_ms` only shifts time. G is taken to have unit area.
    """

    weight: Value = 1.0
    rf_to_lateral: Value = 0.5
    speed_mm_per_ms: Value = 0.4
    sigma_mm: Value = 2.1
    stimulus_sigma_mm: Value = 0.5
    slope_per_ms: Value = 0.05
    t50_ms: Value = 80.0

    def __post_init__(self) -> None:
        check_fields(self, "0 or more", "weight", "rf_to_lateral")
        check_fields(self, "above 0", "speed_mm_per_ms", "sigma_mm", "stimulus_sigma_mm", "slope_per_ms")
        check_fields(self, "finite", "t50_ms")
        total, stimulus = aligned(xr.DataArray(self.sigma_mm), xr.DataArray(self.stimulus_sigma_mm))
        if (total <= stimulus).any():
            raise InputError("sigma_mm: must exceed stimulus_sigma_mm, to leave room for lateral spread")


_PUBLISHED = Parameters()


def response(x_mm: Values, time_ms: Values, parameters: Parameters = _PUBLISHED) -> xr.DataArray:
    """The response at instants after onset. The direct input at the centre rises to 1.

    >>> float(response(0.0, 80.0, Parameters(weight=0)))
    0.5
    """
    time = labelled("time_ms", time_ms, "finite", "time")
    if time.ndim > 1:
        raise InputError("time_ms: must have one dimension at most")

    def run(x: float, **constants: float) -> Floats:
        shares, arrivals = _paths(x, constants)
        return expit(constants["slope_per_ms"] * (time.values[..., None] - arrivals)) @ shares

    axes = {str(dim): time[dim].values for dim in time.dims}
    return for_each(run, _arguments(parameters, x_mm), axes).rename("response")


def latency(x_mm: Values, parameters: Parameters = _PUBLISHED, *, level: float = 0.1) -> xr.DataArray:
    """When the response at `x_mm` reaches `level` of its final size, in ms: t10 by default.

    >>> near, far = latency([0.25, 2.75]).values
    >>> bool(far - near > 2)
    True
    """
    if not 0 < number("level", level, "finite") < 1:
        raise InputError(f"level: must lie between 0 and 1, not {level:g}")

    def run(x: float, **constants: float) -> Floats:
        return np.array(_crossing(x, constants, level))

    return for_each(run, _arguments(parameters, x_mm), {}).rename("latency").assign_attrs(units="ms")


def fit_speed(
    t50_lag_ms: Values = 6.2,
    parameters: Parameters = _PUBLISHED,
    *,
    near_mm: float = 0.25,
    far_mm: float = 2.75,
) -> xr.DataArray:
    """The fastest speed, in mm/ms, that makes t50 later at `far_mm` than at `near_mm` by the measured lag.

    It is NaN where no speed down to 0.001 mm/ms does, as when the lateral input is too weak.

    >>> round(float(fit_speed()), 2)
    0.25
    """
    if number("far_mm", far_mm, "finite") <= number("near_mm", near_mm, "0 or more"):
        raise InputError(f"far_mm: must be beyond near_mm ({near_mm:g}), not {far_mm:g}")

    def run(lag: float, **constants: float) -> Floats:
        def excess(speed: float) -> float:
            trial = constants | {"speed_mm_per_ms": speed}
            return _crossing(far_mm, trial, 0.5) - _crossing(near_mm, trial, 0.5) - lag

        # The lag need not grow for ever as the speed falls, so walk down to the first bracket.
        faster = None
        for speed in np.geomspace(*_SPEED_RANGE_MM_PER_MS, 41):
            if excess(speed) >= 0:
                return np.array(np.nan if faster is None else brentq(excess, speed, faster))
            faster = speed
        return np.array(np.nan)

    arguments = _constants(parameters) | {"lag": labelled("t50_lag_ms", t50_lag_ms, "above 0")}
    del arguments["speed_mm_per_ms"]
    return for_each(run, arguments, {}).rename("speed_mm_per_ms").assign_attrs(units="mm/ms")


def _constants(parameters: Parameters) -> dict[str, Value]:
    if not isinstance(parameters, Parameters):
        raise InputError("parameters: must be lateral_propagation.Parameters")
    return dict(vars(parameters))


def _arguments(parameters: Parameters, x_mm: Values) -> dict[str, Value]:
    return _constants(parameters) | {"x": labelled("x_mm", x_mm, "finite", "x")}


def _paths(x: float, p: dict[str, float]) -> tuple[Floats, Floats]:
    """The size of each signal that reaches `x`, the direct one first, and when it is half-way up."""
    total = p["sigma_mm"] ** 2
    lateral = (total - p["stimulus_sigma_mm"] ** 2) / (1 + p["rf_to_lateral"] ** 2)
    direct = total - lateral
    # G(x - x') c(x') is itself a Gaussian in x', so the nodes can be placed where the sources are.
    middle, spread = x * direct / total, np.sqrt(direct * lateral / total)
    low, high = middle - 7 * spread, middle + 7 * spread
    ends = np.array([low, min(max(x, low), high), high])
    halves = np.diff(ends)[:, None] / 2
    sources = (ends[:-1, None] + halves * (_NODES + 1)).ravel()
    density = np.exp(-0.5 * (x - sources) ** 2 / lateral - 0.5 * sources**2 / direct)
    shares = p["weight"] * density * (halves * _NODE_WEIGHTS).ravel() / np.sqrt(2 * np.pi * lateral)
    delays = np.abs(x - sources) / p["speed_mm_per_ms"]
    return np.append(np.exp(-0.5 * x**2 / direct), shares), p["t50_ms"] + np.append(0.0, delays)


def _crossing(x: float, p: dict[str, float], level: float) -> float:
    shares, arrivals = _paths(x, p)
    if shares.sum() == 0:
        return np.nan
    shares = shares / shares.sum()
    lead = np.log(level / (1 - level)) / p["slope_per_ms"]
    bracket = arrivals.min() + lead - 1, arrivals.max() + lead + 1
    return brentq(lambda time: expit(p["slope_per_ms"] * (time - arrivals)) @ shares - level, *bracket)
