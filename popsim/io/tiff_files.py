"""TIFF files, of one page or many."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.frames import ArrayFile, Frames, check_size, from_array
from popsim.io.image_files import inverted, open_image, upright

_WHITE_IS_ZERO, _GREY, _RGB = 0, 1, 2
_PLAIN_ALPHA = (2,)


def open_tiff(path: Path, framed: bool) -> Frames:
    import tifffile  # slow to import, and seldom needed

    with _no_log(), tifffile.TiffFile(path) as file:
        first = file.pages.first
        offsets: list[int] = []
        check_size(first.imagelength, first.imagewidth)
        for page in (each.aspage() for each in file.pages):
            if not (offsets and page.is_reduced):  # a thumbnail is no frame
                if page.shape != first.shape:
                    raise InputError(f"has pages of different sizes, from frame {len(offsets)} on")
                offsets.append(page.offset)
        # The last page points to none. Where it points past the end, tifffile would just stop there.
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
            raise OSError("it is cut short")
        count = _count_frames(file) or len(offsets)
        size = (first.imagelength, first.imagewidth)
        if count > len(offsets):  # ImageJ describes only the first page of a long stack
            if not (first.is_final and first.photometric in (_GREY, _RGB) and len(offsets) == 1):
                raise OSError("it is cut short")
            shape, dtype = (count, *size, first.samplesperpixel), np.dtype(first.dtype)
            strides = tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(4))
            stored = dtype.newbyteorder(file.byteorder)
            return ArrayFile(shape, True, path, first.dataoffsets[0], strides, stored)
        decodes = first.compression in tifffile.TIFF.DECOMPRESSORS
        if decodes and first.predictor in (1, 2) and _is_plain(first):
            if framed and count == 1 and file.is_shaped and first.axes == "SYX":
                return from_array(first.asarray(), framed)  # tifffile saves 3 or 4 frames as colours
            size = size[::-1] if _orientation(first) > 4 else size
            return _Pages((len(offsets), *size), len(offsets) > 1, path, tuple(offsets))
        if file.byteorder == ">" and first.sampleformat != 1:  # Pillow would swap its bytes twice
            raise InputError("is compressed in a way that cannot be read; save it as an uncompressed TIFF")
    return open_image(path)


@contextmanager
def _no_log() -> Iterator[None]:
    """tifffile logs the damage that is reported here anyway."""

    def drop(record: logging.LogRecord) -> bool:
        return False

    logging.getLogger("tifffile").addFilter(drop)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(drop)


def _count_frames(file: Any) -> int | None:
    """The number that the file's own description gives, if it has one."""
    if not (file.is_imagej or file.is_ome or file.is_shaped):
        return None
    series = file.series[0]
    count = series.size // file.pages.first.size
    long_axes = [sum(size > 1 for size in each.shape) for each in (series, file.pages.first)]
    if long_axes[0] > long_axes[1] + 1:
        raise InputError(f"has the dimensions {series.axes} {series.shape}; save one stack of frames")
    return max(count, (file.imagej_metadata or {}).get("images", 0))


def _is_plain(page: Any) -> bool:
    """Grey or RGB, perhaps with alpha, in whole bytes or single bits."""
    colours = {_WHITE_IS_ZERO: 1, _GREY: 1, _RGB: 3}.get(page.photometric)
    alpha = tuple(page.extrasamples) == _PLAIN_ALPHA and page.photometric != _WHITE_IS_ZERO
    return page.samplesperpixel - alpha == colours and page.bitspersample in (1, 8, 16, 32, 64)


def _orientation(page: Any) -> int:
    return int(page.tags.valueof("Orientation", 1))


@dataclass(frozen=True)
class _Pages(Frames):
    path: Path
    offsets: tuple[int, ...]  # so that a page is found without passing all before it

    def read_block(self, start: int, stop: int) -> NDArray:
        import tifffile

        frames = []
        with tifffile.TiffFile(self.path) as file:
            for index in range(start, stop):
                file.filehandle.seek(self.offsets[index])
                page = tifffile.TiffPage(file, index=index)
                values = page.asarray(squeeze=False, maxworkers=1)[:, 0]  # (plane, y, x, sample)
                values = np.moveaxis(values, 0, 2).reshape(*values.shape[1:3], -1)
                values = values[..., [0, 0, 0, 1]] if values.shape[2] == 2 else values
                values = inverted(values) if page.photometric == _WHITE_IS_ZERO else values
                frames.append(upright(values, _orientation(file.pages.first)))
        return np.stack(frames)
