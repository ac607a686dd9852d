"""What every stimulus comes down to: separable components, each shown to one eye."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from popsim._core.schema import FieldError, NonNegative, Table
from popsim.stimuli.envelopes import Envelope

EYES = ("left", "right")


class TimeCourse(Table):
    """A factor on a stimulus's contrast over time: straight lines through the points (`time_ms`, `level`).

    The first and last levels hold before and after the points, for as long as the stimulus lasts.

    Parameters
    ----------
    time_ms
        The points' times, from the stimulus's onset, in order. Give a time twice for a jump.
    level
        The factor at each of those times, from 0 to 1.

    Examples
    --------
    >>> fade_in = TimeCourse(time_ms=[0, 100, 300], level=[0, 1, 1])
    """

    time_ms: Annotated[tuple[NonNegative, ...], Field(min_length=2)]
    level: tuple[Annotated[NonNegative, Field(le=1)], ...]

    @model_validator(mode="after")
    def _paired_and_ordered(self) -> Self:
        if len(self.level) != len(self.time_ms):
            raise FieldError(
                "level", f"needs {len(self.time_ms)} values, one per time, not {len(self.level)}"
            )
        if (np.diff(self.time_ms) < 0).any():
            raise FieldError("time_ms", "must not decrease")
        return self

    def integral(self, until_ms: NDArray) -> NDArray:
        """The area under the course from 0 to each of `until_ms`, which are not negative."""
        times = np.array([0, *self.time_ms, max(self.time_ms[-1], until_ms.max()) + 1])
        levels = np.array([self.level[0], *self.level, self.level[-1]])
        areas = np.concatenate([[0], np.cumsum(np.diff(times) * (levels[1:] + levels[:-1]) / 2)])
        piece = np.searchsorted(times, until_ms, side="right") - 1
        into = until_ms - times[piece]
        risen = (levels[piece + 1] - levels[piece]) * (into / (times[piece + 1] - times[piece]))
        return areas[piece] + into * (levels[piece] + risen / 2)


@dataclass(frozen=True)
class Pattern:
    """The part of a component that fixes each unit's weights.

    Without a `frequency_cpd`, each unit is shown its own best one. A film has no carrier, so its frequency
    is 0 and its orientation means nothing.
    """

    envelope: Envelope
    orientation_deg: float
    drifts: bool
    frequency_cpd: float | None = None

    @property
    def is_film(self) -> bool:
        return self.frequency_cpd == 0


@dataclass(frozen=True)
class Component:
    eye: str
    pattern: Pattern
    contrast: float
    phase_deg: float
    drift_hz: float
    counterphase_hz: float
    onset_ms: float
    duration_ms: float
    time_course: TimeCourse | None
    age_ms: float = 0.0  # how long its carrier and time course have run by its onset: later movie frames

    @property
    def end_ms(self) -> float:
        return self.onset_ms + self.duration_ms

    def delayed(self, by_ms: float) -> "Component":
        return replace(self, onset_ms=self.onset_ms + by_ms)

    def conjugate(self) -> "Component":
        """With the signal that shows the same picture through its pattern turned by 180 deg."""
        return replace(self, phase_deg=-self.phase_deg, drift_hz=-self.drift_hz)

    def signal(self, edges_ms: NDArray) -> NDArray[np.complex128]:
        """Contrast times carrier in each step between the edges (the last axis).

        Contrast is averaged over the step, so onsets and latencies need not fall on a step's edge.
        """
        age = np.clip(edges_ms - self.onset_ms, 0, self.duration_ms) + self.age_ms
        area = age if self.time_course is None else self.time_course.integral(age)
        contrast = self.contrast * np.diff(area) / np.diff(edges_ms)
        radians_per_hz = np.pi * (age[..., 1:] + age[..., :-1]) / 1000
        carrier = np.exp(1j * (np.radians(self.phase_deg) + self.drift_hz * radians_per_hz))
        return contrast * np.cos(self.counterphase_hz * radians_per_hz) * carrier


@dataclass(frozen=True)
class Treatment:
    """An intervention at one level of each setting. Its radius and its times may be infinite."""

    layers: tuple[str, ...]
    gain: float
    current: float
    x_mm: float
    y_mm: float
    radius_mm: float
    onset_ms: float
    end_ms: float


@dataclass(frozen=True)
class Condition:
    """One stimulus presentation. `labels` holds its settings and `crossed` names those given as lists.

    `unlabelled` stands for the settings of each part that no label states, such as a time course.
    """

    components: tuple[Component, ...]
    labels: dict[str, Any]
    crossed: tuple[str, ...]
    treatments: tuple[Treatment, ...] = ()
    unlabelled: tuple[str, ...] = ()

    @property
    def start_ms(self) -> float:
        return min(component.onset_ms for component in self.components)

    @property
    def end_ms(self) -> float:
        return max(component.end_ms for component in self.components)

    @property
    def is_picture(self) -> bool:
        """Whether it has a part that needs fields with a frequency, even at a control's contrast of 0."""
        return any(each.pattern.frequency_cpd is not None for each in self.components)

    def shown_to(self, eye: str) -> tuple[Component, ...]:
        return tuple(component for component in self.components if component.eye == eye)

    def leading(self) -> list[Component]:
        """Each eye's test, not its adapter or mask: the stronger first, whichever eye it is in."""
        tests = (self.shown_to(eye)[0] for eye in EYES)
        return sorted(tests, key=lambda test: (-test.contrast, test.pattern.orientation_deg))

    def renamed(self, starts: tuple[str, ...], prefix: str) -> "Condition":
        """With `prefix` before the labels that begin with one of `starts`, which frees their names."""

        def name(key: str) -> str:
            return prefix + key if key.startswith(starts) else key

        labels = {name(key): value for key, value in self.labels.items()}
        return replace(self, labels=labels, crossed=tuple(map(name, self.crossed)))

    def joined(self, other: "Condition", prefix: str, delay_ms: float = 0.0) -> "Condition":
        """Both at once; the other's labels take `prefix`."""
        return Condition(
            self.components + tuple(component.delayed(delay_ms) for component in other.components),
            self.labels | {prefix + key: value for key, value in other.labels.items()},
            self.crossed + tuple(prefix + key for key in other.crossed),
            unlabelled=self.unlabelled + other.unlabelled,
        )
