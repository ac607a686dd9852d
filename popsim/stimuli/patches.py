"""Gratings, Gabors, plaids and a user's own envelope."""

import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.lib.format import open_memmap
from numpy.typing import NDArray
from pydantic import Field, PlainSerializer, PlainValidator, model_validator

from popsim._core.limits import MAX_DURATION_MS, MAX_ENVELOPE_PIXELS, MAX_ENVELOPE_VALUES
from popsim._core.schema import FieldError, Positive
from popsim.io.paths import expanded
from popsim.io.pictures import IMAGE_SUFFIXES
from popsim.stimuli.base import (
    Angles,
    Contrasts,
    Patch,
    Settings,
    Sizes,
    SizesOrZero,
    given_eyes,
    grating_component,
    per_eye_contrast,
)
from popsim.stimuli.components import EYES, Component
from popsim.stimuli.envelopes import Gaussian, Image, Ring

_FOR_PICTURES = 'to show a picture, use Movie (kind = "movie")'


class _RingPatch(Patch):
    """A grating in a disc or an annulus.

    Parameters
    ----------
    diameter_deg
        The diameter of the disc. Without it, the grating fills the field.
    inner_diameter_deg
        The diameter of a blank hole, which makes the disc an annulus.
    """

    diameter_deg: Sizes | None = None
    inner_diameter_deg: SizesOrZero = 0.0

    @model_validator(mode="after")
    def _hole_fits(self) -> Self:
        if self.diameter_deg is not None and np.max(self.inner_diameter_deg) >= np.min(self.diameter_deg):
            raise FieldError("inner_diameter_deg", "must be less than diameter_deg")
        return self

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        ring = Ring(*(settings[key] for key in ("x_deg", "y_deg", "diameter_deg", "inner_diameter_deg")))
        yield grating_component(settings, eye, ring)


class Grating(_RingPatch):
    """A static, drifting or counterphase grating in a disc or an annulus, or filling the field.

    Any number may be a list; lists are crossed to make conditions.

    With `spatial_frequency_cpd` it is a picture: the contrast at a point is `contrast` times
    cos(2 pi (frequency d + `drift_hz` t) + phase), where t is time and d is the distance from the centre
    towards `orientation_deg` - 90. Without it, phase counts from the centre of each unit's field.

    Examples
    --------
    >>> Grating(contrast_left=[0, 0.2, 0.8], contrast_right=[0, 0.8], diameter_deg=1.5).n_conditions
    6
    """

    kind: Literal["grating"] = "grating"


class Gabor(Patch):
    """A grating whose contrast fades from its centre as a Gaussian.

    Any number may be a list; lists are crossed to make conditions.

    Parameters
    ----------
    sigma_deg
        The standard deviation of the Gaussian.

    Examples
    --------
    >>> Gabor(sigma_deg=0.167, contrast=[0.06, 0.25, 1]).n_conditions
    3
    """

    kind: Literal["gabor"] = "gabor"
    sigma_deg: Sizes

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        window = Gaussian(settings["x_deg"], settings["y_deg"], settings["sigma_deg"])
        yield grating_component(settings, eye, window)


class Plaid(_RingPatch):
    """A `Grating` plus a mask, turned `mask_angle_deg` from it, with contrasts of its own.

    Any number may be a list; lists are crossed to make conditions.

    Parameters
    ----------
    mask_contrast
        The mask's contrast in both eyes. If none is given, it is 0.5 in the eyes that see the grating.
    mask_contrast_left, mask_contrast_right
        The mask's contrast in one eye, in place of `mask_contrast`.
    mask_angle_deg
        The mask's orientation minus the grating's.

    Examples
    --------
    >>> (condition,) = Plaid(contrast_left=0.2).conditions()
    >>> condition.labels["mask_contrast_left"], condition.labels["mask_contrast_right"]
    (0.5, 0.0)
    """

    kind: Literal["plaid"] = "plaid"
    mask_contrast: Contrasts | None = None
    mask_contrast_left: Contrasts | None = None
    mask_contrast_right: Contrasts | None = None
    mask_angle_deg: Angles = 90.0

    def _contrasts(self, settings: Settings) -> dict[str, float]:
        eyes = given_eyes(settings, "contrast") or EYES
        return super()._contrasts(settings) | per_eye_contrast(settings, "mask_contrast", eyes)

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        (test,) = super().components(settings, eye)
        yield test
        turned = test.pattern.orientation_deg + settings["mask_angle_deg"]
        yield replace(
            test,
            pattern=replace(test.pattern, orientation_deg=turned),
            contrast=settings[f"mask_contrast_{eye}"],
        )


def _check_envelope_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ENVELOPE_VALUES or max(shape[-2:], default=0) > MAX_ENVELOPE_PIXELS:
        raise FieldError(
            "",
            f"has the shape {shape}; the limits are {MAX_ENVELOPE_VALUES:,} values and "
            f"{MAX_ENVELOPE_PIXELS:,} pixels a side, so use coarser pixels",
        )


def _envelope_array(value: Any) -> NDArray[np.float64]:
    if isinstance(value, str | Path):
        value = expanded(value)
        if value.suffix.lower() in IMAGE_SUFFIXES:
            raise ValueError(f"takes a grating's contrast, not an image file; {_FOR_PICTURES}")
        try:
            value = open_memmap(value, mode="r")  # so that its size is known before it is read
        except Exception as error:  # a damaged header fails in Python's own parser, in many ways
            cause = getattr(error, "strerror", None) or "not a whole array saved by numpy.save"
            raise ValueError(f"cannot read {value}: {cause}") from None
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "biuf":
        raise ValueError("must be a rectangular array of numbers from 0 to 1, or the path of a .npy file")
    _check_envelope_size(array.shape)
    array = np.array(array, float)
    if array.ndim not in (2, 3) or not array.size:
        raise ValueError(f"must have the dimensions (y, x) or (frame, y, x), not the shape {array.shape}")
    if not (valid := (array >= 0) & (array <= 1)).all():
        advice = f"; {_FOR_PICTURES}" if (array > 1).any() else ""
        raise ValueError(f"must hold values from 0 to 1, not {array[~valid][0]:g}{advice}")
    array.flags.writeable = False
    return array


class ContrastEnvelope(Patch):
    """A grating whose local contrast is `contrast` times your own array.

    It is not for pictures: the values say how strong the grating is, so a uniform array drives cells
    as a grating does. `Movie` shows luminance.

    Parameters
    ----------
    values
        Numbers from 0 to 1, as (y, x) or (frame, y, x), or the path of a `.npy` file. The first row has the
        lowest y, and outside the array the screen is blank.
    pixel_deg
        The side of a pixel.
    frame_ms
        How long each frame is shown. Only for frames, which need it.
    contrast
        The contrast in both eyes where `values` is 1. It is 1 if no contrast is given.
    """

    kind: Literal["envelope"] = "envelope"
    values: Annotated[Any, PlainValidator(_envelope_array), PlainSerializer(np.ndarray.tolist)]
    pixel_deg: Sizes
    frame_ms: Annotated[Positive, Field(le=MAX_DURATION_MS)] | None = None

    def __init__(self, /, **settings: Any) -> None:
        if all(settings.get(key) is None for key in ("contrast", "contrast_left", "contrast_right")):
            settings["contrast"] = 1.0
        try:  # before an array is copied
            _check_envelope_size(getattr(settings.get("values"), "shape", ()))
        except FieldError as error:
            raise error.under("values") from None
        super().__init__(**settings)

    def _own_duration_ms(self) -> float | None:
        return self.frame_ms * len(self.values) if self.frame_ms else super()._own_duration_ms()

    @model_validator(mode="after")
    def _frames_have_a_duration(self) -> Self:
        if (self.values.ndim == 3) != (self.frame_ms is not None):
            raise FieldError("frame_ms", "goes with, and only with, values of dimensions (frame, y, x)")
        return self

    def _unlabelled(self) -> object:
        return self.values.shape, zlib.crc32(np.ascontiguousarray(self.values).data)

    def _constants(self) -> Settings:
        """All conditions share one copy of each frame."""
        return {"frames": [frame.tobytes() for frame in self.values.reshape(-1, *self.values.shape[-2:])]}

    def components(self, settings: Settings, eye: str) -> Iterator[Component]:
        frame_ms, shape = self.frame_ms or settings["duration_ms"], self.values.shape[-2:]
        for index, frame in enumerate(settings["frames"]):
            if (age_ms := index * frame_ms) < settings["duration_ms"]:
                image = Image(settings["x_deg"], settings["y_deg"], settings["pixel_deg"], shape, frame)
                whole = grating_component(settings, eye, image)
                shown_ms = min(frame_ms, whole.duration_ms - age_ms)
                yield replace(whole.delayed(age_ms), duration_ms=shown_ms, age_ms=age_ms)
