"""The simulated experiment that matches a recording: its conditions, its instrument and its trials."""

import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from popsim.errors import InputError
from popsim.population import PopulationSpec
from popsim.recordings.bins import bin_edges, count_bin_ms
from popsim.recordings.channels import channel_depths_mm, channel_label
from popsim.recordings.conditions import trial_mean
from popsim.recordings.contrasts import IN_BOTH_EYES
from popsim.recordings.labels import as_floats
from popsim.recordings.names import CONTRASTS, EYES, eye_named, stimulus_key
from popsim.recordings.parts import own_keys
from popsim.recordings.session import by_stimulus
from popsim.recordings.signals import RAW_FRAMES, measured_signals
from popsim.recordings.units import RATE_UNITS
from popsim.simulation import simulate_spec
from popsim.simulation.spec_files import SpecSource, as_tables, load_spec, read_tables, with_changes

_N_UNITS, _SIZE_MM = 30_000, 6.0
_DURATION_MS, _DRIFT_HZ = 250.0, 4.0
_MOST_SAMPLES = 1e8
_MOST_PROBES = 64
_FEWEST_UNITS = 30  # one or two, drawn at random, would say little about the sheet
_FINEST_PIXEL_MM = 0.1
_KIND_WITH = {
    "disparity_deg": "random-dots",
    "correlation": "random-dots",
    "sigma_deg": "gabor",
    "mask_": "plaid",
}


Preset = str | PathLike[str] | PopulationSpec


def is_result(data: xr.Dataset) -> bool:
    return "spec" in data.attrs and data.attrs.get("content") == "result"


class Match:
    """It is checked as it is made, so that a recording that cannot be matched is refused before any work.

    `recording` is `original` with its trials grouped by stimulus alone. `option` is what the caller calls the
    preset, and `n_units` the size of a sheet of 6 mm. `unknown` marks the conditions that lack a label.
    """

    def __init__(
        self,
        original: xr.Dataset,
        recording: xr.Dataset,
        preset: Preset,
        spec: SpecSource | None = None,
        changes: Mapping[str, Any] | None = None,
        *,
        option: str = "against",
        n_units: int = _N_UNITS,
    ) -> None:
        self.n_units, self.unknown = n_units, np.zeros(recording.sizes["condition"], bool)
        self.original, self.recording = original, recording
        self.name = "sheet" if isinstance(preset, PopulationSpec) else Path(preset).stem
        self.signals, self.notes = measured_signals(recording), list[str]()
        self.is_result = is_result(original)
        if original.attrs.get("content") == "runs":
            raise InputError("source: a selection of runs does not hold its spec; give that run's own file")
        if self.is_result and "time" not in original.dims:
            raise InputError(
                "source: a result must keep its time bins; choose them with the window_ms option"
            )
        given = with_changes({} if spec is None else read_tables(spec), changes or {})
        tables = self._of_result() if self.is_result else self._of_recording(given.pop("stimulus", {}))
        own = as_tables(preset) if isinstance(preset, PopulationSpec) else {"preset": str(preset)}
        tables["population"] = own | tables["population"]
        given.get("population", {}).pop("preset", None)
        try:
            self.spec = load_spec(tables, dict(_dotted(given)))
        except InputError as error:
            raise InputError(str(error).replace("population.preset", option, 1)) from None

    @property
    def in_same_units(self) -> dict[str, bool]:
        """Only spikes have a scale that a recording and the sheet share."""
        return {
            name: self.is_result
            or each.name == "spike_count"
            or (name != "mua" and each.attrs.get("units") in RATE_UNITS)
            for name, each in self.signals.items()
        }

    def simulate(self, progress: bool = True) -> xr.Dataset:
        """The sheet's signals, with the recording's names, labels and numbers of trials."""
        result = simulate_spec(self.spec, progress=progress)
        if self.is_result:
            return by_stimulus(self._selected(result[list(self.original.data_vars)]), [])
        own = {each.name: self._shaped(result, each) for each in self.signals.values()}
        labels = {name: c for name, c in self.recording.coords.variables.items() if c.dims == ("condition",)}
        twin = xr.Dataset(own, attrs=result.attrs)
        return twin.drop_vars(
            [name for name, c in twin.coords.variables.items() if "condition" in c.dims]
        ).assign_coords(labels)

    def _selected(self, result: xr.Dataset) -> xr.Dataset:
        """The conditions, trials, bins and layers that were kept of the original."""
        for dim in {"condition", "trial", "time"} & set(self.original.dims):
            if not np.isin(self.original[dim], result[dim]).all():
                raise InputError(f"source: the result's {dim} labels are no longer those of its spec")
            result = result.sel({dim: self.original[dim].values})
        for dim, label in ("unit", "layer"), ("site", "site_layer"):
            if dim in result.dims and label in self.original.coords:
                result = result.isel({dim: np.isin(result[label], self.original[label])})
        return result

    def _of_result(self) -> dict[str, Any]:
        tables = read_tables(self.original, rebuilds_population=False)
        sheet = {key: value for key, value in tables["population"].items() if key in ("n_units", "size_mm")}
        self.notes.append("the result's own stimulus, instruments and noise were used")
        # Another run, so that the same sheet still gives other trials.
        return tables | {"population": sheet, "engine": {}, "run": tables.get("run", 0) + 1}

    def _of_recording(self, stimulus: Any) -> dict[str, Any]:
        if not isinstance(stimulus, Mapping):
            raise InputError(
                "spec: must have one [stimulus] table, to which the recording's labels are added"
            )
        first = next(iter(self.signals.values()))
        if own_keys(first):
            raise InputError(
                "source: the units were shown different conditions; select some that share theirs"
            )
        edges = bin_edges(first) if "time" in first.dims else None
        duration_ms = float(first.coords.get("trial_length_ms", _DURATION_MS if edges is None else edges[-1]))
        stimuli = self._stimuli(first, dict(stimulus), duration_ms)
        record: dict[str, Any] = {
            "signals": [self._signal_for(each) for each in self.signals.values()],
            "select": "driven",
        }
        record |= {"n_trials": max(int(self._n_trials(each).max()) for each in self.signals.values()) or 1}
        sheet = {"n_units": self.n_units, "size_mm": _SIZE_MM}
        for signal in self.signals.values():
            record |= self._instrument(signal, sheet)
        if edges is None:
            end_ms = max(each["duration_ms"] for each in stimuli)
            record |= {"end_ms": end_ms, "step_ms": end_ms}
        else:
            n_samples = sum(each.size for name, each in self.signals.items() if name != "vsdi")
            step_ms = float(np.median(np.diff(edges)).round(6))
            step_ms *= max(math.ceil(n_samples / _MOST_SAMPLES), math.ceil(1 / step_ms - 1e-6))
            record |= {"start_ms": float(edges[0]), "end_ms": float(edges[-1]), "step_ms": step_ms}
        return {"population": sheet, "stimulus": stimuli, "record": record}

    def _stimuli(
        self, signal: xr.DataArray, base: dict[str, Any], duration_ms: float
    ) -> list[dict[str, Any]]:
        labels = _settings(signal)
        if compound := [
            key for key in labels if key.startswith(("adapter", "test", "part", "intervention", "gap"))
        ]:
            raise InputError(
                f"source: cannot rebuild a stimulus from {compound[0]}; simulate it, and analyze that result"
            )
        if labels.columns.empty and (not base or len(labels) > 1):
            raise InputError(
                "source: the recording does not say what was shown; name its labels as a spec's keys with "
                "the columns option, as contrast=NAME, or for a single condition give a spec"
            )
        if lists := [
            key
            for key, value in base.items()
            if isinstance(value, list) and key not in labels and key not in CONTRASTS
        ]:
            raise InputError(
                f"spec: stimulus.{lists[0]} must be one value, since the recording gives the conditions"
            )
        kinds = (
            kind
            for start, kind in _KIND_WITH.items()
            if any(key.startswith(start) for key in (*labels, *base))
        )
        assumed = {"kind": next(kinds, "grating"), "duration_ms": duration_ms}
        if "direction_deg" in labels:
            labels["orientation_deg"], assumed["drift_hz"] = labels.pop("direction_deg") - 90, _DRIFT_HZ
        if assumed := {key: value for key, value in assumed.items() if key not in base and key not in labels}:
            settings = ", ".join(
                f"{key} = {value:g}" if isinstance(value, float) else f"a {value}"
                for key, value in assumed.items()
            )
            self.notes.append(
                f"the recording does not say all that was shown; assumed {settings}, and a spec's defaults "
                "for the rest"
            )
        base = {key: value for key, value in (assumed | base).items() if key not in labels}
        blank = np.broadcast_to(signal.coords.get("blank", False), len(labels)) | (
            labels.filter(EYES) == 0
        ).all(axis=1).to_numpy() & (EYES[0] in labels)
        self.unknown = labels.isna().any(axis=1).to_numpy() & ~blank
        stimuli = []
        for is_blank, (_, row) in zip(blank, labels.iterrows(), strict=True):
            own = row.dropna().to_dict() | (dict.fromkeys(EYES, 0.0) if is_blank else {})
            shared = {key: value for key, value in base.items() if key not in CONTRASTS or EYES[0] not in own}
            stimuli.append({"duration_ms": duration_ms} | shared | own)
        return stimuli

    def _n_trials(self, signal: xr.DataArray) -> xr.DataArray:
        """For each condition; 0 for means of an unknown number, which are matched with no noise."""
        count = xr.DataArray(
            np.ones([signal.sizes["condition"], signal.sizes.get("trial", 1)]), dims=("condition", "trial")
        )
        for name in "recorded", "n_trials":
            if name in signal.coords:
                count = count * signal[name].variable.fillna(0)
        count = count.sum("trial").max([dim for dim in count.dims if dim not in ("condition", "trial")])
        return count.round() * ("trial" in signal.dims or "n_trials" in signal.coords)

    def _signal_for(self, signal: xr.DataArray) -> str:
        kind = (
            "vsdi"
            if "x" in signal.dims
            else "rate"
            if "unit" in signal.dims
            else "lfp"
            if str(signal.name).startswith("lfp")
            else "mua"
        )
        if not self._n_trials(signal).any() and signal.name != "spike_count":
            return kind
        return "spike_count" if kind == "rate" else f"{kind}_trials"

    def _instrument(self, signal: xr.DataArray, sheet: dict[str, Any]) -> dict[str, Any]:
        if "unit" in signal.dims:
            # With layers to match, more are recorded than are kept.
            spare = 1 if channel_label(signal, "layer") is None else 4
            return {"max_units": max(signal.sizes["unit"], _FEWEST_UNITS) * spare}
        if "site" in signal.dims:
            probe = channel_label(signal, "probe")
            n_probes = math.ceil(signal.sizes["site"] / 32) if channel_depths_mm(signal) is None else 1
            return {"n_probes": min(n_probes if probe is None else np.unique(probe).size, _MOST_PROBES)}
        if not {"x", "y"} <= set(signal.coords):
            return {}
        pixel_mm = (
            abs(float(np.diff(signal["x"].values).mean())) if signal.sizes["x"] > 1 else _FINEST_PIXEL_MM
        )
        size_mm = float(np.clip(max(np.ptp(signal[axis].values) for axis in "xy") + pixel_mm, 2, 20))
        sheet |= {
            "size_mm": size_mm,
            "n_units": round(min(_N_UNITS * max(size_mm / _SIZE_MM, 1) ** 2, 150_000)),
        }
        return {"pixel_mm": max(round(pixel_mm, 6), _FINEST_PIXEL_MM)}

    def _shaped(self, result: xr.Dataset, signal: xr.DataArray) -> xr.DataArray:
        name = self._signal_for(signal)
        own = result[name]
        if "unit" in own.dims:
            own = own.isel(unit=self._like_units(own, signal))
        if name == "spike_count" and signal.name != name:
            own = (own * (1000 / count_bin_ms(result))).assign_attrs(units="spikes/s")
        kept = xr.DataArray(~self.unknown, dims="condition")
        if "trial" in own.dims:
            kept = kept & (
                xr.DataArray(np.arange(own.sizes["trial"]), dims="trial") < self._n_trials(signal).clip(min=1)
            )
        own = own if kept.all() else own.where(kept)
        if (
            "trial" in own.dims
            and "trial" not in signal.dims
            and not str(own.attrs["long_name"]).startswith(RAW_FRAMES)
        ):
            own = trial_mean(own)[0]
        return own if "time" in signal.dims else own.isel(time=0, drop=True)

    def _like_units(self, own: xr.DataArray, signal: xr.DataArray) -> np.ndarray:
        """As many in each layer as the recording has, where its layers have popsim's names."""
        wanted, layer = signal.sizes["unit"], channel_label(signal, "layer")
        repeats = math.ceil(_FEWEST_UNITS / wanted)
        names = pd.Series([] if layer is None else layer.repeat(repeats), dtype=str)
        counts = names.str.strip().str.lower().value_counts().to_dict()
        if counts and counts.keys() <= set(own["layer"].values):
            chosen = np.concatenate(
                [np.flatnonzero(own["layer"].values == name)[:count] for name, count in counts.items()]
            )
        else:
            n_chosen = min(max(wanted, _FEWEST_UNITS), own.sizes["unit"])
            chosen = np.linspace(0, own.sizes["unit"] - 1, n_chosen).round().astype(int)
        self.notes.append(
            f"{len(chosen):,} units that the stimulus suits stand for the recording's {wanted:,}"
        )
        return np.sort(chosen)


def _settings(signal: xr.DataArray) -> pd.DataFrame:
    """Each condition's numeric settings, under a spec's names. One that all units share counts too."""
    settings, n_conditions = {}, signal.sizes["condition"]
    for name, label in signal.coords.items():
        if (key := stimulus_key(name)) and key != "contrast" and label.dtype.kind in "fiu":
            values = as_floats(label.values)
            if label.dims == ("condition",) or np.unique(values).size == 1:
                settings[key] = (
                    values if label.dims == ("condition",) else np.full(n_conditions, values.flat[0])
                )
    eyes = {eye_named(word) for word in np.ravel(signal.coords.get("eye", []))} - {"none"}
    if (
        EYES[0] in settings
        and signal[EYES[0]].attrs.get("comment") == IN_BOTH_EYES
        and eyes in ({"left"}, {"right"}, {"left", "right"})
    ):
        # Where each unit had its own eye, the left stands for it.
        settings[EYES["left" in eyes]] = np.zeros(n_conditions)
    return pd.DataFrame(settings, index=range(n_conditions))


def _dotted(tables: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """Each key of each table, so that those not given stay."""
    return [
        pair
        for name, table in tables.items()
        for pair in (
            [(f"{name}.{key}", value) for key, value in table.items()]
            if isinstance(table, Mapping)
            else [(name, table)]
        )
    ]
