"""Single cells, each under the drifting grating that suits it.

An experimenter moves the grating to each cell in turn. Here the cells are moved to one grating, so that a
single run serves them all: vertical, centred on (0, 0), and drifting their way.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from popsim.analysis import tuning
from popsim.analysis.harmonics import f0, f1, modulation_ratio
from popsim.fitting import fit
from popsim.stimuli import AdaptTest, Grating, Superposition
from popsim.tuning import measure_tuning
from popsim.validation.protocol import Subject

BEST_DEG = 90
CONTRASTS = [0.01, 0.02, 0.04, 0.08, 0.16, 0.3, 0.55, 1.0]
ADAPTER_MS = 30_000
_NEAR_DEG, _START_MS = 15, 50
_MOST_FROM_ANNULUS = 0.05  # of the response to the disc
_LEAST_HZ = 1.0  # at full contrast. A weaker cell would not have been noticed.


class Protocol(NamedTuple):
    n_units: int
    size_mm: float
    radius_mm: float  # within which cells are sought
    disc_radius_mm: float  # and within which they are used for discs, whose surround must lie on the sheet
    drift_hz: float
    frequencies_cpd: np.ndarray
    diameters_deg: np.ndarray
    widest_hole_deg: float
    typical_deg: float | None  # the disc with which cells are classed; None for the whole screen


MACAQUE = Protocol(14_000, 6, 0.8, 0.8, 4, 2 ** (np.arange(-8, 19) / 4), np.geomspace(0.2, 10, 16), 2.4, 0.8)
CAT = Protocol(5000, 5, 1.8, 1.2, 2, 2 ** (np.arange(-8, 5) / 2), np.geomspace(0.5, 20, 12), 6.0, None)


class CellRig:
    def __init__(self, subject: Subject, protocol: Protocol) -> None:
        self.subject, self.protocol, self.drift_hz = subject.in_long_steps, protocol, protocol.drift_hz
        self.animal = subject.animal(protocol.n_units, protocol.size_mm)

    @cached_property
    def _candidates(self) -> xr.Dataset:
        """The cells that an electrode meets when the orientation map guides it."""
        cells = self.animal
        near = np.hypot(cells.x_mm, cells.y_mm) < self.protocol.radius_mm
        return cells.isel(unit=(near & (abs(cells.preferred_orientation_deg - BEST_DEG) < _NEAR_DEG)).values)

    @cached_property
    def tuning(self) -> xr.Dataset:
        """Of those that respond, and whose best grating can be found."""
        found = measure_tuning(
            self.animal,
            self._candidates.unit,
            series=[],
            drift_hz=self.drift_hz,
            frequencies_cpd=self.protocol.frequencies_cpd,
            engine=self.subject.engine,
            progress=False,
        )
        heard = (found.eye_response.max("eye") >= _LEAST_HZ) & found.best_direction_deg.notnull()
        return found.isel(unit=heard.values)

    @cached_property
    def _preferences(self) -> xr.Dataset:
        if self.subject.rough:
            cells = self._candidates
            found = cells.preferred_orientation_deg, cells.preferred_direction < 0, cells.ocular_dominance < 0
        else:
            cells = self.tuning
            found = (
                cells.best_orientation_deg,
                np.cos(np.radians(cells.best_direction_deg)) > 0,
                cells.eye_balance < 0,
            )
        return xr.Dataset(dict(zip(("orientation_deg", "reversed", "right_eyed"), found, strict=True)))

    @property
    def cells(self) -> xr.DataArray:
        return self._preferences.unit

    @cached_property
    def aligned(self) -> xr.Dataset:
        """The sheet with its cells turned and centred."""
        sheet, at, found = self.animal.copy(deep=True), self.cells.values, self._preferences
        sheet.preferred_orientation_deg.values[at] += BEST_DEG - found.orientation_deg.values
        sheet.preferred_direction.values[at[found.reversed.values]] *= -1
        central = at[self._central]
        for axis in "xy":
            magnification = sheet.attrs[f"magnification_{axis}_mm_per_deg"]
            sheet[f"rf_offset_{axis}_deg"].values[central] = (
                -sheet[f"{axis}_mm"].values[central] / magnification
            )
        return sheet

    @property
    def _central(self) -> np.ndarray:
        return np.hypot(self.cells.x_mm.values, self.cells.y_mm.values) < self.protocol.disc_radius_mm

    @cached_property
    def left_eyed(self) -> xr.Dataset:
        """The same, with the left eye dominant in every cell, and at its best phase at 0."""
        sheet, at = self.aligned.copy(deep=True), self.cells.values
        sheet.ocular_dominance.values[at[self._preferences.right_eyed.values]] *= -1
        sheet.preferred_phase_deg.values[at] = sheet.phase_disparity_deg.values[at] / 2
        return sheet

    def grating(self, duration_ms: float = 1000, **settings: Any) -> Grating:
        settings.setdefault("drift_hz", self.drift_hz)
        return Grating(duration_ms=duration_ms, **settings)

    def evoked(
        self, stimulus: Any, start_ms: float, end_ms: float, step_ms: float, *, either_eye: bool = False
    ) -> xr.DataArray:
        """The rate above the spontaneous one. Unless `either_eye` may be dominant, the left is."""
        sheet = self.aligned if either_eye else self.left_eyed
        record = {"units": self.cells, "start_ms": start_ms, "end_ms": end_ms, "step_ms": step_ms}
        rate = self.subject.record(sheet, stimulus, **record).rate
        return (rate.astype(float) - rate.baseline_hz).drop_vars(set(rate.coords) & set(sheet.data_vars))

    @cached_property
    def classes(self) -> xr.Dataset:
        """Each cell's F1 / F0 in its dominant eye, and its weaker eye's response over the stronger one's."""
        size = {"diameter_deg": self.protocol.typical_deg} if self.protocol.typical_deg else {}
        eyes = [self.grating(**size, **{f"contrast_{eye}": 0.8}) for eye in ("left", "right")]
        traces = self.evoked(eyes, _START_MS, _START_MS + 1000, 10)
        means = f0(traces, self.drift_hz, start_ms=_START_MS)
        ratio = modulation_ratio(traces, self.drift_hz, start_ms=_START_MS, standard_error=0)
        ratio = ratio.isel(condition=means.argmax("condition"), drop=True)
        balance = means.min("condition") / means.max("condition")
        return xr.Dataset({"f1_f0": ratio, "simple": ratio > 1, "binocular": balance > 0.1})

    def harmonic(self, traces: xr.DataArray, drift_hz: float | xr.DataArray) -> xr.DataArray:
        """F1 of simple cells, and F0 of complex ones."""
        start_ms = traces.time.values[0]
        first, mean = (each(traces, drift_hz, start_ms=start_ms) for each in (f1, f0))
        return abs(first).where(self.classes.simple.values, mean)

    def response(self, stimulus: Any, duration_ms: float = 1000, *, either_eye: bool = False) -> xr.DataArray:
        """Of the central cells, as (condition, unit)."""
        traces = self.evoked(stimulus, _START_MS, _START_MS + duration_ms, 10, either_eye=either_eye)
        return self.harmonic(traces, self.drift_hz).isel(unit=self._central)

    @cached_property
    def sizes(self) -> xr.Dataset:
        discs = self.grating(500, contrast_left=1.0, diameter_deg=self.protocol.diameters_deg)
        curves = self.response(discs, 500).swap_dims(condition="diameter_deg")
        return xr.merge(
            [each(curves, standard_error=0) for each in (tuning.summation_size, tuning.surround_suppression)],
            compat="override",
        )

    @property
    def best_disc_deg(self) -> float:
        return self.sizes.summation_size_deg.median().item()

    @property
    def patch(self) -> dict[str, float]:
        """The median cell's best disc, unless the papers on this species filled the screen."""
        return {"diameter_deg": self.best_disc_deg} if self.protocol.typical_deg else {}

    @cached_property
    def annuli(self) -> xr.DataArray:
        """What each annulus outside the best disc gives alone, as a share of what that disc does."""
        holes_deg = np.linspace(
            self.best_disc_deg, self.protocol.widest_hole_deg, 5 if self.subject.rough else 14
        )
        shapes = {"diameter_deg": self.best_disc_deg}, {"inner_diameter_deg": holes_deg}
        values = self.response([self.grating(500, contrast_left=0.5, **each) for each in shapes], 500)
        return (values[1:] / values[0].values).swap_dims(condition="inner_diameter_deg")

    def surround_loss(self, *annuli: dict[str, float]) -> xr.DataArray:
        """The share of the best disc's response that the widest annulus takes away, if silent alone."""
        alone, holes_deg = self.annuli.median("unit").values, self.annuli.inner_diameter_deg.values
        # Interpolated, so that the loss does not jump with the hole.
        hole_deg = np.interp(
            -np.log(_MOST_FROM_ANNULUS), -np.log(np.minimum.accumulate(alone).clip(1e-9)), holes_deg
        )
        disc = self.grating(contrast_left=0.5, diameter_deg=self.best_disc_deg)
        pairs = [
            Superposition(parts=(disc, self.grating(inner_diameter_deg=hole_deg, **each))) for each in annuli
        ]
        return self.loss([disc, *pairs]).where(alone.min() < _MOST_FROM_ANNULUS or self.subject.rough)

    def loss(self, stimuli: Sequence[Any]) -> xr.DataArray:
        """The share of the response to the first condition that each later one takes away."""
        values = self.response(stimuli)
        return 1 - values[1:] / values[0].values

    @cached_property
    def dichoptic_loss(self) -> xr.DataArray:
        masked = self.grating(
            contrast_left=0.5, contrast_right=[0, 0.5], orientation_right_deg=0, **self.patch
        )
        return self.loss([masked])[0]

    def contrast_response(self, adapter: float = 0.0) -> xr.DataArray:
        tests: Any = self.grating(contrast_left=CONTRASTS, **self.patch)
        if adapter:
            tests = AdaptTest(
                adapter=self.grating(ADAPTER_MS, contrast_left=adapter, **self.patch), test=tests
            )
        curves = (
            self.response(tests).reset_coords(drop=True).assign_coords(layer=self.cells.layer[self._central])
        )
        return curves.assign_coords(contrast=("condition", CONTRASTS))

    @cached_property
    def contrast_fits(self) -> xr.Dataset:
        return fit(self.contrast_response(), "naka-rushton", threads=self.subject.engine.threads)
