"""Open picture files. Only headers are read here; the frames are decoded when they are asked for."""

import glob
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.format import open_memmap
from numpy.typing import NDArray
from PIL import Image, UnidentifiedImageError

from popsim._core.limits import MAX_PICTURE_PIXELS
from popsim.errors import InputError, reason
from popsim.io.frames import Frames, from_array
from popsim.io.image_files import open_image
from popsim.io.tiff_files import open_tiff

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".gif", ".bmp", ".webp")
_VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".wmv", ".ogv")


class _FileError(InputError):
    """One that names its file already."""


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Turn whatever befalls a decoder into one line that names the file."""
    try:
        yield
    except (MemoryError, _FileError):
        raise
    except InputError as error:
        raise _FileError(f"{name} {error}") from None
    except Image.DecompressionBombError:
        raise _FileError(f"{name} has over {MAX_PICTURE_PIXELS:,} pixels a side; crop or shrink it") from None
    except UnidentifiedImageError:
        raise _FileError(f"cannot read {name}: it is damaged, or no PNG, JPEG, TIFF or .npy file") from None
    except Exception as error:  # damaged files fail in many ways
        raise _FileError(f"cannot read {name}: {' '.join(reason(error).split()) or 'damaged'}") from None


def matching(path: Path) -> list[Path]:
    """The file, or those that a pattern with * or ? matches, with 2 before 10."""
    with reading(path):
        if path.is_dir():
            raise InputError(f"is a folder; for the frames in it, give a pattern such as {path.name}/*.png")
        if path.exists() or not {"*", "?"} & set(str(path)):
            return [path]
        if not (names := glob.glob(str(path).replace("[", "[[]"))):  # noqa: PTH207
            raise InputError("matches no files")
    return [Path(name) for name in sorted(sorted(names), key=_natural)]


def _natural(name: str) -> list[Any]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name))]


def open_frames(path: Path, framed: bool) -> Frames:
    """A file, or a pattern of numbered files. `framed` says whether frames are expected."""
    paths = tuple(matching(path))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # such a picture is refused anyway
        if paths == (path,):
            return _open_file(path, framed)
        return _Numbered((len(paths), *_open_file(paths[0], False).shape[1:3]), True, paths)


def _open_file(path: Path, framed: bool) -> Frames:
    with reading(path):
        if path.suffix.lower() in _VIDEO_SUFFIXES:
            raise InputError(
                f"is a video; write its frames to files, as `ffmpeg -i {path.name} frames/%05d.png` does, "
                'and give "frames/*.png" with frame_ms'
            )
        with path.open("rb") as file:
            start = file.read(6)
        if not start:
            raise OSError("it is empty")
        if start == b"\x93NUMPY":
            try:
                array = open_memmap(path, mode="r")
            except Exception:  # a damaged header fails in Python's own parser
                raise OSError("it is not a whole array of numbers saved by numpy.save") from None
            return from_array(array, framed)
        return open_tiff(path, framed) if start[:2] in (b"II", b"MM") else open_image(path)


@dataclass(frozen=True)
class _Numbered(Frames):
    paths: tuple[Path, ...]

    def read_block(self, start: int, stop: int) -> NDArray:
        return np.stack([self._read_file(path) for path in self.paths[start:stop]])

    def _read_file(self, path: Path) -> NDArray:
        still = _open_file(path, False)
        with reading(path):
            if still.shape[:3] != (1, *self.shape[1:3]):
                raise InputError(f"must hold one frame, of the same size as {self.paths[0].name}")
            return still.read(0)
