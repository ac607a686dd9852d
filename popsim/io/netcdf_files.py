"""Open and write files with the NetCDF library, also where it cannot reach them by name.

It cannot on a file system that refuses locks, as many clusters have, nor under Windows in a folder whose name
is not ASCII. Python can, so there the library is given the file's bytes in memory instead.
"""

import ctypes
import mmap
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from threading import RLock

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from popsim._core.limits import check_memory
from popsim.errors import InputError, reason

# The NetCDF library is not thread-safe, and xarray locks only some of its calls.
NETCDF_LOCK = RLock()
_IN_MEMORY = "popsim-in-memory.nc"


@contextmanager
def library_file(path: Path) -> Iterator[netCDF4.Dataset]:
    """A file that is open for reading. Errors, within the block too, become one line."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder; popsim.open_runs opens a folder of runs")
    try:
        with NETCDF_LOCK, ExitStack() as stack:
            # Under xarray's lock too, since Dask may be writing another file through xarray meanwhile.
            with NETCDF4_PYTHON_LOCK:
                file = _open(path, stack)
            stack.callback(_close, file)
            yield file
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path}: cannot be read: {reason(error)}") from None


def _open(path: Path, stack: ExitStack) -> netCDF4.Dataset:
    with suppress(OSError, UnicodeError):
        # An absolute path, since the NetCDF library would fetch anything that looks like a URL.
        return netCDF4.Dataset(path.absolute())
    with path.open("rb") as file:
        if not os.fstat(file.fileno()).st_size:
            raise OSError("it is empty")
        contents = stack.enter_context(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    # The library never lets go of bytes that it fails to open, so it gets a view that does not own the map.
    view = (ctypes.c_char * len(contents)).from_address(np.frombuffer(contents, np.uint8).ctypes.data)
    try:
        return netCDF4.Dataset(_IN_MEMORY, memory=view)
    except OSError as error:
        raise OSError(f"it is not a whole NetCDF file ({reason(error)})") from None


def _close(file: netCDF4.Dataset) -> None:
    with NETCDF4_PYTHON_LOCK:
        file.close()


def write_file(dataset: xr.Dataset, path: Path) -> None:
    """Raises OSError if the system is at fault, and the library's own error if the dataset is."""
    with NETCDF_LOCK:
        try:
            if any(variable.chunks for variable in dataset.variables.values()):
                # Dask's threads would wait for the lock that this one holds.
                dataset.to_netcdf(path, engine="netcdf4", compute=False).compute(scheduler="synchronous")
            else:
                dataset.to_netcdf(path, engine="netcdf4")
        except (OSError, RuntimeError, UnicodeError):
            raise_system_error(path)
            path.write_bytes(_as_bytes(dataset))


def _as_bytes(dataset: xr.Dataset) -> memoryview:
    remedy = "set HDF5_USE_FILE_LOCKING=FALSE before Python starts, or under Windows choose an ASCII folder"
    check_memory("", "NetCDF cannot write there by itself, and a copy", 2 * dataset.nbytes, remedy)
    dataset = dataset.compute(scheduler="synchronous")
    with NETCDF4_PYTHON_LOCK:
        file = netCDF4.Dataset(_IN_MEMORY, "w", memory=dataset.nbytes)
    try:
        dataset.dump_to_store(xr.backends.NetCDF4DataStore(file))
    finally:
        with NETCDF4_PYTHON_LOCK:
            contents = file.close()
    return contents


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
