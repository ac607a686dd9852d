"""Write a lab's recording as an NWB session. This module needs the `nwb` extra."""

import uuid
from datetime import UTC, datetime

import numpy as np
import xarray as xr
from hdmf.common import VectorData
from numpy.typing import NDArray
from pynwb import NWBFile

from popsim._version import __version__
from popsim.datasets.nwb_export import Session, column, described
from popsim.errors import InputError

_NOTICE = "Trials that popsim read from a recording, laid end to end. The start time is that of the export."
_SIGNALS = {"spike_times", "mua", "mua_trials", "lfp", "lfp_trials", "vsdi", "vsdi_trials"}


class RecordedSession(Session):
    """It claims nothing that the recording does not say: no subject, no brain area and no truth."""

    origin = "Recorded"

    def __init__(self, result: xr.Dataset) -> None:
        if not _SIGNALS.intersection(result.data_vars):
            raise InputError(
                "out: NWB holds spike times and continuous signals, not "
                f"{', '.join(map(str, result.data_vars))}; "
                "write a .nc or .csv file, or say with the signal option that this is mua, lfp or vsdi"
            )
        if "site" in result.dims and "site_probe" not in result.coords:
            result = result.assign_coords(site_probe=("site", np.zeros(result.sizes["site"], int)))
        super().__init__(result.drop_vars(["onset_s", "input_condition", "input_trial"], errors="ignore"))

    def empty_file(self) -> NWBFile:
        return NWBFile(
            session_description=_NOTICE,
            notes=self.result.attrs.get("notes") or None,
            was_generated_by=[["popsim", __version__]],
            identifier=f"popsim-recording-{uuid.uuid4()}",
            session_start_time=datetime.now(UTC),
        )

    def trial_labels(self) -> list[VectorData]:
        labels = {
            name: each
            for name, each in self.result.coords.items()
            if set(each.dims) == {"condition", "trial"}
        }
        own = [
            column(name, each.transpose("condition", "trial").values[self.rows], described(each))
            for name, each in labels.items()
            if name != "recorded"
        ]
        # Both eyes' contrasts would claim more than a lone contrast does.
        guessed = [
            name
            for name, each in self.result.coords.items()
            if "comment" in each.attrs and "contrast" in self.result.coords
        ]
        return own + [
            each
            for each in self.labels("condition", self.rows[0])
            if each.name not in ("condition", *guessed)
        ]

    def add_electrodes(self) -> None:
        if not self.n_sites:
            return
        device = self.file.create_device(name="unknown", description="The recording does not name it.")
        probes = [
            f"probe{probe}".replace("/", "_").replace(":", "_") for probe in self.result["site_probe"].values
        ]
        groups = {
            name: self.file.create_electrode_group(
                name=name, description="a probe", location="unknown", device=device
            )
            for name in dict.fromkeys(probes)
        }
        for name in probes:
            self.file.add_electrode(group=groups[name], location="unknown")
        for each in self.labels("site"):
            if (name := each.name.removeprefix("site_")) in ("depth_mm", "layer"):
                self.file.add_electrode_column(name, each.description, data=each.data)

    def unit_ids(self) -> tuple[NDArray, list[VectorData]]:
        names, labels = (
            self.result["unit"].values,
            [each for each in self.labels("unit") if each.name != "unit"],
        )
        if names.dtype.kind in "iu":
            return names, labels
        return np.arange(len(names)), [column("unit_name", names.astype(str), "the unit's name"), *labels]

    def ragged_columns(self) -> list[tuple[VectorData, NDArray]]:
        spans_s = [self.observed_s(unit) for unit in range(self.result.sizes["unit"])]
        intervals = column("obs_intervals", np.concatenate(spans_s), "when the unit was recorded")
        return [(intervals, np.cumsum([len(each) for each in spans_s]))]

    def observed_s(self, unit: int) -> NDArray:
        """Starts and stops. Spike times alone would make silence of the bins that are NaN."""
        counts = self.result.get("spike_count")
        if counts is not None and counts.dtype.kind == "f":
            seen = counts.variable.isel(unit=unit).notnull()
        else:
            seen = self.result.coords.variables.get("recorded", xr.Variable((), True))
            seen = seen.isel(unit=unit, missing_dims="ignore")
        sizes = {dim: self.result.sizes[dim] for dim in ("condition", "trial", "time")}
        bins = seen.set_dims(sizes).values[self.rows].ravel()
        edges = np.flatnonzero(np.diff(bins, prepend=False, append=False)).reshape(-1, 2)
        # No interval at all would mean the whole session.
        return edges * (self.step_ms / 1000) if edges.size else np.zeros((1, 2))

    def add_ground_truth(self) -> None:
        """A recording has none."""
