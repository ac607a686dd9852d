"""A user's own pictures and movies."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import PlainSerializer, PlainValidator, ValidationInfo, model_serializer, model_validator

from popsim._core.limits import MAX_DURATION_MS
from popsim._core.progress import progress_bar
from popsim._core.schema import FieldError, Positive
from popsim.errors import InputError, warn
from popsim.stimuli.base import Durations, Filmed, Settings, Sizes, film_component, given_eyes
from popsim.stimuli.components import EYES, Component
from popsim.stimuli.envelopes import Bounds, Pixels, Rectangle
from popsim.stimuli.films import Film
from popsim.stimuli.luminance import SRGB, Screen, white_for
from popsim.stimuli.picture import Light, Picture, Report, as_picture, is_list_of_pictures, opacity, stored

Pair = dict[str, Picture]  # of the eyes that are shown one


@dataclass(frozen=True)
class PictureFilm(Film):
    picture: Picture
    screen: Screen
    mean: float

    @property
    def outline(self) -> Rectangle:
        height, width = self.picture.frames.shape[1:3]
        return Rectangle(self.x_deg, self.y_deg, width * self.pixel_deg, height * self.pixel_deg)

    def frame(self, index: int, within: Bounds) -> Pixels:
        with _under("stimulus"):
            frame = self.picture.frame(min(index, self.picture.frames.shape[0] - 1))[::-1]
        contrast = self.screen.luminance(frame)
        contrast -= self.mean
        contrast /= self.mean or 1.0  # 0 only if all is black
        if (weights := opacity(frame, self.picture.survey.opaque)) is not None:
            contrast *= weights
        return Pixels(contrast, self.x_deg, self.y_deg, self.pixel_deg, self.sharp)


@contextmanager
def _under(key: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise FieldError(key, str(error)) from None


def _pictures(value: Any, info: ValidationInfo) -> Picture | tuple[Picture, ...] | None:
    framed = info.data.get("frame_ms") is not None
    if is_list_of_pictures(value):
        return tuple(as_picture(each, framed) for each in value)
    return None if value is None else as_picture(value, framed)


def _gamma(value: Any) -> Any:
    if isinstance(value, list) and value and not any(isinstance(each, list | None) for each in value):
        return tuple(map(_gamma, value))
    if isinstance(value, str) and value.strip().lower() == SRGB:
        return SRGB
    if value is not None and (type(value) not in (int, float) or not 0.1 <= value <= 10):
        raise ValueError(f'must be a number from 0.1 to 10, or "{SRGB}", not {value!r:.40}')
    return value and float(value)


def _each(value: Any) -> tuple[Any, ...]:
    return () if value is None else value if isinstance(value, tuple) else (value,)


def _given(value: Any) -> list[Any]:
    """An eye's pictures, as the user gave them."""
    return list(value) if is_list_of_pictures(value) else [] if value is None else [value]


_Pictures = Annotated[Any, PlainValidator(_pictures), PlainSerializer(stored, when_used="unless-none")]


class Movie(Filmed):
    """Your own picture, stereo pair or movie. Contrast is luminance / `mean_luminance` - 1.

    Parameters
    ----------
    left, right
        Each eye's luminance, as (y, x) or (frame, y, x) with the first row on top, and any RGB or RGBA
        colours last. Give an array, a result of stimupy, a PNG, JPEG, TIFF or `.npy` file, or a pattern of
        numbered frames such as "frames/*.png". An eye that is left out sees the mean. A list of pictures
        makes conditions, numbered by the coordinate `picture`; the two eyes' lists are paired.
    pixel_deg
        The side of a pixel. A result of stimupy brings its own.
    frame_ms
        How long each frame is shown. Only for frames.
    duration_ms
        How long a still is shown. A movie lasts as long as its frames, unless this is shorter.
    mean_luminance
        The background, in the picture's own numbers: 128 for the grey of an 8-bit file. By default the mean
        over all frames of both eyes, in each condition.
    gamma
        Luminance is the numbers to this power; "srgb" is the curve of ordinary screens and photographs. By
        default 1 for grey pictures and "srgb" for those with colour. A list gives one for each picture.

    Examples
    --------
    >>> edge = np.array([[50, 150], [50, 150]])
    >>> movie = Movie(left=[edge, edge.T], pixel_deg=0.5, contrast=[0.5, 1])
    >>> [(each.labels["picture"], each.labels["contrast_left"]) for each in movie.conditions()]
    [(0, 0.5), (0, 1.0), (1, 0.5), (1, 1.0)]
    """

    kind: Literal["movie"] = "movie"
    pixel_deg: Sizes
    frame_ms: Durations | None = None  # before the eyes, whose shapes it helps to read
    mean_luminance: Positive | None = None
    gamma: Annotated[Any, PlainValidator(_gamma)] = None
    left: _Pictures = None
    right: _Pictures = None

    array_keys: ClassVar[tuple[str, ...]] = EYES

    def __init__(self, /, **settings: Any) -> None:
        given = {eye: _given(settings.get(eye)) for eye in EYES}
        if settings.get("pixel_deg") is None and any(given.values()):
            settings["pixel_deg"] = _own_pixel_deg([each for eye in EYES for each in given[eye]])
        if not any(given.values()) and settings.keys() <= type(self).model_fields.keys():
            raise FieldError("left", "give a picture as left, as right, or as both")
        super().__init__(**settings)
        self._inspect(given)
        for pair in self._pairs():
            _check_scales(pair)
            if self.mean_luminance is not None:
                _check_mean(self.mean_luminance, pair)
        if "duration_ms" not in settings:
            # Not as a given setting, so that it follows a sweep of the files or of frame_ms.
            vars(self)["duration_ms"] = self._longest_ms() or super()._own_duration_ms() or self.duration_ms

    def _own_duration_ms(self) -> None:
        """None, or `Placed` would have the pictures read twice."""

    def _longest_ms(self) -> float:
        count = max(each.frames.shape[0] for eye in EYES for each in _each(getattr(self, eye)))
        return count * max(_each(self.frame_ms), default=0.0)

    @model_validator(mode="after")
    def _headers_agree(self) -> Self:
        counts = [len(value) for value in (self.left, self.right) if isinstance(value, tuple)]
        if len(set(counts) - {1}) > 1:
            raise FieldError("right", f"lists {counts[1]} pictures and left {counts[0]}; they go in pairs")
        pairs = self._pairs()
        if isinstance(self.gamma, tuple) and len(self.gamma) != len(pairs):
            raise FieldError("gamma", f"must be one value, or one for each picture; there are {len(pairs)}")
        for pair in pairs:
            if len(pair) == 2 and pair["left"].frames.shape[:3] != pair["right"].frames.shape[:3]:
                left, right = (f"{pair[eye].name} has {pair[eye].size}" for eye in EYES)
                raise FieldError("right", f"must have the same size as left, but {right} and {left}")
            for picture in pair.values():
                self._check_frames(picture, listed=bool(counts))
        if self._longest_ms() > MAX_DURATION_MS:
            raise FieldError(
                "frame_ms", f"makes the movie last {self._longest_ms():,.0f} ms; the limit is an hour"
            )
        if (named := given_eyes(dict(self), "contrast")) and not pairs[0].keys() & named:
            raise FieldError(
                f"contrast_{named[0]}", f"is for an eye that has no picture; give {named[0]} too"
            )
        return self

    def _check_frames(self, picture: Picture, listed: bool) -> None:
        if self.frame_ms is None and picture.frames.shape[0] > 1:
            raise FieldError(
                "frame_ms",
                f"is required, since {picture.name} has {picture.size}; for separate pictures, give a list",
            )
        timed = "duration_ms" in self.model_fields_set and not listed
        if self.frame_ms is not None and not picture.frames.stacked and not timed:
            remedy = "give duration_ms instead"
            if listed:
                remedy = 'a list makes conditions, so join frames with numpy.stack, or as "frames/*.png"'
            raise FieldError("frame_ms", f"is for frames, and {picture.name} is a still; {remedy}")

    def _inspect(self, given: dict[str, list[Any]]) -> None:
        """Read every picture through, under one bar."""
        every = [
            (eye, picture, form)
            for eye in EYES
            for picture, form in zip(_each(getattr(self, eye)), given[eye], strict=True)
        ]
        with progress_bar("Reading pictures") as report:
            for done, (eye, picture, form) in enumerate(every):
                with _under(eye):
                    picture.inspect(_part_of(report, done, len(every)))
                    _check_digest(picture, form)
                _check_sign(eye, picture)
        if self.mean_luminance is None:
            pairs = self._pairs()
            shown = [(eye, pair, number) for number, pair in enumerate(pairs) for eye in pair]
            with progress_bar("Finding the mean luminance") as report:
                for done, (eye, pair, number) in enumerate(shown):
                    with _under(eye):
                        pair[eye].light(self._screen(pair, number), _part_of(report, done, len(shown)))

    def _pairs(self) -> list[Pair]:
        eyes = {eye: pictures for eye in EYES if (pictures := _each(getattr(self, eye)))}
        count = max(map(len, eyes.values()))
        return [{eye: each[number % len(each)] for eye, each in eyes.items()} for number in range(count)]

    def _screen(self, pair: Pair, number: int) -> Screen:
        """Both eyes look at one screen."""
        surveys = [picture.survey for picture in pair.values()]
        gamma = self.gamma[number] if isinstance(self.gamma, tuple) else self.gamma
        highest = max(*(each.highest for each in surveys), self.mean_luminance or 0.0)
        return Screen.showing(highest, any(each.coloured for each in surveys), gamma)

    def _mean(self, pair: Pair, screen: Screen) -> float:
        if self.mean_luminance is not None:
            return float(screen.light(np.array(self.mean_luminance)))
        light = Light()
        for picture in pair.values():
            light = light.joined(picture.light(screen))
        return light.mean

    @model_serializer(mode="wrap")
    def _with_the_gamma_used(self, serialize: Any) -> Any:
        used = [self._screen(pair, number).gamma for number, pair in enumerate(self._pairs())]
        return serialize(self) | {"gamma": used if len(set(used)) > 1 else used[0]}

    def _lists(self) -> dict[str, tuple[float, ...]]:
        lists = super()._lists()
        numbers = {"picture": tuple(range(len(self._pairs())))} if lists.keys() & EYES else {}
        return numbers | {key: levels for key, levels in lists.items() if key not in (*EYES, "gamma")}

    def _constants(self) -> Settings:
        screens = [(pair, self._screen(pair, number)) for number, pair in enumerate(self._pairs())]
        return {"shows": [(pair, screen, self._mean(pair, screen)) for pair, screen in screens]}

    def _contrasts(self, settings: Settings) -> dict[str, float]:
        blank = {f"contrast_{eye}": 0.0 for eye in EYES if settings[eye] is None}
        return super()._contrasts(settings) | blank

    def _shown_ms(self, settings: Settings) -> float:
        picture, *_ = settings["shows"][settings.get("picture", 0)][0].values()
        return min(settings["duration_ms"], picture.frames.shape[0] * _frame_ms(picture, settings))

    def _labels(self, settings: Settings) -> dict[str, float]:
        number = {"picture": settings["picture"]} if "picture" in settings else {}
        # A gamma may be a word, and a stored spec states it even where it was not given.
        return (
            super()._labels(settings | {"gamma": None}) | number | {"duration_ms": self._shown_ms(settings)}
        )

    def _unlabelled(self) -> object:
        """A picture counts as the same in either eye or both, since the contrasts tell those apart."""
        return [
            (*dict.fromkeys(each.survey.digest for each in pair.values()), self._screen(pair, number).gamma)
            for number, pair in enumerate(self._pairs())
        ]

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        pair, screen, mean = settings["shows"][settings.get("picture", 0)]
        picture = pair.get(eye) or next(iter(pair.values()))  # a blank eye has the other's, at contrast 0
        place = settings["x_deg"], settings["y_deg"], settings["pixel_deg"]
        film = PictureFilm(*place, _frame_ms(picture, settings), picture, screen, mean)
        yield film_component(settings | {"duration_ms": self._shown_ms(settings)}, eye, film)


def _frame_ms(picture: Picture, settings: Settings) -> float:
    return (picture.frames.stacked and settings["frame_ms"]) or math.inf


def _part_of(report: Report, done: int, count: int) -> Report:
    return lambda share: report((done + share) / count)


def _own_pixel_deg(given: list[Any]) -> float:
    """From the pixels per degree of stimupy's results."""
    try:
        ppds = {
            float(ppd) for each in given if isinstance(each, Mapping) for ppd in np.ravel(each.get("ppd", ()))
        }
    except (TypeError, ValueError):
        ppds = set()
    if len(ppds) > 1:
        raise FieldError("pixel_deg", f"must be one size, but the pictures' ppd holds {sorted(ppds)}")
    if not ppds or 0 in ppds:
        raise FieldError("pixel_deg", "is required: the side of one pixel, in degrees")
    return 1 / ppds.pop()


def _check_digest(picture: Picture, form: Any) -> None:
    if isinstance(form, Mapping) and form.get("sha256", picture.file_digest) != picture.file_digest:
        raise InputError(
            f"{picture.name} has changed since its sha256 was noted; restore it, or give its path alone to "
            "show it as it is now"
        )


def _check_sign(eye: str, picture: Picture) -> None:
    survey = picture.survey
    # Gaussian noise gets this far only once its SD is nearly twice its mean.
    if survey.below_zero > survey.above_zero / 4:
        raise FieldError(
            eye,
            f"{picture.name} reaches {survey.lowest:.3g}, so it looks like contrast and not luminance; "
            "give 1 + contrast, with mean_luminance = 1",
        )
    if survey.lowest < -1e-6 * survey.highest:
        warn(
            f"{eye}: {picture.name} has luminances down to {survey.lowest:.3g}, which no screen could show; "
            "they are used as they are",
        )


def _check_scales(pair: Pair) -> None:
    """An eye from 0 to 1 would look black beside one from 0 to 255."""
    if len(pair) < 2:
        return
    left, right = (pair[eye].survey for eye in EYES)
    dimmer, brighter = sorted([left.highest, right.highest])
    if not dimmer or white_for(dimmer) == white_for(brighter):
        return
    reach = f"reaches {right.highest:g} ({right.depth}) and left {left.highest:g} ({left.depth})"
    if left.depth != right.depth:
        raise FieldError("right", f"{reach}; give both eyes in one type of number, on one scale")
    if brighter > 30 * dimmer:
        warn(f"right: {reach}, so one eye sees almost black; are they on one scale?")


def _check_mean(mean: float, pair: Pair) -> None:
    """Refuse a mean on another scale than the picture's, but not that of sparse dots on black."""
    highest = max(picture.survey.highest for picture in pair.values())
    picture = max(pair.values(), key=lambda each: each.survey.highest)
    own = picture.survey.above_zero / math.prod(picture.frames.shape[:3])
    too_low, too_high = highest > 16 * mean and own > 4 * mean, 0 < highest < mean / 16
    if (too_low or too_high) and white_for(mean) != white_for(highest):
        raise FieldError(
            "mean_luminance",
            f"is {mean:g}, but {picture.name} reaches {highest:g} and averages {own:.4g}; give it in the "
            "picture's own numbers",
        )
