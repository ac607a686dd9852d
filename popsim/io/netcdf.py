"""Save and load populations and results as NetCDF."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from popsim._core.limits import check_memory
from popsim._core.provenance import FORMAT_VERSION
from popsim.errors import InputError
from popsim.io.atomic import atomic_path
from popsim.io.netcdf_files import library_file, write_file
from popsim.io.paths import expanded
from popsim.io.storable import first_difference, restored, storable


def save(dataset: xr.Dataset, path: str | PathLike[str]) -> Path:
    """Write a dataset so that `load` gives it back equal, or else refuse it in one line.

    If it is refused or interrupted, an earlier file at `path` stays whole. Of a variable's `encoding`, only
    compression is used.
    """
    if not isinstance(dataset, xr.Dataset):
        advice = "; select with a list, as result[['mua']]" * isinstance(dataset, xr.DataArray)
        raise InputError(f"dataset: must be an xarray Dataset, not {type(dataset).__name__}{advice}")
    target = expanded(path)
    with atomic_path(target) as partial:
        try:
            write_file(storable(dataset), partial)
            with opened(partial) as written:
                if changed := first_difference(dataset, written):
                    raise InputError(f"{changed} would not load back equal; convert it to numbers or text")
        except (ValueError, TypeError, LookupError, RuntimeError, OverflowError) as error:
            raise InputError(f"{target}: was not saved: {' '.join(str(error).split())}") from None
    return target


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[xr.Dataset]:
    """A file whose variables are read only if they are used within the block."""
    path = expanded(path)
    with library_file(path) as file:
        # xarray would read only what lies outside the groups.
        if file.groups and "nwb_version" in file.ncattrs():
            raise InputError(f"{path}: is an NWB file; open it with popsim.read_recording")
        if file.groups:
            raise InputError(
                f"{path}: holds groups ({', '.join(list(file.groups)[:5])}), and popsim reads only files "
                "without; open one with xarray.open_dataset(path, group=...)"
            )
        try:
            stored = xr.open_dataset(xr.backends.NetCDF4DataStore(file), decode_timedelta=False)
            stored.set_close(None)
            dataset = restored(stored)
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise InputError(f"{path}: cannot be read: {' '.join(str(error).split())}") from None
        dataset.encoding["source"] = str(path.absolute())
        yield dataset


@contextmanager
def raw_file(path: Path) -> Iterator[netCDF4.Dataset]:
    """A file without its labels, which opens several times quicker."""
    with library_file(path) as file, NETCDF4_PYTHON_LOCK:
        file.set_auto_mask(False)
        yield file


def read_attrs(path: Path) -> dict[str, Any]:
    with raw_file(path) as file:
        return {name: file.getncattr(name) for name in file.ncattrs()}


def check_version(dataset: xr.Dataset, path: str | PathLike[str]) -> xr.Dataset:
    if not isinstance(version := dataset.attrs.get("format_version", FORMAT_VERSION), Integral):
        raise InputError(f"{path}: its format_version must be a whole number, not {version!r}")
    if int(version) > FORMAT_VERSION:
        raise InputError(f"{path}: has format version {version}, which needs a newer popsim")
    return dataset


def load(path: str | PathLike[str]) -> xr.Dataset:
    """Read a population or a result into memory. Plain `xarray.open_dataset` opens them too."""
    with opened(path) as dataset:
        check_memory(str(path), "its data", dataset.nbytes, "xarray.open_dataset reads a part at a time")
        return check_version(dataset, path).load()
