"""Save and load populations and results as NetCDF."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from os import PathLike
from pathlib import Path
from threading import RLock
from typing import Any

import netCDF4
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from popsim.errors import InputError, PopsimError, reason
from popsim.io.atomic import atomic_path
from popsim.limits import check_memory
from popsim.provenance import FORMAT_VERSION

# The NetCDF library is not thread-safe, and xarray locks only some of its calls.
NETCDF_LOCK = RLock()


def save(dataset: xr.Dataset, path: str | PathLike[str]) -> Path:
    """Write a dataset atomically: if this is interrupted, an earlier file at `path` stays whole."""
    if not isinstance(dataset, xr.Dataset):
        advice = "; select with a list, as result[['mua']]" * isinstance(dataset, xr.DataArray)
        raise InputError(f"dataset: must be an xarray Dataset, not {type(dataset).__name__}{advice}")
    with atomic_path(path) as partial, NETCDF_LOCK:
        try:
            if any(variable.chunks for variable in dataset.variables.values()):
                # Dask's threads would wait for the lock that this one holds.
                dataset.to_netcdf(partial, engine="netcdf4", compute=False).compute(scheduler="synchronous")
            else:
                dataset.to_netcdf(partial, engine="netcdf4")
        except UnicodeEncodeError as error:
            raise InputError(f"{path}: NetCDF needs names and text that are valid UTF-8: {error}") from None
        except (OSError, RuntimeError) as error:
            raise_system_error(partial)
            raise PopsimError(f"{path}: could not be written ({error}); is the disk full?") from error
    return Path(path)


def raise_system_error(partial: Path) -> None:
    """Ask the system why a write failed. HDF5 calls a full disk "HDF error" or "Permission denied"."""
    try:
        with partial.open("ab") as file:
            file.write(os.urandom(2**20))
            file.flush()
            os.fsync(file.fileno())
    finally:
        # HDF5 may keep a file open that it failed to close, and deleting that would free no space.
        if partial.exists():
            os.truncate(partial, 0)


@contextmanager
def _reading(path: str | PathLike[str]) -> Iterator[Path]:
    try:
        with NETCDF_LOCK:
            # An absolute path, since the NetCDF library would fetch anything that looks like a URL.
            yield Path(path).absolute()
    except (OSError, RuntimeError, UnicodeEncodeError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None


@contextmanager
def opened(path: str | PathLike[str]) -> Iterator[xr.Dataset]:
    """A file whose variables are read only if they are used within the block."""
    with _reading(path) as local:
        if local.is_dir():
            raise InputError(f"{path}: is a folder; popsim.open_runs opens a folder of runs")
        try:
            dataset = xr.open_dataset(local, engine="netcdf4", decode_timedelta=False)
        except (OSError, ValueError) as error:
            cause = reason(error)
            if local.is_file() and os.access(local, os.R_OK):
                cause = f"it is not a whole NetCDF file ({cause})"
            raise InputError(f"{path}: cannot be read: {cause}") from None
        with dataset:
            yield dataset


@contextmanager
def raw_file(path: str | PathLike[str]) -> Iterator[netCDF4.Dataset]:
    """A file without its labels, which opens several times quicker."""
    # Under xarray's lock too, since Dask may be writing another file through xarray meanwhile.
    with _reading(path) as local, NETCDF4_PYTHON_LOCK, netCDF4.Dataset(local) as file:
        file.set_auto_mask(False)
        yield file


def read_attrs(path: str | PathLike[str]) -> dict[str, Any]:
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
