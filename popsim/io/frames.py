"""Pictures that are read a frame at a time, and those among them that are plain arrays."""

import mmap
import threading
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from popsim._core.limits import MAX_PICTURE_PIXELS, check_memory
from popsim.errors import InputError

_BLOCK_BYTES, _READ_BYTES = 16 * 2**20, 4 * 2**20
_CHANNELS = (1, 3, 4)
_this_thread = threading.local()


@dataclass(frozen=True)
class Frames(ABC):
    """`shape` starts with (frame, y, x). A still is one frame that is not `stacked`."""

    shape: tuple[int, ...]
    stacked: bool

    @abstractmethod
    def read_block(self, start: int, stop: int) -> NDArray:
        """These frames as (frame, y, x, channel), in grey, RGB or RGBA, with the first row on top."""

    @property
    def block_size(self) -> int:
        """How many frames to read together. More than one if finding a frame costs more than reading it."""
        return 1

    def read(self, index: int) -> NDArray:
        if (size := self.block_size) == 1:
            return self.read_block(index, index + 1)[0]
        if not hasattr(_this_thread, "block"):  # threads are at different frames, so each keeps its own
            _this_thread.block = lru_cache(4)(lambda frames, _, start, stop: frames.read_block(start, stop))
        start = index - index % size
        # A file that is opened again may have changed, so an equal reader must not find these blocks.
        return _this_thread.block(self, id(self), start, min(start + size, self.shape[0]))[index - start]

    def _frames_per_block(self, pixel_bytes: int) -> int:
        return min(self.shape[0], max(1, _BLOCK_BYTES // (self.shape[1] * self.shape[2] * pixel_bytes)))


@dataclass(frozen=True, eq=False)
class HeldArray(Frames):
    values: NDArray

    def read_block(self, start: int, stop: int) -> NDArray:
        return self.values[start:stop]


@dataclass(frozen=True)
class ArrayFile(Frames):
    """An array in a file, in any order. It is read and not mapped, since mapped pages stay in memory."""

    path: Path
    offset: int
    strides: tuple[int, ...]
    dtype: np.dtype

    @classmethod
    def behind(cls, array: NDArray, framed: bool) -> "ArrayFile | None":
        """Where a `numpy.memmap`, or any view of one, lies in its file."""
        if (root := mapped(array)) is None or root.mode == "c" or not Path(root.filename or "").is_file():
            return None
        view, stacked = as_frames(array, framed)
        offset = root.offset + view.ctypes.data - root.ctypes.data
        strides = tuple(step * (count > 1) for count, step in zip(view.shape, view.strides, strict=True))
        return cls(view.shape, stacked, Path(str(root.filename)), offset, strides, view.dtype)

    @property
    def block_size(self) -> int:
        interleaved = abs(self.strides[0]) < max(map(abs, self.strides))
        return self._frames_per_block(self.shape[3] * self.dtype.itemsize) if interleaved else 1

    def read_block(self, start: int, stop: int) -> NDArray:
        block = np.empty((stop - start, *self.shape[1:]), self.dtype)
        with self.path.open("rb") as file:
            self._fill(block, file, self.offset + start * self.strides[0])
        return block

    def _fill(self, part: NDArray, file: BinaryIO, offset: int) -> None:
        reaches = [(count - 1) * step for count, step in zip(part.shape, self.strides, strict=True)]
        if (span := sum(map(abs, reaches)) + part.itemsize) > _READ_BYTES:
            axis = int(np.argmax(np.abs(reaches)))
            first, second = np.array_split(part, 2, axis)
            self._fill(first, file, offset)
            self._fill(second, file, offset + first.shape[axis] * self.strides[axis])
            return
        before = -sum(min(reach, 0) for reach in reaches)
        file.seek(offset - before)
        if len(data := file.read(span)) < span:
            raise OSError("it is cut short")
        part[...] = np.ndarray(part.shape, self.dtype, data, before, self.strides)


def mapped(array: NDArray) -> np.memmap | None:
    """The `numpy.memmap` of which this is a view."""
    while isinstance(array.base, np.ndarray):
        array = array.base
    return array if isinstance(array, np.memmap) and isinstance(array.base, mmap.mmap) else None


def check_size(height: int, width: int) -> None:
    if max(height, width) > MAX_PICTURE_PIXELS:
        raise InputError(
            f"is {width:,} pixels wide and {height:,} high; the limit is {MAX_PICTURE_PIXELS:,} a side, "
            "so crop or shrink it"
        )


def as_frames(array: NDArray, framed: bool) -> tuple[NDArray, bool]:
    """A view as (frame, y, x, channel), and whether it had frames. `framed` says if frames are expected.

    >>> [as_frames(np.ones((8, 9, 3)), framed)[0].shape for framed in (False, True)]
    [(1, 8, 9, 3), (8, 9, 3, 1)]
    """
    shape = array.shape
    if array.dtype.kind not in "biuf":
        raise InputError(f"must hold real numbers, not {array.dtype.name}")
    if array.ndim not in (2, 3, 4) or not array.size or (array.ndim == 4 and shape[3] not in _CHANNELS):
        raise InputError(
            f"has the shape {shape}; it must be (y, x) or (frame, y, x), with any RGB or RGBA colours last"
        )
    stacked = array.ndim > 2
    if array.ndim == 3 and shape[2] in _CHANNELS:
        # A movie of a few checks is plausible, and so is a picture, but neither is a thin strip.
        if framed and shape[1] > 16:
            raise InputError(
                f"has the shape {shape}, like one picture with its colours last; leave out frame_ms, or if "
                "these are frames, add a last axis of length 1"
            )
        if not framed and shape[1] <= max(_CHANNELS):
            raise InputError(
                f"has the shape {shape}, which may be frames or colours; give frame_ms for frames, or for "
                "colours add a first axis of length 1"
            )
        stacked = framed
    view = array if stacked else array[None]
    check_size(*view.shape[1:3])
    return view if view.ndim == 4 else view[..., None], stacked


def from_array(array: NDArray, framed: bool) -> Frames:
    """Frames that later edits of the array do not reach, unless it is mapped from a file."""
    if (file := ArrayFile.behind(array, framed)) is not None:
        return file
    view, stacked = as_frames(array, framed)
    if mapped(array) is None:
        check_memory("", "a copy of it", view.nbytes, "save it with numpy.save, and give the file's path")
        view = np.array(view, order="C")
    return HeldArray(view.shape, stacked, view)
