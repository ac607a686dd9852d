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
from popsim.io.netcdf_files import raise_system_error
from popsim.io.paths import expanded

_NOTICE = "SIMULATED data from popsim, a model of V1. No animal was recorded."
_AREA = "V1 (simulated)"
# The species that each preset models. Other populations get the taxon Mammalia, as DANDI demands one.
_SPECIES = {"macaque": "Macaca mulatta", "cat": "Felis catus"}
_ANY_MAMMAL = "http://purl.obolibrary.org/obo/NCBITaxon_40674"


def write_nwb(result: xr.Dataset, path: str | PathLike[str]) -> Path:
    """Write trials, units, electrodes, signals and the ground truth, atomically."""
    session = _Session(result)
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
    steps_ms = np.diff(result["time"].values)
    if not steps_ms.size:
        return json.loads(result.attrs["spec"])["record"]["step_ms"]
    if steps_ms.min() <= 0 or np.ptp(steps_ms) > 1e-5 * steps_ms[0]:
        raise InputError("source: time must rise in equal steps")
    return float(steps_ms.mean())


class _Session:
    def __init__(self, result: xr.Dataset) -> None:
        self.result, self.step_ms = result, bin_width_ms(result)
        self.n_conditions, self.n_sites = result.sizes["condition"], result.sizes.get("site", 0)
        self.trials = result["trial"].values if "trial" in result.dims else np.zeros(1, int)
        self.first_ms = float(result["time"][0])
        length_s = result.sizes["time"] * self.step_ms / 1000
        self.edges_s = np.arange(len(self.trials) * self.n_conditions + 1) * length_s
        self.clock = {"starting_time": 0.0, "rate": 1000 / self.step_ms}
        self.file = _empty_file(result)

    def add_trials(self) -> None:
        conditions = np.tile(np.arange(self.n_conditions), len(self.trials))
        starts_s = self.edges_s[:-1]
        columns = [
            _column("start_time", starts_s, "start of the trial, in s"),
            _column("stop_time", self.edges_s[1:], "end of the trial, in s"),
            _column("stimulus_onset_time", starts_s - self.first_ms / 1000, "time 0 of the stimulus, in s"),
            _column("trial", self.trials.repeat(self.n_conditions), "repeat of the condition"),
            *self.labels("condition", conditions),
        ]
        if "vsdi_artefact" in self.result:
            moved = self.result["vsdi_artefact"]
            columns.append(
                _column(moved.name, moved.transpose("trial", "condition").values.ravel(), _text(moved))
            )
        description = "Simulated trials, laid end to end. Each starts from rest."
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
        if "spike_times" not in self.result or "unit" not in self.result.dims:
            return
        n_units = self.result.sizes["unit"]
        times_s, ends = self.spikes_by_unit()
        spikes = _column("spike_times", times_s, "simulated spike times, in s")
        observed = _column("obs_intervals", np.tile(self.edges_s[[0, -1]], (n_units, 1)), "the whole session")
        electrodes = DynamicTableRegion(
            name="electrodes",
            data=self.n_sites + np.arange(n_units),
            description="the electrode at the unit",
            table=self.file.electrodes,
        )
        one_each = np.arange(1, n_units + 1)
        columns = []
        for column, index in ((spikes, ends), (observed, one_each), (electrodes, one_each)):
            columns += [
                column,
                VectorIndex(name=f"{column.name}_index", data=index.astype(np.uint64), target=column),
            ]
        self.file.units = Units(
            name="units",
            description="Simulated units, with their true parameters. An id is a unit's number.",
            id=self.result["unit"].values,
            resolution=float(np.spacing(self.edges_s[-1])),  # no clock samples the times; only rounding does
            columns=[*columns, *(each for each in self.labels("unit") if each.name != "unit")],
        )

    def spikes_by_unit(self) -> tuple[NDArray, NDArray]:
        """Times on the session's clock, and where each unit's end. A selection leaves stray spikes behind."""
        condition, trial, unit = (
            _positions(self.result[dim], self.result[f"spike_{dim}"])
            for dim in ("condition", "trial", "unit")
        )
        within_s = (self.result["spike_times"].values - self.first_ms) / 1000
        kept = (
            (np.minimum(np.minimum(condition, trial), unit) >= 0)
            & (within_s >= 0)
            & (within_s < self.edges_s[1])
        )
        times_s, unit = (
            self.edges_s[(trial * self.n_conditions + condition)[kept]] + within_s[kept],
            unit[kept],
        )
        return times_s[np.lexsort((times_s, unit))], np.bincount(
            unit, minlength=self.result.sizes["unit"]
        ).cumsum()

    def add_probe_signals(self) -> None:
        lfp, mua = self.recorded("lfp"), self.recorded("mua")
        if lfp is None and mua is None:
            return
        module = self.file.create_processing_module("ecephys", "Simulated signals of laminar probes.")
        field_potentials = module.add(LFP()) if lfp is not None else None
        for probe in np.unique(self.result["site_probe"]):
            rows = np.flatnonzero(self.result["site_probe"] == probe)
            if lfp is not None and field_potentials is not None:
                series = ElectricalSeries(
                    name=f"lfp_probe{probe}",
                    description=f"Simulated {_text(lfp)}",
                    data=self.end_to_end(lfp.isel(site=rows), "site"),
                    conversion=1e-6,
                    electrodes=self.file.create_electrode_table_region(rows.tolist(), "the probe's contacts"),
                    **self.clock,
                )
                field_potentials.add_electrical_series(series)
            if mua is not None:
                series = TimeSeries(
                    name=f"mua_probe{probe}",
                    description=f"Simulated {_text(mua)}; a column for each electrode of group probe{probe}",
                    data=self.end_to_end(mua.isel(site=rows), "site"),
                    unit="spikes/s",
                    **self.clock,
                )
                module.add(series)

    def add_imaging(self) -> None:
        if (frames := self.recorded("vsdi")) is None:
            return
        spans = (f"{axis} from {frames[axis][0]:g} to {frames[axis][-1]:g} mm" for axis in "xy")
        description = f"Simulated {_text(frames)}; (frame, x, y) with {' and '.join(spans)}"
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
                columns.append(_column(name, signal.values, f"{_text(signal)}, as {signal.dims}"))
        description = f"Noise-free signals, in bins of {self.step_ms:g} ms from {self.first_ms:g} ms."
        module.add(DynamicTable(name="conditions", description=description, columns=columns))
        for dim in sorted({"unit", "site"}.intersection(self.result.dims)):
            description = f"The {dim}s of the noise-free signals, in order."
            module.add(DynamicTable(name=f"true_{dim}s", description=description, columns=self.labels(dim)))

    def labels(self, dim: str, rows: NDArray | slice = slice(None)) -> list[VectorData]:
        """A column for each coordinate on a dimension."""
        coords = self.result.coords.items()
        return [_column(name, each.values[rows], _text(each)) for name, each in coords if each.dims == (dim,)]

    def recorded(self, name: str) -> xr.DataArray | None:
        """A signal's trials. In a result without any trials, the noise-free signal stands for one."""
        return self.result.get(f"{name}_trials" if "trial" in self.result.dims else name)

    def end_to_end(self, signal: xr.DataArray, *dims: str) -> NDArray:
        values = signal.transpose("trial", "condition", "time", *dims, missing_dims="ignore").values
        return values.reshape(-1, *values.shape[-len(dims) :])


def _empty_file(result: xr.Dataset) -> NWBFile:
    tables, version = json.loads(result.attrs["spec"]), result.attrs["popsim_version"]
    preset = tables["population"].get("preset", "custom")
    return NWBFile(
        session_description=_NOTICE,
        experiment_description=f"{_NOTICE} The notes hold the full spec, as JSON.",
        notes=result.attrs["spec"],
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


def _column(name: Hashable, values: NDArray, description: str) -> VectorData:
    data: Iterable[Any] = values.tolist() if values.dtype.kind in "OU" else values
    return VectorData(name=str(name), description=description, data=data)


def _text(variable: xr.DataArray) -> str:
    units = variable.attrs.get("units", "1")
    return str(variable.attrs.get("long_name", variable.name)) + ("" if units == "1" else f", in {units}")
