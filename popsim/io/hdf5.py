"""Arrays in HDF5 files, such as NWB and MATLAB 7.3, which are opened afresh for each read."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from popsim.errors import InputError
from popsim.io.lazy import LARGEST_READ_AT_ONCE, LazyArray, Picks
from popsim.io.paths import FileStamp, unreadable


@contextmanager
def hdf5_file(path: Path, kind: str) -> Iterator[Any]:
    """A file that is open for reading. Errors, within the block too, become one line."""
    import h5py

    # Nothing is written, and a cluster's file system may refuse a lock.
    with unreadable(path, kind):
        try:
            file = h5py.File(path, "r", locking=False)
        except OSError:  # HDF5 insists on the locking with which this process has it open already
            file = h5py.File(path, "r")
        with file:
            yield file


@dataclass(frozen=True)
class Stored:
    """Where an array lies. `kind` names the file's format."""

    stamp: FileStamp
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    kind: str

    @classmethod
    def of(cls, array: Any, kind: str) -> "Stored":
        if array.dtype.kind not in "biuf":
            raise InputError(f"{array.file.filename}: {array.name} must hold numbers, not {array.dtype}")
        return cls(FileStamp.of(Path(array.file.filename)), array.name, array.shape, array.dtype, kind)

    @contextmanager
    def opened(self) -> Iterator[Any]:
        with hdf5_file(self.stamp.unchanged(), self.kind) as file:
            yield file[self.name]


class ColumnMajor(LazyArray):
    """A stored array with its axes reversed, as MATLAB means it."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.shape, self.dtype = stored, stored.shape[::-1], stored.dtype

    def read(self, picks: Picks) -> NDArray:
        slowest, *others = picks[::-1]
        box = tuple(slice(each.min(), each.max() + 1) for each in others)
        inside = np.ix_(*(each - each.min() for each in others))
        length = max(
            LARGEST_READ_AT_ONCE // (self.dtype.itemsize * int(np.prod([np.ptp(p) + 1 for p in others]))), 1
        )
        values = np.empty([len(each) for each in picks[::-1]], self.dtype)
        with self.stored.opened() as array:
            for slab in np.unique(slowest // length):
                own = slowest // length == slab
                first, last = slowest[own].min(), slowest[own].max()
                values[own] = array[(slice(first, last + 1), *box)][slowest[own] - first][
                    (slice(None), *inside)
                ]
        return values.T
