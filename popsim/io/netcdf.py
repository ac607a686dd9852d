"""Save and load populations and results as NetCDF."""

from os import PathLike
from pathlib import Path
from threading import Lock

import xarray as xr

from popsim.errors import InputError, PopsimError
from popsim.io.atomic import atomic_path
from popsim.provenance import FORMAT_VERSION

# The NetCDF library is not thread-safe, and xarray locks only some of its calls.
NETCDF_LOCK = Lock()


def save(dataset: xr.Dataset, path: str | PathLike[str]) -> Path:
    """Write a dataset atomically: if this is interrupted, an earlier file at `path` stays whole."""
    with atomic_path(path) as partial, NETCDF_LOCK:
        try:
            dataset.to_netcdf(partial, engine="netcdf4")
        except RuntimeError as error:  # all that the NetCDF library says of a failed write
            raise PopsimError(f"{path}: could not be written ({error}); is the disk full?") from error
    return Path(path)


def load(path: str | PathLike[str]) -> xr.Dataset:
    """Read a population or a result into memory. Plain `xarray.open_dataset` opens them too."""
    try:
        with NETCDF_LOCK:
            # An absolute path, since the NetCDF library would fetch anything that looks like a URL.
            dataset = xr.load_dataset(Path(path).absolute(), engine="netcdf4", decode_timedelta=False)
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read: {getattr(error, 'strerror', None) or error}") from None
    if (version := dataset.attrs.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise InputError(f"{path}: has format version {version}, which needs a newer popsim")
    return dataset
