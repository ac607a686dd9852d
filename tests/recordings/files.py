"""Files as other programs write them."""

from datetime import UTC, datetime

import hdf5storage
import numpy as np
import pynwb
import scipy.io
from pynwb.epoch import TimeIntervals


def save_matlab(path, variables, version):
    if version == "5":
        scipy.io.savemat(path, variables)
    else:
        hdf5storage.savemat(str(path), variables, store_python_metadata=False, truncate_existing=True)
    return path


def cells(*items):
    array = np.empty(len(items), object)
    for place, item in enumerate(items):
        array[place] = item
    return array


def struct_array(elements):
    array = np.empty((1, len(elements)), [(name, object) for name in elements[0]])
    for place, element in enumerate(elements):
        array[0, place] = tuple(element.values())
    return array


def intervals(name, table):
    made = TimeIntervals(name=name, description=name)
    for column in table.columns.difference(["start_time", "stop_time"]):
        made.add_column(column, column)
    for row in table.to_dict("records"):
        made.add_row(**row)
    return made


def new_nwb(trials=None, trains=()):
    file = pynwb.NWBFile("a session", "id", datetime(2020, 1, 1, tzinfo=UTC))
    if trials is not None:
        file.trials = intervals("trials", trials)
    for train in trains:
        file.add_unit(spike_times=train)
    return file


def add_probe(file, name, **columns):
    device = file.create_device(name=f"{name} device")
    group = file.create_electrode_group(name=name, description=name, location="V1", device=device)
    first = len(file.electrodes or ())
    for row in zip(*columns.values(), strict=True):
        file.add_electrode(group=group, location="V1", **dict(zip(columns, map(float, row), strict=True)))
    return file.create_electrode_table_region(list(range(first, len(file.electrodes))), name)


def save_nwb(file, path="session.nwb"):
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(file)
    return path
