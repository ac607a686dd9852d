"""The binocular simple cell: a linear filter with adjustable gains, then a rectified power law.

Truchard, Ohzawa & Freeman (2000). Phases are lags: a signal of phase `phi` is `cos(2 pi f t - phi)`.
"""

from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import gammaln

from popsim._core.arguments import checked, checked_number
from popsim.errors import InputError
from popsim.models._elementwise import Values, check_field, elementwise

__all__ = ["SimpleCell"]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


@dataclass(frozen=True)
class SimpleCell:
    """A simple cell that sees drifting gratings in a varied and a fixed eye (Truchard et al., 2000, Fig. 1B).

    The gains hold at `reference_contrast`. The paper fits them afresh at each contrast of the varied eye and
    sums them up as slopes on log-log axes. Here they follow those slopes, whose defaults are its means with
    the fixed eye at 0.5 (Fig. 9), and stay level below `lowest_contrast`, the lowest in its figures.
    `interocular_slope` acts on the fixed eye's gain, for the paper's interocular-suppression reading.

    The output is `max(x - threshold, 0) ** exponent` (eq. 1), half-squaring by default. The default gains are
    not the paper's: they give a peak of 64 spikes/s to one eye at the reference contrast.

    Any parameter may be an array or a DataArray. One that runs along the same dimension as the contrast
    gives the variants of Table 1 in which a phase, the threshold or the exponent changes with contrast.

    >>> cell = SimpleCell()
    >>> round(float(abs(cell.f1(contrast_varied=0.5, contrast_fixed=0.0))), 2)  # 64 x 4 / (3 pi)
    27.16
    >>> abs(cell.f1(0.05, 0.5, phase_deg=[0, 180])).round(1).tolist()
    [70.6, 10.9]
    """

    gain_varied: Values = 16.0
    gain_fixed: Values = 16.0
    gain_binocular: Values = 1.0
    lag_varied_deg: Values = 0.0
    lag_fixed_deg: Values = 0.0
    lag_binocular_deg: Values = 0.0
    monocular_slope: Values = -0.64
    binocular_slope: Values = -0.05
    interocular_slope: Values = 0.0
    threshold: Values = 0.0
    exponent: Values = 2.0
    reference_contrast: Values = 0.5
    lowest_contrast: Values = 0.025

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            if name.endswith("_contrast"):
                check_field(self, name, 0, 1, above_low=True)
            elif name.startswith("gain_") or name == "exponent":
                check_field(self, name, 0, above_low=name == "exponent")
            else:
                check_field(self, name)

    def linear_signal(
        self, contrast_varied: Values, contrast_fixed: Values = 0.5, phase_deg: Values = 0.0
    ) -> Any:
        """The complex amplitude of the signal before the nonlinearity. `phase_deg` is the varied eye's."""

        def formula(**v: Any) -> Any:
            lowest = v["lowest_contrast"]
            level = np.maximum(v["contrast_varied"], lowest) / np.maximum(v["reference_contrast"], lowest)

            def site(name: str, slope: str) -> Any:
                return v[f"gain_{name}"] * level ** v[slope] * np.exp(1j * np.radians(v[f"lag_{name}_deg"]))

            grating = v["contrast_varied"] * np.exp(1j * np.radians(v["phase_deg"]))
            return site("binocular", "binocular_slope") * (
                site("varied", "monocular_slope") * grating
                + site("fixed", "interocular_slope") * v["contrast_fixed"]
            )

        return elementwise(
            formula,
            "linear_signal",
            contrast_varied=checked("contrast_varied", contrast_varied, 0, 1),
            contrast_fixed=checked("contrast_fixed", contrast_fixed, 0, 1),
            phase_deg=checked("phase_deg", phase_deg),
            **{
                f.name: getattr(self, f.name) for f in fields(self) if f.name not in ("threshold", "exponent")
            },
        )

    def f1(self, contrast_varied: Values, contrast_fixed: Values = 0.5, phase_deg: Values = 0.0) -> Any:
        """The first harmonic of the rate in spikes/s: a complex number whose angle is the response's lag."""
        signal = self.linear_signal(contrast_varied, contrast_fixed, phase_deg)
        return elementwise(_first_harmonic, "f1", signal=signal, **self._output)

    def f0(self, contrast_varied: Values, contrast_fixed: Values = 0.5, phase_deg: Values = 0.0) -> Any:
        """The mean rate in spikes/s."""

        def formula(signal: Any, threshold: Any, exponent: Any) -> Any:
            return _cosine_mean(np.abs(signal), threshold, exponent, 0)

        signal = self.linear_signal(contrast_varied, contrast_fixed, phase_deg)
        return elementwise(formula, "f0", signal=signal, **self._output)

    def cycle_histogram(
        self,
        contrast_varied: Values,
        contrast_fixed: Values = 0.5,
        phase_deg: Values = 0.0,
        *,
        frequency_hz: float = 2.0,
        n_bins: int = 32,
    ) -> xr.DataArray:
        """The rate over one cycle, in spikes/s. A sample is the mean over the bin that starts at its `time`.

        Arguments are numbers or DataArrays; plain lists lie along `condition`.
        """
        period_ms = 1000 / checked_number("frequency_hz", frequency_hz, 0, above_low=True)
        if not isinstance(n_bins, Integral) or n_bins < 1:
            raise InputError(f"n_bins: must be a whole number of at least 1, not {n_bins!r}")

        def formula(signal: Any, threshold: Any, exponent: Any, start: Any) -> Any:
            amplitude, width = np.abs(signal), 2 * np.pi / n_bins
            crossing = _crossing(amplitude, threshold)
            begin = (2 * np.pi * start / period_ms - np.angle(signal) + np.pi) % (2 * np.pi) - np.pi
            rate = 0.0
            # Integrating only above threshold, around each peak the bin can reach, avoids the kink.
            for offset in (begin, begin - 2 * np.pi):
                low, high = np.clip(offset, -crossing, crossing), np.clip(offset + width, -crossing, crossing)
                for node, weight in zip(_NODES, _WEIGHTS, strict=True):
                    wave = np.maximum(amplitude * np.cos(low + node * (high - low)) - threshold, 0)
                    rate = rate + weight * (high - low) / width * wave**exponent
            return rate

        values = {"signal": self.linear_signal(contrast_varied, contrast_fixed, phase_deg), **self._output}
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                if value.ndim > 1:
                    raise InputError("cycle_histogram: arrays of several dimensions must be DataArrays")
                values[name] = xr.DataArray(value, dims="condition")
        time = xr.DataArray(np.arange(n_bins) * period_ms / n_bins, dims="time", attrs={"units": "ms"})
        rate = elementwise(formula, "rate", **values, start=time)
        return rate.assign_coords(time=time).assign_attrs(units="spikes/s")

    @property
    def _output(self) -> dict[str, Any]:
        return {"threshold": self.threshold, "exponent": self.exponent}


def _first_harmonic(signal: Any, threshold: Any, exponent: Any) -> Any:
    """The paper's xi: the nonlinearity changes a sinusoid's amplitude and leaves its phase."""
    amplitude = np.abs(signal)
    return signal * (
        2 * _cosine_mean(amplitude, threshold, exponent, 1) / np.where(amplitude > 0, amplitude, 1)
    )


def _cosine_mean(amplitude: Any, threshold: Any, exponent: Any, power: int) -> Any:
    """The mean of `max(amplitude cos x - threshold, 0) ** exponent * cos(x) ** power` over a cycle."""
    if np.ndim(threshold) == 0 and threshold == 0:
        half = (exponent + power) / 2
        return amplitude**exponent * (np.exp(gammaln(half + 0.5) - gammaln(half + 1)) / (2 * np.sqrt(np.pi)))
    amplitude, threshold, exponent = (np.asarray(v)[..., None] for v in (amplitude, threshold, exponent))
    crossing = _crossing(amplitude, threshold)
    # Substituting x = crossing (1 - u^2) smooths the integrand where it meets the threshold.
    cosine = np.cos(crossing * (1 - _NODES**2))
    rate = np.maximum(amplitude * cosine - threshold, 0) ** exponent
    return (rate * cosine**power * crossing) @ (2 / np.pi * _NODES * _WEIGHTS)


def _crossing(amplitude: Any, threshold: Any) -> Any:
    """How far from its peak, in radians, a sinusoid stays above threshold."""
    reach = np.maximum(np.maximum(amplitude, np.abs(threshold)), np.finfo(float).tiny)
    return np.arccos(threshold / reach)
