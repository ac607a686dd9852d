"""An NWB file that `popsim.export` wrote from a result, read back as that result."""

import json
import re
from typing import Any

import numpy as np
import xarray as xr

from popsim._core.provenance import provenance
from popsim.io.hdf5 import Stored
from popsim.io.json_values import from_json
from popsim.recordings.readers import nwb_parts
from popsim.recordings.readers.onsets import Cut
from popsim.recordings.readers.series import FrameTrials, SiteTrials, frame_variable, site_variable
from popsim.recordings.readers.spikes import cut_spikes

EXACT_TIMES = "spike_times_in_trial"
_DESCRIPTION = re.compile(r"(?:Simulated )?(.*?)(?:, in (\S+))?(?:, as \((.*)\)|; .*)?", re.DOTALL)


def is_export(file: Any) -> bool:
    return str(file.identifier).startswith(("popsim-simulated-", "popsim-recording-"))


def is_result(file: Any) -> bool:
    return str(file.identifier).startswith("popsim-simulated-") and "ground_truth" in file.processing


def read_result(file: Any) -> xr.Dataset:
    truth = file.processing["ground_truth"]
    # Files of popsim 0.1 lack this, so there the descriptions and the spec tell as much as they can.
    kept = from_json(file.data_collection) if file.data_collection else _as_described(file)
    coords: dict[str, Any] = {name: xr.Variable(*label) for name, label in kept["coords"].items()}
    variables = {}
    for dim, name in ("condition", "conditions"), ("unit", "true_units"), ("site", "true_sites"):
        if name in truth.data_interfaces:
            labels = nwb_parts.columns(table := truth[name])
            coords |= {key: xr.Variable(dim, values, _about(table[key])) for key, values in labels.items()}
    for name in (name for name in truth["conditions"].colnames if name not in coords):
        column = truth["conditions"][name]
        dims = re.findall(r"\w+", _DESCRIPTION.fullmatch(column.description)[3])  # type: ignore[index]
        variables[name] = xr.Variable(dims, column.data[:], _about(column))
    if kept["has_trials"]:
        trials = nwb_parts.columns(file.trials)
        shape = -1, len(coords["condition"])
        coords["trial"] = xr.Variable(
            "trial", trials["trial"].reshape(shape)[:, 0], {"long_name": "trial number"}
        )
        onset_s, time_ms = trials["stimulus_onset_time"].reshape(shape).T, coords["time"].values
        cut = Cut(
            onset_s, np.full(onset_s.shape, np.inf), time_ms[0], kept["step_ms"], len(time_ms), coords, []
        )
        own, spikes = _spikes(file, cut, kept["has_spike_times"])
        variables |= own | _continuous(file, cut)
        coords = spikes | coords
        if "vsdi_artefact" in trials:
            moved = trials["vsdi_artefact"].reshape(shape).T
            variables["vsdi_artefact"] = xr.Variable(
                ("condition", "trial"), moved, _about(file.trials["vsdi_artefact"])
            )
    result = xr.Dataset(variables, coords, kept["attrs"])
    for name, attrs in kept["variable_attrs"].items():
        if name in result.variables:
            result.variables[name].attrs = attrs
    return result


def _about(item: Any) -> dict[str, str]:
    long_name, units, _ = _DESCRIPTION.fullmatch(item.description).groups()  # type: ignore[union-attr]
    return {"long_name": long_name} | ({"units": units} if units else {})


def _spikes(file: Any, cut: Cut, with_times: bool) -> tuple[dict[str, xr.Variable], dict[str, xr.Variable]]:
    if file.units is None:
        return {}, {}
    exact = (
        Stored.of(file.units[EXACT_TIMES].target.data, "NWB") if EXACT_TIMES in file.units.colnames else None
    )
    variables, coords = cut_spikes(nwb_parts.trains(file.units), cut.coords["unit"].values, cut, exact=exact)
    return (variables, coords) if with_times else ({"spike_count": variables["spike_count"]}, {})


def _continuous(file: Any, cut: Cut) -> dict[str, xr.Variable]:
    signals, variables = nwb_parts.signals(file), {}
    for kind, scale in ("mua", 1), ("lfp", 1e6):
        if own := [each for each in signals if each.kind == kind and each.electrodes is not None]:
            sites = np.arange(len(cut.coords["site"]))
            columns = [nwb_parts.columns_of(sites, np.asarray(each.electrodes)) for each in own]
            trials = SiteTrials(cut, [each.scaled(scale) for each in own], columns)
            module = file.processing["ecephys"]
            variables[f"{kind}_trials"] = site_variable(
                trials, _about((module["LFP"] if kind == "lfp" else module)[own[0].name])
            )
    for each in (each for each in signals if each.kind == "vsdi"):
        variables["vsdi_trials"] = frame_variable(
            FrameTrials(cut, each.series, True), _about(file.acquisition["vsdi"])
        )
    return variables


def _as_described(file: Any) -> dict[str, Any]:
    tables, trials = json.loads(file.notes), nwb_parts.columns(file.trials)
    start_ms = round(1000 * (trials["start_time"][0] - trials["stimulus_onset_time"][0]), 9)
    description = file.processing["ground_truth"]["conditions"].description
    length_ms = 1000 * (trials["stop_time"][0] - trials["start_time"][0])
    n_bins = round(length_ms / float(re.findall(r"bins of (\S+) ms", description)[0]))
    step_ms = round(length_ms / n_bins, 9)
    coords = {"time": ("time", (start_ms + step_ms * np.arange(n_bins)).round(9), {"units": "ms"})}
    if frames := file.acquisition.get("vsdi"):
        coords |= {
            axis: (axis, values, {"units": "mm"}) for axis, values in nwb_parts.axes_mm(frames).items()
        }
    signals = tables["record"]["signals"]
    attrs = provenance("result", file.notes, tables["seed"]) | {
        "popsim_version": str(file.was_generated_by[0][1])
    }
    return {
        "attrs": attrs | {"spec_is_complete": 0},
        "coords": coords,
        "variable_attrs": {},
        "step_ms": step_ms,
        "has_trials": any(name.startswith("spike_") or name.endswith("_trials") for name in signals),
        "has_spike_times": "spike_times" in signals,
    }
