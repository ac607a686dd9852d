"""Write a result as an NWB session. This module needs the `nwb` extra.

Trials are laid end to end on one clock: every condition's first trial, then every second one, and so on.
"""

import json
import uuid
import warnings
from collections.abc import Hashable, Iterable
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import xarray as xr
from hdmf.common import DynamicTable, DynamicTableRegion, VectorData, VectorIndex
from numpy.typing import NDArray
from pynwb import NWBHDF5IO, NWBFile, TimeSeries
from pynwb.ecephys import LFP, ElectricalSeries
from pynwb.epoch import TimeIntervals
from pynwb.file import Subject
from pynwb.image import ImageSeries
from pynwb.misc import Units

from popsim.errors import InputError, PopsimError
from popsim.io.atomic import atomic_path
from popsim.io.json_values import to_json
from popsim.io.netcdf_files import raise_system_error
from popsim.io.paths import expanded
from popsim.recordings import bins
from popsim.recordings.readers.own_export import EXACT_TIMES

_NOTICE = "SIMULATED data from popsim, a model of V1. No animal was recorded."
_AREA = "V1 (simulated)"
# The species that each preset models. Other populations get the taxon Mammalia, as DANDI demands one.
_SPECIES = {"macaque": "Macaca mulatta", "cat": "Felis catus"}
_ANY_MAMMAL = "http://purl.obolibrary.org/obo/NCBITaxon_40674"


def write_nwb(result: "xr.Dataset | Session", path: str | PathLike[str]) -> Path:
    """Write trials, units, electrodes, signals and the ground truth, atomically."""
    session = result if isinstance(result, Session) else Session(result)
    session.add_trials()
    session.add_electrodes()
    session.add_units()
    session.add_probe_signals()
    session.add_imaging()
    session.add_ground_truth()
    with atomic_path(path) as partial, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The file path provided", UserWarning)  # about the temporary name
        try:
            # Nobody else knows this file, and a cluster's file system may refuse a lock.
            with h5py.File(partial, "w", locking=False) as hdf, NWBHDF5IO(mode="w", file=hdf) as file:
                file.write(session.file)
        except Exception as error:  # hdmf wraps the system's errors in types of its own
            raise_system_error(partial)
            raise PopsimError(f"{path}: could not be written: {error}") from error
    return expanded(path)


def bin_width_ms(result: xr.Dataset) -> float:
    """Refuses a selection that could not be laid on a session's clock."""
    for dim in ("condition", "time", "trial", "unit", "site", "x", "y"):
        if (dim in result.coords or dim in ("condition", "time")) and not result.sizes.get(dim):
            raise InputError(f"source: NWB needs the {dim} dimension; select with a list to keep it")
    if "time" not in result.coords:
        raise InputError("source: NWB needs the times of the bins; give them with the step_ms option")
    return bins.step_ms(result)


class Session:
    """`drawn_times` stand in where a result has only counts. `rows` are each trial's condition and repeat."""

    origin = "Simulated"

    def __init__(self, result: xr.Dataset, drawn_times: xr.DataArray | None = None) -> None:
        self.result, self.step_ms = result, bin_width_ms(result)
        self.spike_times = result.get("spike_times", drawn_times)
        self.n_sites, self.first_ms = result.sizes.get("site", 0), float(result["time"][0])
        self.trials = result["trial"].values if "trial" in result.dims else np.zeros(1, int)
        recorded = result.coords.variables.get("recorded", xr.Variable((), True))
        recorded = recorded.any([dim for dim in recorded.dims if dim not in ("condition", "trial")])
        present = recorded.set_dims({"trial": len(self.trials), "condition": result.sizes["condition"]})
        self.rows = np.nonzero(present.values)[::-1]
        self.edges_s = np.arange(len(self.rows[0]) + 1) * (result.sizes["time"] * self.step_ms / 1000)
        self.clock = {"starting_time": 0.0, "rate": 1000 / self.step_ms}
        self.file = self.empty_file()

    def empty_file(self) -> NWBFile:
        return _simulated_file(self.result, self.step_ms)

    def trial_labels(self) -> list[VectorData]:
        return self.labels("condition", self.rows[0])

    def add_trials(self) -> None:
        starts_s = self.edges_s[:-1]
        columns = [
            column("start_time", starts_s, "start of the trial, in s"),
            column("stop_time", self.edges_s[1:], "end of the trial, in s"),
            column("stimulus_onset_time", starts_s - self.first_ms / 1000, "time 0 of the stimulus, in s"),
            column("trial", self.trials[self.rows[1]], "repeat of the condition"),
            *self.trial_labels(),
        ]
        if "vsdi_artefact" in self.result:
            moved = self.result["vsdi_artefact"]
            columns.append(
                column(moved.name, moved.transpose("trial", "condition").values.ravel(), described(moved))
            )
        description = f"{self.origin} trials, laid end to end. Nothing carries over from one to the next."
        self.file.trials = TimeIntervals(name="trials", description=description, columns=columns)

    def add_electrodes(self) -> None:
        """The probes' contacts, in the order of `site`, and then an electrode at each unit."""
        tables = []
        if self.n_sites:
            sites = [self.result[f"site_{name}"].values for name in ("layer", "x_mm", "y_mm", "depth_mm")]
            tables.append(([f"probe{probe}" for probe in self.result["site_probe"].values], *sites))
        if "unit" in self.result.dims:
            units = [self.result[name].values for name in ("layer", "x_mm", "y_mm", "depth_mm")]
            tables.append((["single_units"] * self.result.sizes["unit"], *units))
        if not tables:
            return
        names, layers, x_mm, y_mm, depth_mm = map(np.concatenate, zip(*tables, strict=True))
        device = self.file.create_device(name="popsim", description=_NOTICE)
        groups = {
            name: self.file.create_electrode_group(
                name=name, description=_NOTICE, location=_AREA, device=device
            )
            for name in dict.fromkeys(names.tolist())
        }
        # A probe's contacts lie straight below where it enters. Single units count from the sheet's centre.
        alone = names == "single_units"
        relative_um = 1000 * np.stack([x_mm * alone, y_mm * alone, depth_mm], axis=1).astype(float)
        for name, (rel_x, rel_y, rel_z) in zip(names, relative_um.tolist(), strict=True):
            self.file.add_electrode(
                group=groups[name],
                location=_AREA,
                rel_x=rel_x,
                rel_y=rel_y,
                rel_z=rel_z,
                enforce_unique_id=False,
            )
        self.file.add_electrode_column("layer", "cortical layer", data=layers.tolist())
        self.file.add_electrode_column("x_mm", "position along the sheet's major axis, in mm", data=x_mm)
        self.file.add_electrode_column("y_mm", "position along the sheet's minor axis, in mm", data=y_mm)
        self.file.add_electrode_column("depth_mm", "depth below the surface, in mm", data=depth_mm)

    def add_units(self) -> None:
        if self.spike_times is None or "unit" not in self.result.dims:
            return
        times_s, times_ms, ends = self.spikes_by_unit(self.spike_times)
        ragged = [(column("spike_times", times_s, f"{self.origin.lower()} spike times, in s"), ends)]
        if "spike_times" in self.result:  # the session's clock rounds them
            ragged.append((column(EXACT_TIMES, times_ms, "the same, in ms from the stimulus's onset"), ends))
        columns = []
        for values, index in (*ragged, *self.ragged_columns()):
            columns += [
                values,
                VectorIndex(name=f"{values.name}_index", data=index.astype(np.uint64), target=values),
            ]
        ids, labels = self.unit_ids()
        self.file.units = Units(
            name="units",
            description=f"{self.origin} units, with their labels or true parameters.",
            id=ids,
            resolution=float(np.spacing(self.edges_s[-1])),  # no clock samples the times; only rounding does
            columns=[*columns, *labels],
        )

    def unit_ids(self) -> tuple[NDArray, list[VectorData]]:
        return self.result["unit"].values, [each for each in self.labels("unit") if each.name != "unit"]

    def ragged_columns(self) -> list[tuple[VectorData, NDArray]]:
        """Each with the place at which every unit's entries end."""
        n_units = self.result.sizes["unit"]
        observed = column("obs_intervals", np.tile(self.edges_s[[0, -1]], (n_units, 1)), "the whole session")
        electrodes = DynamicTableRegion(
            name="electrodes",
            data=self.n_sites + np.arange(n_units),
            description="the electrode at the unit",
            table=self.file.electrodes,
        )
        return [(each, np.arange(1, n_units + 1)) for each in (observed, electrodes)]

    def spikes_by_unit(self, spikes: xr.DataArray) -> tuple[NDArray, NDArray, NDArray]:
        """Times in the session and in the trial, and where each unit's end. A selection leaves strays."""
        condition, trial, unit = (
            _positions(self.result[dim], spikes[f"spike_{dim}"]) for dim in ("condition", "trial", "unit")
        )
        rows = np.full((self.result.sizes["condition"] + 1, len(self.trials) + 1), -1)
        rows[self.rows] = np.arange(len(self.rows[0]))
        row, times_ms = rows[condition, trial], spikes.values
        within_s = (times_ms - self.first_ms) / 1000
        kept = (row >= 0) & (unit >= 0) & (within_s >= 0) & (within_s < self.edges_s[1])
        times_s, unit = self.edges_s[row[kept]] + within_s[kept], unit[kept]
        order, counts = np.lexsort((times_s, unit)), np.bincount(unit, minlength=self.result.sizes["unit"])
        return times_s[order], times_ms[kept][order], counts.cumsum()

    def add_probe_signals(self) -> None:
        lfp, mua = self.recorded("lfp"), self.recorded("mua")
        if lfp is None and mua is None:
            return
        module = self.file.create_processing_module("ecephys", f"{self.origin} signals of laminar probes.")
        field_potentials = module.add(LFP()) if lfp is not None else None
        for probe in np.unique(self.result["site_probe"]):
            rows = np.flatnonzero(self.result["site_probe"] == probe)
            probe = str(probe).replace("/", "_").replace(":", "_")
            if lfp is not None and field_potentials is not None:
                series = ElectricalSeries(
                    name=f"lfp_probe{probe}",
                    description=f"{self.origin} {described(lfp)}",
                    data=self.end_to_end(lfp.isel(site=rows), "site"),
                    conversion=1e-6,
                    electrodes=self.file.create_electrode_table_region(rows.tolist(), "the probe's contacts"),
                    **self.clock,
                )
                field_potentials.add_electrical_series(series)
            if mua is not None:
                series = TimeSeries(
                    name=f"mua_probe{probe}",
                    description=f"{self.origin} {described(mua)}; one column per electrode of probe{probe}",
                    data=self.end_to_end(mua.isel(site=rows), "site"),
                    unit=mua.attrs.get("units", "a.u."),
                    **self.clock,
                )
                module.add(series)

    def add_imaging(self) -> None:
        if (frames := self.recorded("vsdi")) is None:
            return
        spans = (
            f"{axis} from {frames[axis][0]:g} to {frames[axis][-1]:g} mm"
            for axis in "xy"
            if axis in frames.coords
        )
        description = (
            f"{self.origin} {described(frames)}; (frame, x, y) with {' and '.join(spans) or 'no scale'}"
        )
        data = self.end_to_end(frames, "x", "y")
        self.file.add_acquisition(
            ImageSeries(
                name="vsdi", description=description, data=data, unit="a.u.", format="raw", **self.clock
            )
        )

    def add_ground_truth(self) -> None:
        module = self.file.create_processing_module(
            "ground_truth", "What the simulated trials were drawn from."
        )
        columns = self.labels("condition")
        for name, signal in self.result.data_vars.items():
            if {"condition", "time"} <= set(signal.dims) and "trial" not in signal.dims:
                signal = signal.transpose("condition", ...)
                columns.append(column(name, signal.values, f"{described(signal)}, as {signal.dims}"))
        description = f"Noise-free signals, in bins of {self.step_ms:g} ms from {self.first_ms:g} ms."
        module.add(DynamicTable(name="conditions", description=description, columns=columns))
        for dim in sorted({"unit", "site"}.intersection(self.result.dims)):
            description = f"The {dim}s of the noise-free signals, in order."
            module.add(DynamicTable(name=f"true_{dim}s", description=description, columns=self.labels(dim)))

    def labels(self, dim: str, rows: NDArray | slice = slice(None)) -> list[VectorData]:
        """A column for each coordinate on a dimension."""
        coords = self.result.coords.items()
        return [
            column(name, each.values[rows], described(each)) for name, each in coords if each.dims == (dim,)
        ]

    def recorded(self, name: str) -> xr.DataArray | None:
        """A signal's trials. In a result without any trials, the noise-free signal stands for one."""
        return self.result.get(f"{name}_trials" if "trial" in self.result.dims else name)

    def end_to_end(self, signal: xr.DataArray, *dims: str) -> NDArray:
        values = signal.compute().transpose("condition", "trial", "time", *dims, missing_dims="ignore").values
        values = values[self.rows] if "trial" in signal.dims else values[self.rows[0]]
        return values.reshape(-1, *values.shape[-len(dims) :])


def _what_nwb_lacks(result: xr.Dataset, step_ms: float) -> str:
    """What it takes to read the file back as this very result."""
    coords = {
        name: each.variable
        for name, each in result.coords.items()
        if name in ("time", "x", "y") or not each.ndim
    }
    kept = {
        "attrs": result.attrs,
        "coords": {name: (each.dims, each.values) for name, each in coords.items()},
        "variable_attrs": {name: each.attrs for name, each in result.variables.items()},
        "step_ms": step_ms,
        "has_trials": "trial" in result.dims,
        "has_spike_times": "spike_times" in result,
    }
    try:
        return to_json(kept)
    except TypeError as error:
        raise InputError(
            f"source: an attribute holds a {error}, which cannot be stored; turn it into text"
        ) from None


def _simulated_file(result: xr.Dataset, step_ms: float) -> NWBFile:
    tables, version = json.loads(result.attrs["spec"]), result.attrs["popsim_version"]
    preset = tables["population"].get("preset", "custom")
    return NWBFile(
        session_description=_NOTICE,
        experiment_description=f"{_NOTICE} The notes hold the full spec, as JSON.",
        notes=result.attrs["spec"],
        data_collection=_what_nwb_lacks(result, step_ms),
        keywords=["simulated", "synthetic data", "popsim", "V1"],
        was_generated_by=[["popsim", version]],
        identifier=f"popsim-simulated-{uuid.uuid4()}",
        session_id=f"simulated-run-{tables.get('run', 0)}",
        session_start_time=datetime.now(UTC),
        subject=Subject(
            subject_id=f"simulated-{preset}-seed-{tables['seed']}",
            description=f"A simulated population, from popsim's {preset} preset. It has no age or sex.",
            species=_SPECIES.get(preset.removesuffix("-1"), _ANY_MAMMAL),
            age="P0D/",  # any age
            sex="U",
        ),
    )


def _positions(labels: xr.DataArray, wanted: xr.DataArray) -> NDArray:
    if not (index := pd.Index(labels.values)).is_unique:
        raise InputError(f"source: a {labels.name} occurs twice, so its spikes cannot be told apart")
    return index.get_indexer(wanted.values)


def column(name: Hashable, values: NDArray, description: str) -> VectorData:
    data: Iterable[Any] = list(map(str, values)) if values.dtype.kind in "OUmM" else values
    return VectorData(name=str(name), description=description, data=data)


def described(variable: xr.DataArray) -> str:
    units = variable.attrs.get("units", "1")
    return str(variable.attrs.get("long_name", variable.name)) + ("" if units == "1" else f", in {units}")
