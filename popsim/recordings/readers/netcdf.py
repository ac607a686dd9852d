"""NetCDF files: popsim's own, or any labelled arrays."""

from collections.abc import Hashable
from pathlib import Path

import xarray as xr
from numpy.typing import NDArray

from popsim.io.lazy import LARGEST_READ_AT_ONCE, LazyArray, Picks
from popsim.io.netcdf import check_version, opened
from popsim.io.paths import FileStamp


class _InFile(LazyArray):
    def __init__(self, path: Path, name: Hashable, variable: xr.Variable) -> None:
        self.stamp, self.name, self.shape, self.dtype = (
            FileStamp.of(path),
            name,
            variable.shape,
            variable.dtype,
        )

    def read(self, picks: Picks) -> NDArray:
        with opened(self.stamp.unchanged()) as file:
            # One read of the enclosing block is far quicker than the library's own indexing by lists.
            block = file.variables[self.name][tuple(slice(each.min(), each.max() + 1) for each in picks)]
            return block.load()[tuple(each - each.min() for each in picks)].values


def open_netcdf(path: Path) -> xr.Dataset:
    """Large variables stay in the file until they are used."""
    with opened(path) as dataset:
        for name, variable in check_version(dataset, path).variables.items():
            if variable.nbytes > LARGEST_READ_AT_ONCE and name not in dataset.indexes:
                variable._data = _InFile(path, name, variable).variable(variable.dims)._data
            else:
                variable.load()
        return dataset
