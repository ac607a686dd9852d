"""One eye's picture or frames: where they come from, what they hold, and how a stored spec names them."""

import hashlib
import math
import time
import zlib
from array import array
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from popsim._core.limits import MAX_CONDITIONS, check_memory
from popsim.errors import InputError
from popsim.io.frames import ArrayFile, Frames, HeldArray, check_size, from_array
from popsim.io.image_files import is_deep_colour, pixels_of
from popsim.io.paths import expanded
from popsim.io.pictures import matching, open_frames, reading
from popsim.stimuli.luminance import Screen, is_coloured, white_for

Report = Callable[[float], None]
_MOST_INLINE = 20_000  # values for one eye, in a stored spec
_PIXEL_BYTES = 56  # while a frame is turned into luminance
_FORMS = "must be an array of luminances, the path of an image or .npy file, or a list of those"


class Light(NamedTuple):
    """Luminance over all frames. A pixel counts as much as it is opaque."""

    total: float = 0.0
    n_pixels: float = 0.0
    lowest: float = math.inf
    highest: float = -math.inf

    def joined(self, other: "Light") -> "Light":
        extremes = min(self.lowest, other.lowest), max(self.highest, other.highest)
        return Light(self.total + other.total, self.n_pixels + other.n_pixels, *extremes)

    @property
    def mean(self) -> float:
        """Exact for a uniform picture, whatever the sum's rounding."""
        return min(max(self.total / self.n_pixels, self.lowest), self.highest)


@dataclass
class Survey:
    """What a pass over the numbers finds."""

    digest: str = ""
    depth: str = ""
    lowest: float = math.inf
    highest: float = -math.inf
    above_zero: float = 0.0  # the sum of such values
    below_zero: float = 0.0
    coloured: bool = False
    opaque: float = 0.0  # the alpha that hides all behind it; 0 without alpha
    checksums: array = field(default_factory=lambda: array("I"))


class Picture:
    """A still or a movie for one eye. `inspect` reads it through, and must come before any other use."""

    def __init__(self, frames: Frames, file: Path | None = None) -> None:
        self.frames, self.file = frames, file
        self.survey, self.file_digest = Survey(), ""
        self._lights: dict[Screen, Light] = {}

    def __repr__(self) -> str:
        return f"<{self.name}, {self.size}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Picture) and self.survey.digest == other.survey.digest

    def __hash__(self) -> int:
        return hash(self.survey.digest)

    @property
    def name(self) -> str:
        return str(self.file) if self.file else str(getattr(self.frames, "path", "the array"))

    @property
    def size(self) -> str:
        count, height, width = self.frames.shape[:3]
        return f"{count:,} frames of " * self.frames.stacked + f"{width:,} x {height:,} pixels"

    def inspect(self, report: Report) -> None:
        if self.survey.digest:
            return
        count, height, width = self.frames.shape[:3]
        check_memory("", f"reading {self.name}", _PIXEL_BYTES * height * width, "crop or shrink it")
        survey, digest, light, screen = Survey(), hashlib.sha256(), Light(), None
        share, opaque = 0.7 if self.file else 1.0, 0.0
        with reading(self.name):
            for index in range(count):
                frame = self._read(index)
                self._add(survey, frame, f" in frame {index}" * self.frames.stacked)
                digest.update(f"{frame.shape}{frame.dtype}".encode())
                digest.update(frame.data)
                # The first frame nearly always tells which screen will be used, which saves a second pass.
                screen = screen or Screen.showing(survey.highest, survey.coloured)
                opaque = opaque or survey.opaque
                light = light.joined(_light_of(frame, screen, opaque))
                report(share * (index + 1) / count)
            if not light.n_pixels:
                raise InputError("is wholly transparent")
            if self.file:
                self.file_digest = _digest_of(matching(self.file), lambda done: report(0.7 + 0.3 * done))
        assert screen is not None
        survey.digest = digest.hexdigest()
        self.survey, self._lights = survey, {screen: light} if opaque == survey.opaque else {}

    @staticmethod
    def _add(survey: Survey, frame: NDArray, where: str) -> None:
        if frame.dtype.kind == "f" and not (finite := np.isfinite(frame)).all():
            row, column, _ = place = np.unravel_index(finite.argmin(), frame.shape)
            what = "NaN" if np.isnan(frame[place]) else "an infinite value"
            raise InputError(
                f"holds {what}{where} at row {row}, column {column}; replace it with a luminance"
            )
        depth = {"f": "floats", "b": "1-bit"}.get(frame.dtype.kind, f"{8 * frame.itemsize}-bit")
        if survey.depth not in ("", depth):
            raise InputError(f"changes from {survey.depth} to {depth}{where}; save all frames alike")
        values = frame[..., :3]
        lowest, highest = float(values.min()), float(values.max())
        if max(-lowest, highest) > 1e30:
            raise InputError(f"holds {max(lowest, highest, key=abs):g}{where}, which is no luminance")
        below = -float(values.sum(where=values < 0, dtype=float)) if lowest < 0 else 0.0
        survey.below_zero += below / values.shape[2]
        survey.above_zero += (float(values.sum(dtype=float)) + below) / values.shape[2]
        survey.depth, survey.coloured = depth, survey.coloured or is_coloured(frame)
        survey.lowest, survey.highest = min(survey.lowest, lowest), max(survey.highest, highest)
        if frame.shape[2] == 4:  # one scale for all frames, or the faintest of a fade would be opaque
            whole = frame.dtype in (np.uint8, np.uint16)
            opaque = np.iinfo(frame.dtype).max if whole else white_for(frame[..., 3].max())
            survey.opaque = max(survey.opaque, opaque)
        survey.checksums.append(zlib.crc32(frame.data))

    def _read(self, index: int) -> NDArray:
        frame = self.frames.read(index)
        return np.ascontiguousarray(frame, frame.dtype.newbyteorder("="))

    def frame(self, index: int) -> NDArray:
        """(y, x, channel), exactly as it was when it was inspected."""
        with reading(self.name):
            frame = self._read(index)
            if zlib.crc32(frame.data) != self.survey.checksums[index]:
                raise InputError("has changed since the Movie was made; make the Movie again")
        return frame

    def light(self, screen: Screen, report: Report = lambda share: None) -> Light:
        if screen not in self._lights:
            light, count = Light(), self.frames.shape[0]
            for index in range(count):
                light = light.joined(_light_of(self.frame(index), screen, self.survey.opaque))
                report((index + 1) / count)
            self._lights[screen] = light
        return self._lights[screen]


def opacity(frame: NDArray, opaque: float) -> NDArray | None:
    """From 0 to 1 for each pixel, or None if the frame has no alpha."""
    return None if frame.shape[2] < 4 else np.clip(frame[..., 3].astype(float) / opaque, 0, 1)


def _light_of(frame: NDArray, screen: Screen, opaque: float) -> Light:
    seen, weights = screen.luminance(frame), opacity(frame, opaque)
    if weights is None:
        return Light(float(seen.sum()), seen.size, float(seen.min()), float(seen.max()))
    if not (visible := seen[weights > 0]).size:
        return Light()
    return Light(
        float((seen * weights).sum()), float(weights.sum()), float(visible.min()), float(visible.max())
    )


def _digest_of(paths: list[Path], report: Report) -> str:
    digest, done, total = hashlib.sha256(), 0, sum(path.stat().st_size for path in paths)
    for path in paths:
        with path.open("rb") as file:
            while data := file.read(2**20):
                digest.update(data)
                report((done := done + len(data)) / total)
    return digest.hexdigest()


def is_list_of_pictures(value: Any) -> bool:
    """Nested lists of plain numbers are one array instead."""

    def is_picture(item: Any) -> bool:
        while isinstance(item, list | tuple) and item:
            item = item[0]
        return isinstance(item, str | PathLike | Mapping | Picture | Image.Image) or np.ndim(item) > 1

    return isinstance(value, list | tuple) and any(map(is_picture, value))


def as_picture(value: Any, framed: bool) -> Picture:
    """From any form that a `Movie` takes for one picture. `framed` says whether frames are expected."""
    if isinstance(value, Picture):
        return value
    if isinstance(value, Mapping):
        return as_picture(_named_by(value), framed)
    if isinstance(value, str | PathLike):
        return _from_file(expanded(value).absolute(), framed)
    if isinstance(value, Image.Image):
        if is_deep_colour(value) and (file := getattr(value, "filename", "")):
            return as_picture(file, framed)
        with reading("the image"):
            check_size(value.height, value.width)
            values = np.array(pixels_of(value)[None])
        return Picture(HeldArray(values.shape, False, values))
    frames = from_array(_as_array(value), framed)
    if isinstance(frames, ArrayFile) and frames.path.suffix == ".npy":
        with suppress(InputError):  # the whole of a .npy file can be named, and so repeated
            if open_frames(frames.path, framed) == frames:
                return Picture(frames, frames.path)
    return Picture(frames)


def _named_by(table: Mapping[str, Any]) -> Any:
    """A table is a result of stimupy, or what a stored spec holds."""
    if "img" in table:
        return table["img"]
    if "file" in table and table.keys() <= {"file", "sha256"}:
        return expanded(table["file"])
    if table.keys() == {"shape", "sha256"}:
        raise InputError(
            f"was an array of the shape {table['shape']}, too large to be stored in a result; give it again, "
            'as in popsim.load_spec(result, {"stimulus.left": array})'
        )
    raise InputError(f"{_FORMS}; a table must have the key 'img', or 'file' and perhaps 'sha256'")


def _as_array(value: Any) -> NDArray:
    if np.ma.is_masked(value):
        raise InputError("has masked values; fill them with a luminance")
    dims = set(getattr(value, "dims", ()))
    if {"x_deg", "y_deg"} <= dims:  # as popsim's own frames and fields, whose first row is the lowest
        for dim in ("x_deg", "y_deg"):
            value = value.sortby(dim, ascending=dim == "x_deg") if dim in value.coords else value
        value, dims = value.rename(x_deg="x", y_deg="y"), {"x", "y"}
    if {"x", "y"} <= dims:  # xarray says which axis is which
        places = {"frame": 0, "time": 0, "y": 1, "x": 2}
        value = value.transpose(*sorted(value.dims, key=lambda d: places.get(d, 3 * (value.sizes[d] <= 4))))
    try:
        values = np.asarray(value)
    except (ValueError, TypeError):
        raise InputError("must be a rectangular array of numbers") from None
    if values.dtype.kind in "OUS":
        raise InputError(_FORMS)
    return values


def _from_file(path: Path, framed: bool) -> Picture:
    with reading(path):
        stamps = tuple((each, (stat := each.stat()).st_size, stat.st_mtime_ns) for each in matching(path))
    # File times are coarse, so a file that was written just now may change again and keep its stamp.
    fresh = any(abs(time.time() - written_ns / 1e9) < 2 for *_, written_ns in stamps)
    return (_remembered.__wrapped__ if fresh else _remembered)(path, framed, stamps)


@lru_cache(MAX_CONDITIONS)
def _remembered(path: Path, framed: bool, stamps: tuple) -> Picture:
    """So that the runs of a sweep do not each read it through."""
    return Picture(open_frames(path, framed), path)


def stored(pictures: Picture | tuple[Picture, ...]) -> Any:
    """What a stored spec holds for one eye. `as_picture` takes it back, unless it is a large array."""
    every = pictures if isinstance(pictures, tuple) else (pictures,)
    inline = sum(math.prod(each.frames.shape) for each in every if not each.file) <= _MOST_INLINE

    def table(picture: Picture) -> dict[str, Any]:
        if picture.file:
            return {"file": str(picture.file), "sha256": picture.file_digest}
        count, height, width, channels = picture.frames.shape
        # In three dimensions, a few columns could be taken for colours, so such a picture keeps all four.
        kept = (picture.frames.stacked or width <= 4, True, True, channels > 1 or width <= 4)
        shape = [size for size, keep in zip((count, height, width, channels), kept, strict=True) if keep]
        if not inline:
            return {"shape": shape, "sha256": picture.survey.digest}
        values = np.array([picture.frame(index) for index in range(count)])
        return {
            "img": values.astype(float if values.dtype.kind == "f" else values.dtype).reshape(shape).tolist()
        }

    return list(map(table, every)) if isinstance(pictures, tuple) else table(pictures)


def named_pictures(table: Any) -> Iterator[dict[str, Any]]:
    """The pictures that a stored stimulus names by their digest, and does not hold."""
    if isinstance(table, dict) and "sha256" in table:
        yield table
    elif isinstance(table, dict):
        for key in table.keys() - {"img", "values"}:
            yield from named_pictures(table[key])
    elif isinstance(table, list | tuple):
        for each in table:
            yield from named_pictures(each)
