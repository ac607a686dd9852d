"""The `[noise]` table."""

import math
from typing import Annotated

from pydantic import Field

from popsim._core.schema import NonNegative, Number, Positive, Seed, Table

_Share = Annotated[Number, Field(ge=0, le=1)]
_Length = Annotated[Number, Field(ge=0.001, le=1e6)]
_Fraction = Annotated[NonNegative, Field(le=0.1)]  # of the resting fluorescence


class Noise(Table):
    """How trials differ. An amplitude of 0 switches its part off.

    The defaults are round numbers of a plausible size, not fits to a recording.

    Parameters
    ----------
    seed
        Draws other trials of the same units. By default the experiment's seed.
    gain_sd
        Spikes are Poisson, at the noise-free rate times a lognormal gain of mean 1 and this standard
        deviation (SD).
    gain_tau_ms
        The correlation time of that gain.
    gain_shared
        The correlation of two like neighbours' log gains. For any two units it is
        `gain_shared * exp(-distance^2 / (2 gain_length_mm^2)) * (1 - gain_tuning sin^2(orientation gap))`.
        A population's `ongoing_activity` is in proportion to this shared part.
    gain_length_mm
        The distance over which that correlation falls.
    gain_tuning
        The share of that correlation which is lost between units of orthogonal orientations.
    mua_units
        A contact counts the spikes of this many units.
    lfp_background_uv
        The SD of the ongoing field potential at an instant.
    lfp_background_tau_ms
        The correlation time of the ongoing field potential.
    lfp_background_length_mm
        The distance over which the ongoing field potential is correlated.
    lfp_electrode_uv
        The SD of each contact's own noise in 1 ms.
    dye_sensitivity
        The relative change in fluorescence (dF/F) at a `vsdi` of 1.
    staining_sd
        The SD, over pixels, of the log of resting fluorescence.
    shot_sd
        Shot noise, as dF/F in a pixel of 0.1 mm and a frame of 10 ms.
    background_sd
        The SD of the imaging background at an instant, as dF/F.
    background_tau_ms
        The correlation time of the imaging background.
    background_length_mm
        The distance over which the imaging background is correlated.
    heartbeat_amplitude
        The size of the pulse, as dF/F.
    heartbeat_hz
        The rate of the pulse.
    heartbeat_jitter_ms
        Trials are triggered on the pulse, with this SD.
    bleaching_per_s
        The rate at which fluorescence decays within a trial.
    bleaching_per_trial
        The rate at which it decays from one trial number to the next.
    artefact_probability
        The share of trials in which the animal moves.
    artefact_amplitude
        The step that a movement causes, as dF/F.

    Examples
    --------
    >>> plain_poisson = Noise(gain_sd=0)
    >>> plain_poisson.log_gain_variance
    0.0
    """

    seed: Seed | None = None

    gain_sd: Annotated[NonNegative, Field(le=2)] = 0.3
    gain_tau_ms: Positive = 500.0
    gain_shared: _Share = 0.5
    gain_length_mm: _Length = 1.0
    gain_tuning: _Share = 0.5

    mua_units: Annotated[Number, Field(ge=1, le=1e6)] = 10.0

    lfp_background_uv: NonNegative = 30.0
    lfp_background_tau_ms: Positive = 30.0
    lfp_background_length_mm: _Length = 0.5
    lfp_electrode_uv: NonNegative = 3.0

    dye_sensitivity: Annotated[Positive, Field(le=0.1)] = 0.002
    staining_sd: _Share = 0.2
    shot_sd: _Fraction = 0.0003
    background_sd: _Fraction = 0.0002
    background_tau_ms: Positive = 200.0
    background_length_mm: _Length = 1.0
    heartbeat_amplitude: _Fraction = 0.001
    heartbeat_hz: Annotated[Positive, Field(le=100)] = 2.5
    heartbeat_jitter_ms: NonNegative = 3.0
    bleaching_per_s: _Share = 0.01
    bleaching_per_trial: _Fraction = 0.0001
    artefact_probability: _Share = 0.01
    artefact_amplitude: _Fraction = 0.02

    @property
    def log_gain_variance(self) -> float:
        """The variance of the log of a lognormal gain whose mean is 1 and whose SD is `gain_sd`."""
        return math.log1p(self.gain_sd**2)
