"""The two-stage population gain-control model of Sit, Chen, Geisler, Miikkulainen & Seidemann (2009).

Neuron 64, 943-956. Each stage is a field of RC circuits, `C dV/dt = G*I - (1 + b H*I) V`, with unit-area
Gaussians G (receptive field) and H (pool). Stage 1's input is the delayed contrast envelope, squared;
stage 2's is stage 1's output, squared. `stage2` is what dye imaging sees.

Stimulus arguments and parameters may be DataArrays, and broadcast; a plain list of contrasts or sizes
becomes a dimension. `time` is ms from onset, and a sample is the mean over the bin that starts at its label.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from popsim._core.arguments import aligned
from popsim.errors import InputError
from popsim.models import _gain_field
from popsim.models._field_inputs import (
    Floats,
    Value,
    Values,
    check_fields,
    for_each,
    labelled,
    number,
)

__all__ = [
    "COUNTERPHASE",
    "Field",
    "Parameters",
    "counterphase",
    "flash",
    "pool_size",
    "response",
    "steady_state",
    "step_response",
]


@dataclass(frozen=True, kw_only=True)
class Parameters:
    """The constants of the paper's "Simulation of the Model".

    The paper gives no units, and taken literally its constants leave no dynamics and an idle second pool.
    The last two fields are the reading under which it behaves as reported: C is in 10 ms camera frames,
    and stage 1's output is multiplied by `b1` before it is squared. Set both to 1 for the literal reading.

    >>> Parameters(b2=20).b1
    1521.0
    """

    sigma_g_mm: Value = 0.983  # stage 1's receptive field
    sigma_h_mm: Value = 1.386  # stage 1's pool
    stage2_scale: Value = 2.0  # how much wider both are in stage 2
    c1: Value = 3.19
    c2: Value = 2.30
    b1: Value = 1521.0
    b2: Value = 2.0
    exponent: Value = 2.0
    delay_ms: Value = 20.0
    time_unit_ms: Value = 10.0
    stage1_gain: Value | None = None  # None stands for b1

    def __post_init__(self) -> None:
        check_fields(self, "above 0", "sigma_g_mm", "sigma_h_mm", "stage2_scale", "c1", "c2")
        check_fields(self, "above 0", "exponent", "time_unit_ms")
        check_fields(self, "0 or more", "b1", "b2", "delay_ms")
        if self.stage1_gain is not None:
            check_fields(self, "above 0", "stage1_gain")
        elif np.any(self.b1 == 0):
            raise InputError("b1: 0 would silence stage 2, whose input it scales; give stage1_gain as well")


@dataclass(frozen=True, kw_only=True)
class Field:
    """The cortex that is simulated: the paper's 20 mm strip or, with `ndim=2`, a square. Outside it is 0.

    The paper fitted its constants in 1-D only.

    >>> Field(size_mm=2, pixel_mm=0.5).positions_mm.tolist()
    [-1.0, -0.5, 0.0, 0.5, 1.0]
    """

    size_mm: float = 20.0
    pixel_mm: float = 0.125
    ndim: int = 1

    def __post_init__(self) -> None:
        if number("size_mm", self.size_mm, "above 0") < 2 * number("pixel_mm", self.pixel_mm, "above 0"):
            raise InputError(f"size_mm: must be at least two pixels, not {self.size_mm:g}")
        if self.ndim not in (1, 2):
            raise InputError(f"ndim: must be 1 or 2, not {self.ndim!r}")

    @property
    def positions_mm(self) -> Floats:
        reach = int(self.size_mm / 2 / self.pixel_mm + 1e-9)
        return (np.arange(-reach, reach + 1.0) * self.pixel_mm).round(12)


_PUBLISHED, _STRIP = Parameters(), Field()
COUNTERPHASE = Parameters(sigma_g_mm=0.5, sigma_h_mm=0.9, c1=2.46, c2=1.53, b1=121.0, b2=20.0)
"""The constants of supplement 5, fitted to the cat data of Benucci et al. (2007)."""


def flash(
    contrast: Values = 1.0,
    parameters: Parameters = _PUBLISHED,
    *,
    sigma_mm: Values = 0.5,
    duration_ms: Values = 200.0,
    end_ms: float = 500.0,
    step_ms: float = 1.0,
    field: Field = _STRIP,
    dt_ms: float = 0.25,
) -> xr.Dataset:
    """The paper's experiment: a flashed Gabor, whose 0.167 deg envelope covers `sigma_mm` at 3 mm/deg.

    Returns `stage1` and `stage2` on (..., time, x) or (..., time, y, x). `step_ms` is the length of a
    sample, and `dt_ms` the longest step of the integration.

    >>> centre = flash([0.06, 1.0]).stage2.sel(x=0)
    >>> bool(centre.sel(contrast=1.0, time=30) > centre.sel(contrast=0.06, time=30))
    True
    """
    axes, bins = _axes(field), _bins(end_ms, step_ms)
    dt_ms = number("dt_ms", dt_ms, "above 0")

    def run(model: _Model, contrast: float, sigma_mm: float, duration_ms: float) -> Floats:
        frames = contrast * _gaussian(field, sigma_mm)[None]
        return model.integrate(frames, np.array([0, duration_ms]), bins, dt_ms)

    stimulus = _gabor(contrast, sigma_mm) | {"duration_ms": labelled("duration_ms", duration_ms, "above 0")}
    return _run(run, stimulus, parameters, axes, bins[:-1])


def response(
    stimulus: xr.DataArray, parameters: Parameters = _PUBLISHED, *, dt_ms: float = 0.25
) -> xr.Dataset:
    """Both stages' response, from rest, to any contrast envelope on (..., time, x) or (..., time, y, x).

    Each frame lasts until the next begins. The result has the stimulus's labels, so pad it with blank
    frames and blank cortex to see the response fall and spread.

    >>> x, time = np.arange(-8, 8.1, 0.25), np.arange(0, 100, 10)
    >>> two_spots = np.exp(-2 * (abs(x) - 4) ** 2) * np.ones((10, 1))
    >>> last = response(xr.DataArray(two_spots, {"time": time, "x": x})).stage1[-1]
    >>> bool(last.sel(x=4) > last.sel(x=0))
    True
    """
    if not isinstance(stimulus, xr.DataArray):
        raise InputError(f"stimulus: must be a DataArray on (time, x), not {type(stimulus).__name__}")
    stimulus = labelled("stimulus", stimulus, "from 0 to 1")
    dims = ("time", "y", "x") if "y" in stimulus.dims else ("time", "x")
    for dim in dims:
        if dim not in stimulus.indexes or stimulus.sizes[dim] < 2:
            raise InputError(f"stimulus: needs a labelled '{dim}' dimension of at least two samples")
        steps = np.diff(labelled(dim, stimulus[dim], "finite"))
        if (steps <= 0).any() or (dim != "time" and np.ptp(steps) > 1e-4 * steps[0]):
            raise InputError(f"{dim}: must increase{'' if dim == 'time' else ' in even steps'}")
    dt_ms = number("dt_ms", dt_ms, "above 0")
    time = stimulus["time"].values.astype(np.float64)
    edges = np.append(time, 2 * time[-1] - time[-2])
    stimulus = stimulus.transpose(..., *dims)
    rest = stimulus.isel(dict.fromkeys(dims, 0), drop=True)
    movies = stimulus.values.reshape(rest.size, *stimulus.shape[rest.ndim :])

    def run(model: _Model, movie: float) -> Floats:
        return model.integrate(movies[int(movie)], edges, edges, dt_ms)

    which = {"movie": rest.copy(data=np.arange(rest.size).reshape(rest.shape))}
    return _run(run, which, parameters, {dim: stimulus[dim].values for dim in dims[1:]}, time)


def steady_state(
    contrast: Values = 1.0,
    parameters: Parameters = _PUBLISHED,
    *,
    sigma_mm: Values = 0.5,
    field: Field = _STRIP,
) -> xr.Dataset:
    """Where both stages settle under a Gabor that stays on: `G*I / (1 + b H*I)`, with no integration.

    >>> peak = steady_state(sigma_mm=[0.5, 3.0]).stage2.sel(x=0)
    >>> bool(peak[1] < peak[0])
    True
    """

    def run(model: _Model, contrast: float, sigma_mm: float) -> Floats:
        envelope = contrast * _gaussian(field, sigma_mm)
        return _gain_field.settle(envelope, model.axes, model.stages, model.exponent, model.gain)

    return _run(run, _gabor(contrast, sigma_mm), parameters, _axes(field), None)


def step_response(
    contrast: Values,
    x_mm: Values,
    time_ms: Values,
    parameters: Parameters = _PUBLISHED,
    *,
    sigma_mm: Values = 0.5,
    duration_ms: Values = 200.0,
    ndim: int = 1,
) -> xr.DataArray:
    """Stage 1's exact response to a flash, at instants, on an endless field (supplement 6).

    It charges with the time constant `C / (1 + B(x))` and falls everywhere with `C`. In 2-D, `x_mm` is the
    distance from the centre. Stage 2 has no closed form, since its input is not a step.

    >>> fall = step_response(1.0, 0.0, [220, 251.9])
    >>> round(float(fall[1] / fall[0]), 4)
    0.3679
    """
    Field(ndim=ndim)
    p = _checked(parameters)
    contrast, sigma, x, time, duration, *_ = aligned(
        *_gabor(contrast, sigma_mm).values(),
        labelled("x_mm", x_mm, "finite", "x"),
        labelled("time_ms", time_ms, "finite", "time"),
        labelled("duration_ms", duration_ms, "above 0"),
        *map(xr.DataArray, _constants(p).values()),
    )
    variance = sigma**2 / p.exponent

    def summed(width_mm: Value) -> xr.DataArray:
        spread = variance + width_mm**2
        return contrast**p.exponent * (variance / spread) ** (ndim / 2) * np.exp(-0.5 * x**2 / spread)

    conductance, tau_ms = 1 + p.b1 * summed(p.sigma_h_mm), p.c1 * p.time_unit_ms
    elapsed = (time - p.delay_ms).clip(min=0)
    after = (elapsed - duration).clip(min=0)
    charged = -np.expm1(-(elapsed - after) * conductance / tau_ms)
    return (summed(p.sigma_g_mm) / conductance * charged * np.exp(-after / tau_ms)).rename("stage1")


def counterphase(
    contrast: Values = 1.0,
    parameters: Parameters = COUNTERPHASE,
    *,
    width_mm: Values = 1.47,
    frequency_hz: float = 5.0,
    field: Field = _STRIP,
) -> xr.Dataset:
    """A bar whose contrast reverses sinusoidally, and the travelling wave it seems to launch (supplement 5).

    Returns `stage1` and `stage2` over one settled cycle of the rectified stimulus, and the `amplitude` of
    stage 2 at twice `frequency_hz` with its `delay_ms` behind the centre. The paper prints no bar width,
    only that it chose one to give the response a sigma of 2.2 mm; the default does that for `amplitude`.

    >>> delay = counterphase().delay_ms
    >>> bool(0 == delay.sel(x=0) < delay.sel(x=4) < delay.sel(x=5))
    True
    """
    axes, samples = _axes(field), 100
    period_ms = 500 / number("frequency_hz", frequency_hz, "above 0")

    def run(model: _Model, contrast: float, width_mm: float) -> Floats:
        settling_ms = model.delay_ms + 10 * max(stage.tau_ms for stage in model.stages)
        cycles = int(np.ceil(settling_ms / period_ms)) + 1
        edges = np.linspace(0, cycles * period_ms, 2 * samples * cycles + 1)
        course = contrast * np.abs(np.sin(np.pi * (edges[:-1] + edges[1:]) / 2 / period_ms))
        # A pixel at the bar's edge gets the share of the input that the bar covers.
        covered = np.clip((width_mm / 2 - np.abs(field.positions_mm)) / field.pixel_mm + 0.5, 0, 1)
        frames = np.outer(course, np.minimum(covered, width_mm / field.pixel_mm) ** (1 / model.exponent))
        return model.integrate(frames, edges, edges[::2], 0.25)[:, -samples:]

    if field.ndim != 1:
        raise InputError("field: a long bar is the same all along its length, so use ndim=1")
    stimulus = {
        "contrast": labelled("contrast", contrast, "from 0 to 1"),
        "width_mm": labelled("width_mm", width_mm, "above 0"),
    }
    result = _run(run, stimulus, parameters, axes, np.arange(samples) * period_ms / samples)
    harmonic = 2 * (result["stage2"] * np.exp(-2j * np.pi * result["time"] / period_ms)).mean("time")
    phase = harmonic.copy(data=np.unwrap(np.angle(harmonic), axis=-1)).where(abs(harmonic) > 0)
    delay_ms = (phase.sel(x=0, drop=True) - phase).transpose(*phase.dims) * period_ms / (2 * np.pi)
    return result.assign(
        amplitude=abs(harmonic).assign_attrs(long_name="amplitude of stage 2 at twice the frequency"),
        delay_ms=delay_ms.drop_attrs(deep=False).assign_attrs(
            long_name="delay behind the centre", units="ms"
        ),
    )


def pool_size(
    tau_centre_ms: Values,
    tau_periphery_ms: Values,
    tau_fall_ms: Values,
    distance_mm: Values,
    *,
    sigma_mm: Values = 0.5,
    sigma_g_mm: Values = 0.983,
) -> xr.DataArray:
    """A lower bound on the sigma of stage 2's pool in mm, from measured time constants (supplement 4).

    The pool's activity is `tau_fall / tau - 1` at the centre and at `distance_mm`; a Gaussian through the
    two has the variance of the pool plus that of stage 1's spikes, `(sigma^2 / 2 + sigma_g^2) / 2`. It
    is NaN unless `tau_centre < tau_periphery < tau_fall` and that Gaussian is wider than the spikes.

    >>> round(float(pool_size(8.0, 10.0, 23.0, 2.75)), 2)
    3.13
    """
    centre, periphery, fall, distance, sigma, sigma_g = aligned(
        labelled("tau_centre_ms", tau_centre_ms, "above 0"),
        labelled("tau_periphery_ms", tau_periphery_ms, "above 0"),
        labelled("tau_fall_ms", tau_fall_ms, "above 0"),
        labelled("distance_mm", distance_mm, "above 0"),
        labelled("sigma_mm", sigma_mm, "above 0"),
        labelled("sigma_g_mm", sigma_g_mm, "above 0"),
    )
    periphery = periphery.where((centre < periphery) & (periphery < fall))
    falloff = np.log((fall / centre - 1) / (fall / periphery - 1))
    variance = distance**2 / (2 * falloff) - (sigma**2 / 2 + sigma_g**2) / 2
    return (variance.where(variance > 0) ** 0.5).rename("pool_size").assign_attrs(units="mm")


class _Model:
    """One set of constants as plain numbers, on a grid fine enough for it."""

    def __init__(self, constants: dict[str, float], axes: dict[str, Floats]) -> None:
        p = constants
        self.axes = [axis.astype(np.float64) for axis in axes.values()]
        self.exponent, self.gain, self.delay_ms = p["exponent"], p["stage1_gain"], p["delay_ms"]
        first, second = (
            _gain_field.Stage(
                scale * p["sigma_g_mm"], scale * p["sigma_h_mm"], p[c] * p["time_unit_ms"], p[b]
            )
            for scale, c, b in ((1.0, "c1", "b1"), (p["stage2_scale"], "c2", "b2"))
        )
        self.stages = first, second
        narrowest = min(min(stage.receptive_mm, stage.pool_mm) for stage in self.stages)
        _require_resolved(max(axis[1] - axis[0] for axis in self.axes), narrowest, "receptive field or pool")

    def integrate(self, frames: Floats, frame_edges: Floats, bin_edges: Floats, dt_ms: float) -> Floats:
        arrival = frame_edges + self.delay_ms
        return _gain_field.integrate(
            frames, arrival, self.axes, self.stages, self.exponent, self.gain, bin_edges, dt_ms
        )


def _run(
    run: Callable[..., Floats],
    stimulus: dict[str, xr.DataArray],
    parameters: Parameters,
    axes: dict[str, Floats],
    time: Floats | None,
) -> xr.Dataset:
    def one(**values: float) -> Floats:
        own = {name: values.pop(name) for name in stimulus}
        return run(_Model(values, axes), **own)

    dims = {"_stage": ["stage1", "stage2"], **({} if time is None else {"time": time}), **axes}
    result = for_each(one, {**stimulus, **_constants(_checked(parameters))}, dims).to_dataset("_stage")
    for name in (*result.data_vars, *dims.keys() - {"_stage"}):
        units = {"time": "ms", "x": "mm", "y": "mm"}.get(str(name))
        result[name].attrs = {"units": units} if units else {"long_name": f"{name} potential", "units": "1"}
    return result


def _checked(parameters: Parameters) -> Parameters:
    if not isinstance(parameters, Parameters):
        raise InputError(f"parameters: must be population_gain.Parameters, not {type(parameters).__name__}")
    return parameters


def _constants(parameters: Parameters) -> dict[str, Value]:
    gain = parameters.b1 if parameters.stage1_gain is None else parameters.stage1_gain
    return vars(parameters) | {"stage1_gain": gain}


def _gabor(contrast: Values, sigma_mm: Values) -> dict[str, xr.DataArray]:
    return {
        "contrast": labelled("contrast", contrast, "from 0 to 1"),
        "sigma_mm": labelled("sigma_mm", sigma_mm, "above 0"),
    }


def _axes(field: Field) -> dict[str, Floats]:
    if not isinstance(field, Field):
        raise InputError(f"field: must be a population_gain.Field, not {type(field).__name__}")
    return dict.fromkeys(("y", "x") if field.ndim == 2 else ("x",), field.positions_mm)


def _bins(end_ms: float, step_ms: float) -> Floats:
    """Bin edges from 0 to the first that reaches `end_ms`."""
    count = np.ceil(number("end_ms", end_ms, "above 0") / number("step_ms", step_ms, "above 0") * (1 - 1e-12))
    return np.arange(count + 1) * step_ms


def _gaussian(field: Field, sigma_mm: float) -> Floats:
    _require_resolved(field.pixel_mm, sigma_mm, "stimulus")
    profile = np.exp(-0.5 * (field.positions_mm / sigma_mm) ** 2)
    return np.outer(profile, profile) if field.ndim == 2 else profile


def _require_resolved(pixel_mm: float, sigma_mm: float, what: str) -> None:
    if pixel_mm > sigma_mm * (1 + 1e-9):
        raise InputError(f"pixels of {pixel_mm:g} mm are too coarse for a {what} of sigma {sigma_mm:g} mm")
