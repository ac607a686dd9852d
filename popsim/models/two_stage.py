"""The two-stage gain-control model of binocular combination and contrast adaptation.

Georgeson & Sengpiel (2021), Vision Research 185, 29-49. Equation and table numbers are theirs.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from popsim._core.arguments import checked
from popsim.errors import InputError
from popsim.models._elementwise import Values, check_field, elementwise

__all__ = ["TABLE_2", "TABLE_4", "Gains", "TwoStage"]


def _read_only(table: xr.Dataset) -> xr.Dataset:
    for variable in table.data_vars.values():
        variable.values.flags.writeable = False
    return table


_EYES = ["dominant", "non-dominant"]

TABLE_2 = _read_only(
    xr.Dataset(
        {
            "dominance_index": ("group", [0.108, 0.416, 0.845]),
            "response_ratio": ("group", [0.095, 0.378, 0.787]),
            "adapted_gain": (
                ("adapted_eye", "test_eye", "group"),
                [
                    [[0.374, 0.336, 0.376], [0.002, 0.194, 0.449]],
                    [[0.828, 0.749, 0.748], [0.093, 0.181, 0.339]],
                ],
            ),
        },
        coords={"adapted_eye": _EYES, "test_eye": _EYES, "group": [1, 2, 3]},
    )
)
"""54 cat cells in three dominance groups (recorded by Howarth, Vorobyov & Sengpiel, 2009). `response_ratio`
(the unadapted non-dominant eye) and `adapted_gain` are gains relative to the unadapted dominant eye."""

TABLE_4 = _read_only(
    xr.Dataset(
        {
            "m": ("variant", [0.475, 0.482, 0.475, 0.522, 0.691, 0.458]),
            "b": ("variant", [0.182, 0.178, 0.182, 0.171, 0.096, 0.203]),
            "w": ("variant", [0.000, 0.010, 0.000, 0.085, 0.141, 0.000]),
        },
        coords={"variant": [1, 2, 3, 4, 5, 6]},
    )
)
"""The best parameters of M1-6 with p = 2.7: means over fits to the cells split into 3 to 10 groups."""

_FROM_TABLE_4: Any = None


class Gains(NamedTuple):
    """The monocular gains M (eq. 7-8) and the binocular gain B (eq. 9)."""

    left: Any
    right: Any
    binocular: Any


class _Wiring(NamedTuple):
    """A variant's equations, on plain arrays and without checks, for the model and its fit to share."""

    late_gain_control: bool
    late_suppression: bool
    absent: tuple[str, ...]  # the parameters that this variant holds at 0

    @classmethod
    def of(cls, variant: int) -> "_Wiring":
        if isinstance(variant, bool) or not isinstance(variant, Integral) or not 1 <= variant <= 12:
            raise InputError(f"variant: must be a whole number from 1 to 12, not {variant!r}")
        absent = ("w",) * (variant % 3 == 0) + ("b",) * (variant > 6)
        return cls((variant - 1) % 6 >= 3, variant % 3 == 1, absent)

    def pool(self, own: Any, other: Any, d_own: Any, d_other: Any, w: Any) -> Any:
        own = own * d_own if self.late_gain_control else own
        return own + w * (other * d_other if self.late_suppression else other)

    def stages(
        self,
        contrast_left: Any,
        contrast_right: Any,
        adapter_left: Any,
        adapter_right: Any,
        interocular_phase_deg: Any,
        d_left: Any,
        d_right: Any,
        m: Any,
        b: Any,
        w: Any,
        s: Any,
        z: Any,
    ) -> tuple[Gains, Any]:
        """The three gains, and stage 2's output to the preferred direction (eq. 4)."""
        trace_left = self.pool(adapter_left, adapter_right, d_left, d_right, w)
        trace_right = self.pool(adapter_right, adapter_left, d_right, d_left, w)
        r_adapter = (1 + s) * (
            d_left * adapter_left / (s + trace_left) + d_right * adapter_right / (s + trace_right)
        )
        left = (1 + s) / (s + self.pool(contrast_left, contrast_right, d_left, d_right, w) + m * trace_left)
        right = (1 + s) / (s + self.pool(contrast_right, contrast_left, d_right, d_left, w) + m * trace_right)
        rotation = np.exp(1j * np.radians(interocular_phase_deg))
        r_sum = np.abs(left * d_left * contrast_left + right * d_right * contrast_right * rotation)
        binocular = (1 + z) / (1 + z * r_sum + b * r_adapter)
        return Gains(left, right, binocular), binocular * r_sum

    def dominance(self, ratio: Any, contrast: Any, s: Any, z: Any, p: Any) -> Any:
        root = ratio ** (1 / p)
        # Eq. 12-13 assume z = 0. Undoing stage 2's compression first makes them hold for any z.
        root = root / (1 + z * (1 - root) * (1 + s) * contrast / (s + contrast))
        return s * root / (s + contrast * (1 - root)) if self.late_gain_control else root

    def adapted_gain(
        self,
        ratio: Any,
        adapt_dominant: Any,
        test_dominant: Any,
        test_contrast: Any,
        adapter_contrast: Any,
        p: Any,
        **constants: Any,
    ) -> Any:
        d = self.dominance(ratio, test_contrast, constants["s"], constants["z"], p)
        test = test_contrast * test_dominant, test_contrast * (1 - test_dominant)
        adapter = adapter_contrast * adapt_dominant, adapter_contrast * (1 - adapt_dominant)
        _, adapted = self.stages(test[0], test[1], adapter[0], adapter[1], 0.0, 1.0, d, **constants)
        _, control = self.stages(test_contrast, 0.0, 0.0, 0.0, 0.0, 1.0, d, **constants)
        return (adapted / control) ** p


@dataclass(frozen=True)
class TwoStage:
    """A binocular cell with gain control before and after the eyes are summed (Georgeson & Sengpiel, 2021).

    `variant` is the paper's model number. Gain control is early (before the dominance factor) in M1-3 and
    late in M4-6. Interocular suppression is late in M1 and M4, early in M2 and M5, and absent from M3 and M6.
    M7-12 are M1-6 with `b = 0`. The paper favours M5.

    `m` (monocular adaptation), `b` (binocular adaptation) and `w` (interocular suppression) default to the
    variant's row of Table 4; M7-12, which have no row, take that of M1-6. `s` (semi-saturation), `z`
    (binocular gain control) and `p` (output exponent) are from sections 2.5 and 3.4, and `r_max` (spikes/s)
    and the tuning from eq. 14. `d_left` and `d_right` are the dominance factors, 1 for the dominant eye.
    Any of them may be an array or a DataArray.

    >>> cell = TwoStage(d_right=TwoStage().dominance_from_ratio(0.378))
    >>> round(float(cell.response(contrast_right=1.0) / cell.response(contrast_left=1.0)), 3)
    0.378
    >>> round(float(cell.response(contrast_left=1.0, adapter_left=0.5)), 1)
    13.3
    """

    variant: int = 5
    m: Values = _FROM_TABLE_4
    b: Values = _FROM_TABLE_4
    w: Values = _FROM_TABLE_4
    s: Values = 0.06
    z: Values = 0.0
    p: Values = 2.7
    r_max: Values = 36.1
    d_left: Values = 1.0
    d_right: Values = 1.0
    preferred_direction_deg: Values = 0.0
    tuning_sigma_deg: Values = 23.0
    tuning_offset: Values = 0.145
    opposite_lobe: Values = 0.501

    def __post_init__(self) -> None:
        absent = self._wiring.absent
        for name in ("m", "b", "w"):
            if getattr(self, name) is _FROM_TABLE_4:
                published = TABLE_4[name].values[(self.variant - 1) % 6]
                object.__setattr__(self, name, 0.0 if name in absent else published)
            check_field(self, name, 0)
            if name in absent and np.any(getattr(self, name)):
                raise InputError(f"{name}: must be 0 in variant {self.variant}, which lacks that pathway")
        for name in ("s", "p", "tuning_sigma_deg"):
            check_field(self, name, 0, above_low=True)
        for name in ("z", "r_max", "tuning_offset"):
            check_field(self, name, 0)
        for name in ("d_left", "d_right", "opposite_lobe"):
            check_field(self, name, 0, 1)
        check_field(self, "preferred_direction_deg")

    def response(
        self,
        contrast_left: Values = 0.0,
        contrast_right: Values = 0.0,
        *,
        adapter_left: Values = 0.0,
        adapter_right: Values = 0.0,
        direction_deg: Values | None = None,
        interocular_phase_deg: Values = 0.0,
    ) -> Any:
        """Spikes/s above the spontaneous rate (eq. 6), after an adapter in the preferred direction.

        The test drifts in the preferred direction unless `direction_deg` is given. `interocular_phase_deg`
        extends the paper: the eyes' signals add as sinusoids that far apart, as its section 4.2 reasons.
        """

        def formula(r_max: Any, tuning: Any, p: Any, **rest: Any) -> Any:
            return r_max * (tuning * self._wiring.stages(**rest)[1]) ** p

        stimulus = contrast_left, contrast_right, adapter_left, adapter_right, interocular_phase_deg
        tuning = 1.0 if direction_deg is None else self.tuning(direction_deg)
        return elementwise(
            formula, "response", **self._stage_arguments(*stimulus), **self._pick("r_max", "p"), tuning=tuning
        )

    def gains(
        self,
        contrast_left: Values = 0.0,
        contrast_right: Values = 0.0,
        *,
        adapter_left: Values = 0.0,
        adapter_right: Values = 0.0,
    ) -> Gains:
        """The gain at each site (eq. 7-9), with the two eyes' gratings in phase."""
        arguments = self._stage_arguments(contrast_left, contrast_right, adapter_left, adapter_right, 0.0)

        def gain(site: str) -> Any:
            return elementwise(lambda **a: getattr(self._wiring.stages(**a)[0], site), site, **arguments)

        return Gains(*map(gain, Gains._fields))

    def tuning(self, direction_deg: Values) -> Any:
        """The direction tuning S, 1 at its peak (eq. 14). Spike rates are tuned as `S ** p`."""

        def formula(
            direction_deg: Any,
            preferred_direction_deg: Any,
            tuning_sigma_deg: Any,
            tuning_offset: Any,
            opposite_lobe: Any,
            p: Any,
        ) -> Any:
            def rate(theta: Any) -> Any:
                lobes = [np.exp(-0.5 * ((theta - at) / tuning_sigma_deg) ** 2) for at in (0, 180, -180)]
                return tuning_offset + lobes[0] + opposite_lobe * (lobes[1] + lobes[2])

            return (rate((direction_deg - preferred_direction_deg + 180) % 360 - 180) / rate(0)) ** (1 / p)

        shape = self._pick(
            "preferred_direction_deg", "tuning_sigma_deg", "tuning_offset", "opposite_lobe", "p"
        )
        return elementwise(formula, "tuning", direction_deg=checked("direction_deg", direction_deg), **shape)

    def dominance_from_ratio(self, response_ratio: Values, contrast: Values = 1.0) -> Any:
        """The dominance factor d that gives this non-dominant / dominant ratio at `contrast` (eq. 12-13)."""
        return elementwise(
            self._wiring.dominance,
            "dominance",
            ratio=checked("response_ratio", response_ratio, 0, 1),
            contrast=checked("contrast", contrast, 0, 1, above_low=True),
            **self._pick("s", "z", "p"),
        )

    def adapted_gain(
        self, response_ratio: Values, *, test_contrast: Values = 1.0, adapter_contrast: Values = 0.5
    ) -> xr.DataArray:
        """The paper's experiment: response gain by `adapted_eye` and `test_eye`, laid out as in `TABLE_2`.

        Dominance comes from `response_ratio`, in place of `d_left` and `d_right`. A list lies along `group`.
        """
        ratio = checked("response_ratio", response_ratio, 0, 1)
        if isinstance(ratio, np.ndarray) and ratio.ndim == 1:
            ratio = xr.DataArray(ratio, dims="group")
        return elementwise(
            self._wiring.adapted_gain,
            "adapted_gain",
            adapt_dominant=xr.DataArray([1.0, 0.0], coords={"adapted_eye": _EYES}),
            test_dominant=xr.DataArray([1.0, 0.0], coords={"test_eye": _EYES}),
            ratio=ratio,
            test_contrast=checked("test_contrast", test_contrast, 0, 1, above_low=True),
            adapter_contrast=checked("adapter_contrast", adapter_contrast, 0, 1),
            **self._pick("m", "b", "w", "s", "z", "p"),
        )

    @property
    def _wiring(self) -> _Wiring:
        return _Wiring.of(self.variant)

    def _pick(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def _stage_arguments(self, *stimulus: Values) -> dict[str, Any]:
        names = "contrast_left", "contrast_right", "adapter_left", "adapter_right"
        return {
            **{name: checked(name, value, 0, 1) for name, value in zip(names, stimulus[:4], strict=True)},
            "interocular_phase_deg": checked("interocular_phase_deg", stimulus[4]),
            **self._pick("d_left", "d_right", "m", "b", "w", "s", "z"),
        }
