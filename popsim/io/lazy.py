"""Arrays that read only the parts that are asked for."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from popsim._core.limits import check_memory

Picks = Sequence[NDArray[np.intp]]
LARGEST_READ_AT_ONCE = 64 * 2**20  # bytes; a larger variable stays in its file until it is used


class LazyArray(BackendArray):
    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def read(self, picks: Picks) -> NDArray:
        """The entries at every combination of these positions, which are never empty."""

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> NDArray:
        picks = [
            np.arange(*part.indices(size)) if isinstance(part, slice) else np.asarray(part)
            for size, part in zip(self.shape, key, strict=True)
        ]
        shape = [len(pick) for pick in picks if pick.ndim]
        if not (size := math.prod(shape)):
            return np.empty(shape, self.dtype)
        check_memory(
            "source", "reading this much", size * self.dtype.itemsize, "select part of it, or wider bins"
        )
        return self.read([np.atleast_1d(pick) for pick in picks]).reshape(shape)

    def variable(self, dims: Sequence[Any], attrs: Any = None) -> xr.Variable:
        return xr.Variable(dims, indexing.LazilyIndexedArray(self), attrs)


class _AsOpened(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xr.Dataset:
        return filename_or_obj


def as_opened(dataset: xr.Dataset) -> xr.Dataset:
    """Has xarray wrap lazy arrays as it does a file's, so that they can be cached and assigned to."""
    return xr.open_dataset(dataset, engine=_AsOpened)


def settled(dataset: xr.Dataset) -> xr.Dataset:
    """With its small variables read, so that only large ones still need their file."""
    for variable in dataset.variables.values():
        if variable.nbytes <= LARGEST_READ_AT_ONCE and variable.chunks is None:
            variable.load()
    is_lazy = any(isinstance(each._data, indexing.LazilyIndexedArray) for each in dataset.variables.values())
    return as_opened(dataset) if is_lazy else dataset
