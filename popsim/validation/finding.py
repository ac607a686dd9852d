"""A published finding, and the form that a measurement of it takes."""

import math
from dataclasses import dataclass

# Where a finding comes from
FOUR_PAPERS, REANALYSED, OTHER_STUDIES, PLAUSIBLE = (
    "the four papers",
    "Mitchell's reanalysis",
    "other studies",
    "plausible ranges",
)


@dataclass(frozen=True)
class Finding:
    """One published result. `published`, `accept` and `disputed` are text for the report."""

    id: str
    subject: str  # "model", "macaque" or "cat"
    source: str
    measure: str
    published: str
    accept: str
    calibrated: bool = False  # whether it is in the objective that set the presets
    disputed: str = ""  # the evidence against it, with its source
    origin: str = FOUR_PAPERS

    @property
    def counted(self) -> bool:
        """Where the sources disagree, matching one of them is neither a success nor a failure."""
        return not self.disputed


@dataclass(frozen=True)
class Check:
    """One number and its accepted range. An ordering is a difference that must be above 0.

    `scale` is a change in the number that would matter; it makes margins comparable in calibration.
    """

    value: float
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0
    strict: bool = False

    @property
    def margin(self) -> float:
        """How far inside the range the value lies, in units of `scale`; negative outside."""
        return min(self.value - self.low, self.high - self.value) / self.scale

    @property
    def passed(self) -> bool:
        return bool(self.margin > 0 if self.strict else self.margin >= 0)


def between(value: float, low: float, high: float) -> Check:
    return Check(float(value), low, high, scale=(high - low) / 2)


def within(value: float, target: float, tolerance: float) -> Check:
    return between(value, target - tolerance, target + tolerance)


def exceeds(larger: float, smaller: float, scale: float = 1.0) -> Check:
    return Check(float(larger) - float(smaller), low=0.0, scale=scale, strict=True)


@dataclass(frozen=True)
class Measurement:
    """What popsim gives for a finding: `value` is the text for the report, in the order of `published`.

    `guides` are smoother stand-ins that steer calibration; they have no say in passing.
    """

    value: str
    checks: tuple[Check, ...]
    guides: tuple[Check, ...] = ()

    @property
    def passed(self) -> bool:
        return all(check.passed for check in self.checks)
