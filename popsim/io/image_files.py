"""The formats that Pillow decodes: PNG, JPEG, GIF, and the TIFF files that tifffile cannot."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from popsim.errors import InputError
from popsim.io.frames import Frames, check_size

_FORMATS = ("PNG", "JPEG", "TIFF", "GIF", "BMP", "WEBP")
_BITS, _PHOTOMETRIC, _ORIENTATION, _PLANAR = 258, 262, 274, 284  # tags of TIFF and EXIF
_NO_DEEP_COLOUR = "holds 16-bit colours in a form that cannot be read whole; save it as an uncompressed TIFF"


def open_image(path: Path) -> Frames:
    with _image(path) as image:
        check_size(image.height, image.width)
        # A camera's JPEG may hold a preview as a second picture.
        count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
        size = image.size if _orientation(image) > 4 else image.size[::-1]
        return _ImageFile((count, *size), count > 1, path)


def _image(path: Path) -> Any:
    return Image.open(path, formats=_FORMATS)


@dataclass(frozen=True)
class _ImageFile(Frames):
    path: Path

    @property
    def block_size(self) -> int:
        return self._frames_per_block(4)

    def read_block(self, start: int, stop: int) -> NDArray:
        frames = []
        with _image(self.path) as image:
            for index in range(start, stop):
                image.seek(index)
                check_size(image.height, image.width)
                frames.append(self._deep_colour(index) if is_deep_colour(image) else pixels_of(image))
        if any(frame.shape[:2] != self.shape[1:3] for frame in frames):
            raise InputError("has frames of different sizes")
        if len({frame.shape[2] for frame in frames}) > 1:  # as a GIF's may be
            frames = [_with_alpha(frame) for frame in frames]
        return np.stack(frames, casting="equiv", dtype=frames[0].dtype)

    def _deep_colour(self, index: int) -> NDArray:
        """Pillow keeps the high byte of 16-bit colours. Told the other byte order, it keeps the low one."""
        halves = []
        for low in (False, True):
            with _image(self.path) as image:
                image.seek(index)
                if self.stacked if image.format == "PNG" else image.getexif().get(_PLANAR, 1) != 1:
                    raise InputError(_NO_DEEP_COLOUR)
                grey, orientation = _raw_mode(image.tile[0]).startswith("LA"), _orientation(image)
                image.tile = [_unpacking(tile, low) for tile in image.tile]
                halves.append(upright(np.asarray(image), orientation).astype(np.uint16))
        return halves[0] << 8 | (halves[1][..., [1, 1, 1, 3]] if grey else halves[1])


def is_deep_colour(image: Image.Image) -> bool:
    """Whether it is yet to be decoded, and Pillow would then cut its 16 bits to 8."""
    tiles = getattr(image, "tile", None)
    if not tiles or len(image.getbands()) == 1:
        return False
    if image.format == "TIFF":
        return bool(np.max(image.getexif().get(_BITS, 8)) > 8)
    return image.format == "PNG" and ";16" in _raw_mode(tiles[0])


def _raw_mode(tile: Any) -> str:
    return tile.args if isinstance(tile.args, str) else tile.args[0]


def _unpacking(tile: Any, low: bool) -> Any:
    bands, _, order = _raw_mode(tile).partition(";16")
    if bands not in ("RGB", "RGBA", "RGBX", "LA"):
        raise InputError(_NO_DEEP_COLOUR)
    if not low:
        return tile
    big = order == "B" or (order == "N" and sys.byteorder == "big")
    mode = "RGBA" if bands == "LA" else f"{bands};16{'L' if big else 'B'}"
    return tile._replace(args=mode if isinstance(tile.args, str) else (mode, *tile.args[1:]))


def pixels_of(image: Image.Image) -> NDArray:
    """A Pillow image as (y, x, channel), the way up that a viewer shows it."""
    orientation, deep = _orientation(image), image.mode[0] in "IF"
    if not deep and image.has_transparency_data:
        image = image.convert("RGBA")
    elif not deep and image.mode not in ("1", "L", "RGB"):
        image = image.convert("RGB")
    values = np.atleast_3d(np.asarray(image))
    if values.dtype == bool:
        values = values.view(np.uint8) > 0  # Pillow's True is the byte 255
    if deep and image.format == "TIFF" and image.getexif().get(_PHOTOMETRIC) == 0:
        values = inverted(values)  # Pillow does so for 8 bits only
    return upright(values, orientation)


def _orientation(image: Image.Image) -> int:
    # Pillow turns a TIFF itself, and a PNG's own method would decode the whole picture.
    tag = 1 if image.format == "TIFF" else Image.Image.getexif(image).get(_ORIENTATION)
    return tag if isinstance(tag, int) and 1 <= tag <= 8 else 1


def upright(values: NDArray, orientation: int) -> NDArray:
    values = values.swapaxes(0, 1) if orientation > 4 else values
    return values[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def inverted(values: NDArray) -> NDArray:
    return 1 - values if values.dtype.kind == "f" else ~values


def _with_alpha(frame: NDArray) -> NDArray:
    if frame.shape[2] == 4:
        return frame
    opaque = np.full_like(frame[..., :1], np.iinfo(frame.dtype).max)
    return np.concatenate([np.broadcast_to(frame, (*frame.shape[:2], 3)), opaque], axis=2)
