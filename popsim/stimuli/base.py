"""What all stimuli share: settings that may be lists, which are crossed to make conditions."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, PlainSerializer, TypeAdapter, ValidationError, model_validator
from pydantic.functional_validators import PlainValidator

from popsim._core.limits import MAX_DURATION_MS
from popsim._core.schema import FieldError, NonNegative, Number, Positive, Table, Whole, describe
from popsim.stimuli.components import EYES, Component, Condition, Pattern, TimeCourse
from popsim.stimuli.envelopes import Envelope
from popsim.stimuli.films import Film

Settings = dict[str, Any]
_DEFAULT_CONTRAST = 0.5


@dataclass(frozen=True)
class _EachOf(PlainValidator):
    one: Any = None

    def __get_pydantic_json_schema__(self, _: object, handler: Any) -> dict[str, Any]:
        one = handler(self.one.core_schema)
        return {"anyOf": [one, {"type": "array", "items": one, "minItems": 1}]}


def each_of(number: Any) -> PlainValidator:
    """Validate one value, or each in a list."""
    adapter = TypeAdapter(number)

    def validate(value: Any) -> float | tuple[float, ...]:
        if isinstance(value, list) and not value:
            raise ValueError("is an empty list, which would leave no conditions")
        try:
            if isinstance(value, list):
                return tuple(adapter.validate_python(item) for item in value)
            return adapter.validate_python(value)
        except ValidationError as error:
            raise describe(error) from None

    return _EachOf(validate, one=adapter)


def _fraction(value: Any) -> Any:
    if isinstance(value, int | float) and 1 < value <= 100:
        raise ValueError(f"must be from 0 to 1, not {value:g}; for {value:g}% write {value / 100:g}")
    return value


Levels = Annotated[float | Sequence[float], PlainSerializer(lambda value: value)]
Contrasts = Annotated[Levels, each_of(Annotated[NonNegative, Field(le=1), BeforeValidator(_fraction)])]
Angles = Annotated[Levels, each_of(Annotated[Number, Field(ge=-3600, le=3600)])]
Sizes = Annotated[Levels, each_of(Annotated[Positive, Field(ge=1e-4, le=360)])]
SizesOrZero = Annotated[Levels, each_of(Annotated[NonNegative, Field(le=360)])]
Frequencies = Annotated[Levels, each_of(Annotated[NonNegative, Field(le=100)])]
SpatialFrequencies = Annotated[Levels, each_of(Annotated[Positive, Field(le=100)])]
Shares = Annotated[Levels, each_of(Annotated[Positive, Field(le=1), BeforeValidator(_fraction)])]
Correlations = Annotated[Levels, each_of(Annotated[Number, Field(ge=-1, le=1)])]
Seeds = Annotated[Levels, each_of(Annotated[Whole, Field(ge=0, lt=2**53)])]
Durations = Annotated[Levels, each_of(Annotated[Positive, Field(le=MAX_DURATION_MS)])]
Pauses = Annotated[Levels, each_of(Annotated[NonNegative, Field(le=MAX_DURATION_MS)])]
Times = Annotated[Levels, each_of(Annotated[Number, Field(ge=-MAX_DURATION_MS, le=MAX_DURATION_MS)])]


class Stimulus(Table):
    """A set of conditions."""

    public_members: ClassVar[tuple[str, ...]] = ("n_conditions",)

    @property
    @abstractmethod
    def n_conditions(self) -> int: ...

    @abstractmethod
    def conditions(self) -> Iterator[Condition]: ...


class _Contrasts(Table):
    """How strongly each eye is stimulated.

    Parameters
    ----------
    contrast
        The contrast in both eyes, from 0 to 1. It is 0.5 if no contrast is given.
    contrast_left, contrast_right
        One eye's contrast, in place of `contrast`. An eye that is left out sees a blank.
    """

    contrast: Contrasts | None = None
    contrast_left: Contrasts | None = None
    contrast_right: Contrasts | None = None


class _Carrier(_Contrasts):
    """The bars of a grating.

    Parameters
    ----------
    orientation_deg
        The orientation of the bars: 0 is horizontal and 90 vertical.
    orientation_left_deg, orientation_right_deg
        One eye's orientation, in place of `orientation_deg`.
    spatial_frequency_cpd
        Cycles per degree. Without it, each unit is shown its own best frequency.
    phase_deg
        The spatial phase of the bars; 360 is a whole cycle.
    phase_left_deg, phase_right_deg
        One eye's phase, in place of `phase_deg`.
    drift_hz
        Cycles per second at which the bars move, towards `orientation_deg` + 90.
    counterphase_hz
        Cycles per second of a cosine that multiplies the contrast, so that light and dark bars swap.
    """

    orientation_deg: Angles = 90.0
    orientation_left_deg: Angles | None = None
    orientation_right_deg: Angles | None = None
    spatial_frequency_cpd: SpatialFrequencies | None = None
    phase_deg: Angles = 0.0
    phase_left_deg: Angles | None = None
    phase_right_deg: Angles | None = None
    drift_hz: Frequencies = 0.0
    counterphase_hz: Frequencies = 0.0


class Placed(Stimulus, _Contrasts):
    """Something shown to either eye or both, at a place and for a time.

    Parameters
    ----------
    x_deg, y_deg
        The centre, in degrees of visual angle. The middle of the sheet looks at (0, 0).
    onset_ms
        When it appears.
    duration_ms
        How long it stays. Left out, a time course or a set of frames lasts to its own end.
    time_course
        A `TimeCourse`: a factor on contrast that changes over time.
    """

    x_deg: Angles = 0.0
    y_deg: Angles = 0.0
    onset_ms: Times = 0.0
    duration_ms: Durations = 250.0
    time_course: TimeCourse | None = None

    def __init__(self, /, **settings: Any) -> None:
        super().__init__(**settings)
        if "duration_ms" not in settings and (own_ms := self._own_duration_ms()):
            super().__init__(**settings | {"duration_ms": own_ms})
            # It was not given, so it must follow a change of the frames or of the time course.
            self.model_fields_set.discard("duration_ms")

    @classmethod
    def _advice(cls, unknown_key: str) -> str:
        sizes = [key for key in ("diameter_deg", "sigma_deg") if key in cls.model_fields]
        means_size = str(unknown_key).startswith(("size", "radius", "width"))
        return f"did you mean '{sizes[0]}'?" if sizes and means_size else super()._advice(unknown_key)

    def _own_duration_ms(self) -> float | None:
        return self.time_course.time_ms[-1] if self.time_course else None

    @model_validator(mode="after")
    def _contrast_given_once(self) -> Self:
        for key in (key for key in type(self).model_fields if key.endswith("contrast")):
            for own in (f"{key}_{eye}" for eye in EYES):
                if getattr(self, key) is not None and getattr(self, own) is not None:
                    raise FieldError(key, f"sets both eyes, so it cannot go with {own}")
        return self

    def _lists(self) -> dict[str, tuple[float, ...]]:
        return {key: value for key, value in self if isinstance(value, tuple)}

    def _constants(self) -> Settings:
        """What `components` needs beyond the settings, worked out once for all conditions."""
        return {}

    def _contrasts(self, settings: Settings) -> dict[str, float]:
        """Every contrast that is shown, for each eye."""
        return per_eye_contrast(settings, "contrast", EYES)

    def _labels(self, settings: Settings) -> dict[str, float]:
        return {key: value for key, value in settings.items() if isinstance(value, float)}

    def _unlabelled(self) -> object:
        """Whatever else sets it apart from others of its kind, in a form that `repr` spells out."""
        return None

    @property
    def n_conditions(self) -> int:
        """How many conditions its lists make."""
        return math.prod(len(levels) for levels in self._lists().values())

    def conditions(self) -> Iterator[Condition]:
        lists, constants = self._lists(), dict(self) | self._constants()
        unlabelled = (repr((self.time_course, self._unlabelled())),)
        for levels in product(*lists.values()):
            settings = constants | dict(zip(lists, levels, strict=True))
            settings |= self._contrasts(settings)
            components = tuple(part for eye in EYES for part in self.components(settings, eye))
            yield Condition(components, self._labels(settings), tuple(lists), unlabelled=unlabelled)

    @abstractmethod
    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        """What one eye is shown, given one number for each setting."""


class Patch(Placed, _Carrier):
    """A grating seen through an envelope. Lists are crossed in the order that its bases give."""

    def _labels(self, settings: Settings) -> dict[str, float]:
        labels = super()._labels(settings)
        for name in ("orientation", "phase"):
            if all(f"{name}_{eye}_deg" in labels for eye in EYES):
                del labels[f"{name}_deg"]  # neither eye is shown it
        return labels


class Filmed(Placed):
    """Pictures made of pixels.

    Parameters
    ----------
    contrast
        A factor on the picture's own contrast in both eyes, from 0 to 1. It is 1 if no contrast is given.
    """

    def _contrasts(self, settings: Settings) -> dict[str, float]:
        return per_eye_contrast(settings, "contrast", EYES, default=1.0)


def per_eye_contrast(
    settings: Settings, key: str, default_eyes: Sequence[str], default: float = _DEFAULT_CONTRAST
) -> dict[str, float]:
    """Each eye's contrast. One left out is blank; if none is given, `default_eyes` get the default."""
    if settings[key] is not None:
        return {f"{key}_{eye}": settings[key] for eye in EYES}
    if given_eyes(settings, key):
        return {f"{key}_{eye}": settings[f"{key}_{eye}"] or 0.0 for eye in EYES}
    return {f"{key}_{eye}": default * (eye in default_eyes) for eye in EYES}


def given_eyes(settings: Settings, key: str) -> list[str]:
    """The eyes that have a contrast of their own."""
    return [eye for eye in EYES if settings[f"{key}_{eye}"] is not None]


def grating_component(settings: Settings, eye: str, envelope: Envelope) -> Component:
    def for_eye(name: str) -> float:
        own = settings[f"{name}_{eye}_deg"]
        return settings[f"{name}_deg"] if own is None else own

    return Component(
        eye=eye,
        pattern=Pattern(
            envelope, for_eye("orientation"), settings["drift_hz"] > 0, settings["spatial_frequency_cpd"]
        ),
        contrast=settings[f"contrast_{eye}"],
        phase_deg=for_eye("phase"),
        drift_hz=settings["drift_hz"],
        counterphase_hz=settings["counterphase_hz"],
        onset_ms=settings["onset_ms"],
        duration_ms=settings["duration_ms"],
        time_course=settings["time_course"],
    )


def film_component(settings: Settings, eye: str, film: Film) -> Component:
    return Component(
        eye=eye,
        pattern=Pattern(film, orientation_deg=90.0, drifts=False, frequency_cpd=0.0),
        contrast=settings[f"contrast_{eye}"],
        phase_deg=0.0,
        drift_hz=0.0,
        counterphase_hz=0.0,
        onset_ms=settings["onset_ms"],
        duration_ms=settings["duration_ms"],
        time_course=settings["time_course"],
    )
