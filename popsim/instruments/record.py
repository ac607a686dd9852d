"""The `[record]` table."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from popsim._core.limits import MAX_DURATION_MS, MAX_PROBES, MAX_TRIALS
from popsim._core.schema import (
    FieldError,
    NonNegative,
    Number,
    OneOrMore,
    Positive,
    Table,
    Whole,
    listed,
    one_of,
)

NOISE_FREE_OF = {
    "spike_count": "rate",
    "spike_times": "rate",
    "mua_trials": "mua",
    "lfp_trials": "lfp",
    "vsdi_trials": "vsdi",
}
SIGNALS = ("rate", "potential", "current", "mua", "lfp", "csd", "vsdi", *NOISE_FREE_OF)

_Time = Annotated[Number, Field(ge=-MAX_DURATION_MS, le=MAX_DURATION_MS)]
_Length = Annotated[Number, Field(ge=0.001, le=100)]


class Record(Table):
    """What to record. Nothing else is kept in memory.

    Parameters
    ----------
    signals
        Any of "rate" (spikes/s), "potential" and "current" of single units; "mua" (multi-unit activity),
        "lfp" (local field potential) and "csd" (current source density) on laminar probes; and "vsdi"
        (voltage-sensitive dye imaging). The noisy "spike_count", "spike_times", "mua_trials", "lfp_trials"
        and "vsdi_trials" each bring their noise-free signal with them.
    n_trials
        Trials per condition, for the noisy signals.
    start_ms
        When the recording starts, counted from stimulus onset.
    end_ms
        When it ends. By default 100 ms after the stimulus.
    step_ms
        The width of a time bin, or of an imaging frame. A sample is the mean over the bin that starts at
        its label.
    steady_bins
        Draw spikes from each bin's mean rate, as `add_noise` must, and not from its course within wide bins.
    max_units
        Record a random sample of this many single units. By default all are recorded.
    select
        "random" samples all units; "driven" only those whose field, orientation and frequency the stimulus
        matches.
    units
        The numbers of the units to record, in place of `max_units` and `select`.
    n_probes
        The number of laminar probes. They go into columns that the stimulus covers and whose orientation it
        matches.
    probe_orientation_deg
        Put the probes into columns of this orientation instead.
    probe_positions_mm
        Or put one at each of these (x, y) on the sheet.
    pickup_mm
        How far a contact hears units: the standard deviation (SD) of a Gaussian.
    lfp_reach_mm
        The SD of the column whose currents make a probe's field potential.
    dendrite_mm
        The SD of the depths over which a synapse's current returns.
    pixel_mm
        The side of the camera's pixel.
    blur_mm
        The SD of the camera's optical blur.
    depth_decay_mm
        The depth at which a unit's weight in the image has fallen to 1/e.

    Examples
    --------
    >>> probes_and_cells = Record(signals=["mua", "rate"], n_probes=4, max_units=100, select="driven")
    """

    signals: Annotated[
        tuple[Annotated[str, one_of(*SIGNALS)], ...],
        BeforeValidator(listed),
        Field(min_length=1),
        OneOrMore(),
    ] = ("rate",)
    n_trials: Annotated[Whole, Field(ge=1, le=MAX_TRIALS)] = 10
    start_ms: _Time = 0.0
    end_ms: _Time | None = None
    step_ms: Annotated[Positive, Field(ge=0.001, le=MAX_DURATION_MS)] = 5.0
    steady_bins: bool | None = None

    max_units: Annotated[Whole, Field(ge=1)] | None = None
    select: Annotated[str, one_of("random", "driven")] = "random"
    units: Annotated[tuple[Whole, ...], Field(min_length=1)] | None = None

    n_probes: Annotated[Whole, Field(ge=1, le=MAX_PROBES)] = 8
    probe_orientation_deg: Number | None = None
    probe_positions_mm: (
        Annotated[tuple[tuple[Number, Number], ...], Field(min_length=1, max_length=MAX_PROBES)] | None
    ) = None
    pickup_mm: _Length = 0.08
    lfp_reach_mm: _Length = 0.25
    dendrite_mm: _Length = 0.3

    pixel_mm: _Length = 0.1
    blur_mm: Annotated[NonNegative, Field(le=100)] = 0.2
    depth_decay_mm: Annotated[_Length, Field(ge=0.02)] = 0.4

    @property
    def noise_free(self) -> tuple[str, ...]:
        """The signals to simulate: those named, and those that the noisy ones are drawn from."""
        return tuple(dict.fromkeys(NOISE_FREE_OF.get(name, name) for name in self.signals))

    @property
    def noisy(self) -> tuple[str, ...]:
        """The signals that have trials. Spike times bring their counts."""
        named = {*self.signals, "spike_count"} if "spike_times" in self.signals else self.signals
        return tuple(name for name in NOISE_FREE_OF if name in named)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.end_ms is not None and self.end_ms <= self.start_ms:
            raise FieldError("end_ms", f"must be after start_ms ({self.start_ms:g}), not {self.end_ms:g}")
        if self.units is not None and (self.max_units is not None or self.select != "random"):
            raise FieldError("units", "names the units, so it cannot go with max_units or select")
        if self.units is not None and len(set(self.units)) < len(self.units):
            raise FieldError("units", "names a unit twice")
        return self
