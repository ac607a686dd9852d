"""Run the analyses on each signal of a recording, and on its simulated twin."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.progress import obeys_progress
from popsim._core.provenance import FORMAT_VERSION
from popsim._version import __version__
from popsim.analysis._responsive import largest_swing
from popsim.comparison.matching import Match, Preset
from popsim.errors import InputError
from popsim.overview import depth, imaging, series
from popsim.overview.findings import Findings
from popsim.overview.responses import add_time_courses, add_variability, evoked
from popsim.recordings.bins import Window, count_bin_ms, mean_response
from popsim.recordings.channels import channel_dim
from popsim.recordings.labels import BOOKKEEPING
from popsim.recordings.names import rank_as
from popsim.recordings.options import Reading, checked_options
from popsim.recordings.read import Source, in_result_format
from popsim.recordings.session import by_stimulus, one_session
from popsim.recordings.signals import measured_signals
from popsim.recordings.stated import stated_settings, stimulus_tables
from popsim.simulation.spec_files import SpecSource

MODEL = "model_"
_ONSET_RESPONSE_MS = 150  # even the briefest stimulus is answered for this long
_AXES = {"time": "time bin", "y": "row", "x": "column"}
_SHARED_DIMS = ("condition", "statistic", "layer_group", "eyes")


@obeys_progress
def analyze(
    source: Source,
    *,
    against: Preset | None = None,
    window_ms: Window | None = None,
    spec: SpecSource | None = None,
    changes: Mapping[str, Any] | None = None,
    progress: bool = True,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Run every analysis that a recording's design allows. `popsim.plots.save_report` draws the result.

    Parameters
    ----------
    source
        A recording or a result: anything that `read_recording` opens, which takes `reading`.
    against
        A preset or its file. Its sheet is shown the same conditions, with the same instrument and numbers of
        trials, and is analysed in the same way.
    window_ms
        The start and end of the time over which responses are averaged; by default from 0 to the end.
    spec, changes
        What the recording does not say about the experiment, such as the stimulus's size: a spec, and dotted
        keys such as `{"stimulus.diameter_deg": 2}`.
    progress
        Show a bar on the terminal while the sheet is simulated.

    Returns
    -------
    Variables named `<signal>_<what>`, such as `spikes_c50`, and those of the sheet with `model_` before that.
    A summary over units has its `value`, the `low` and `high` ends of its interval, and `n`, by `statistic`.
    `attrs["notes"]` says what was assumed, and `attrs["skipped"]` what the design did not allow, and why.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame({"eye": ["left", "right", "both"], "contrast": 0.5, "response": [30, 10, 32]})
    >>> found = analyze(table)
    >>> found.response_eye_balance.item(), found.response_additivity.item()
    (0.5, 0.8)
    """
    if against is None and (spec is not None or changes):
        raise InputError("against: name a preset to simulate, since a spec and its changes are only for that")
    opened = in_result_format(source, checked_options(reading))
    notes = opened.attrs.get("notes", "").splitlines()
    original = one_session(opened, notes)
    recording = by_stimulus(original, notes)
    for signal in measured_signals(recording).values():
        if window_ms is not None or "time" in signal.dims:  # so that a wrong window stops it at once
            mean_response(signal.isel({dim: slice(1) for dim in signal.dims if dim != "time"}), window_ms, [])
    match = None if against is None else Match(original, recording, against, spec, changes)

    until_ms = _timed_until_ms(recording, window_ms)
    findings, shown = _survey(recording, window_ms, until_ms, {})
    if not (variables := {name: each for found in findings for name, each in found.variables.items()}):
        raise InputError(
            f"source: allows no analysis. {'; '.join(line for f in findings for line in f.skipped)}"
        )
    coords = _labels(recording)
    attrs = {"content": "analysis", "popsim_version": __version__, "format_version": FORMAT_VERSION}
    attrs |= {"signals": " ".join(found.signal for found in findings), "contents": _contents(recording)}
    timed = {signal: float(until_ms[condition]) for signal, condition in shown.items()}
    attrs |= {f"{signal}_timed_until_ms": end_ms for signal, end_ms in timed.items() if end_ms < np.inf}
    attrs |= {f"{signal}_condition": condition for signal, condition in shown.items()}
    notes += [f"{found.signal}: {note}" for found in findings for note in dict.fromkeys(found.notes)]
    skipped = [f"{found.signal}, {line}" for found in findings for line in found.skipped]
    if match is not None:
        twin = match.simulate(progress)
        model, _ = _survey(twin, window_ms, until_ms, shown)
        variables |= {
            MODEL + name: _of_model(each) for found in model for name, each in found.variables.items()
        }
        coords |= {
            MODEL + name: _of_model(twin[name]).variable
            for name in _labels(twin)
            if "condition" not in twin[name].dims
        }
        attrs |= {"against": match.name, "spec": twin.attrs["spec"], "model_contents": _contents(twin)}
        attrs |= {
            f"{signal}_model_scale": scale
            for signal, scale in _scales(variables, match.in_same_units).items()
        }
        notes += [f"{match.name}: {note}" for note in match.notes]
        lacking = {line.partition(":")[0] for line in skipped}
        own = [f"{found.signal}, {line}" for found in model for line in found.skipped]
        skipped += [f"{match.name}, {line}" for line in own if line.partition(":")[0] not in lacking]
    found = xr.merge(
        [each.rename(name) for name, each in variables.items()], join="outer", combine_attrs="override"
    )
    labels = {name: label for name, label in coords.items() if set(label.dims) <= set(found.dims)}
    found = found.assign_coords(
        {name: label for name, label in labels.items() if name not in found.variables}
    )
    return found.drop_attrs(deep=False).assign_attrs(
        attrs, notes="\n".join(notes), skipped="\n".join(skipped)
    )


def _timed_until_ms(recording: xr.Dataset, window_ms: Window | None) -> NDArray:
    """By condition. Latencies are sought while the stimulus lasts, as its end may evoke a larger response."""

    def leading(stimulus: dict[str, Any]) -> dict[str, Any]:
        inner = stimulus.get("test") or stimulus.get("parts", [None])[0]
        return leading(inner) if inner else stimulus

    def longest(setting: xr.Variable | None, unstated: float) -> NDArray:
        """Over all but the conditions."""
        if setting is None:
            return np.array(unstated)
        return setting.max([dim for dim in setting.dims if dim != "condition"]).fillna(unstated).values

    stimuli = list(map(leading, stimulus_tables(recording.attrs)))
    stated = stated_settings(recording, stimuli, ("duration_ms", "trial_length_ms", "onset_ms"))
    duration_ms = longest(stated.get("duration_ms", stated.get("trial_length_ms")), np.inf)
    end_ms = longest(stated.get("onset_ms"), 0) + np.maximum(duration_ms, _ONSET_RESPONSE_MS)
    end_ms = np.minimum(end_ms, np.inf if window_ms is None else window_ms[1])
    return np.broadcast_to(end_ms, recording.sizes.get("condition", 1))


def _survey(
    recording: xr.Dataset, window_ms: Window | None, until_ms: NDArray, shown: dict[str, int]
) -> tuple[list[Findings], dict[str, int]]:
    """`shown` holds the condition in which each signal is timed and profiled; by default its strongest."""
    findings, shown = [], dict(shown)
    for name, signal in measured_signals(recording).items():
        findings.append(found := Findings(name, signal.attrs.get("units", "")))
        signal = _without_spare_labels(signal)
        scale, is_count = 1.0, signal.name == "spike_count"
        if is_count:
            has_bins = "time" in signal.dims
            scale, found.units = (
                (1000 / float(count_bin_ms(recording)), "spikes/s") if has_bins else (1.0, "spikes")
            )
        with found.attempt("all analyses"):
            if channel_dim(signal) is None:
                signal = imaging.add_maps(signal, window_ms, found)
            responses = evoked(signal, scale, window_ms, found)
            condition = shown.setdefault(
                name, largest_swing(responses.course) if name == "lfp" else responses.strongest
            )
            with found.attempt("time courses"):
                add_time_courses(responses, found, condition, float(until_ms[condition]))
            if name != "lfp":
                with found.attempt("contrast responses"):
                    series.add_contrast_responses(responses, found)
                with found.attempt("dominance and summation"):
                    series.add_binocular(responses, found)
                series.add_tuning(responses, found)
            if is_count:
                with found.attempt("variability"):
                    add_variability(signal, window_ms, found)
            if name == "vsdi":
                found.variables = {key: _as_region(each) for key, each in found.variables.items()}
                continue
            with found.attempt("laminar profile"):
                depth.add_laminar(responses, found, condition)
            if name == "lfp":
                with found.attempt("current source density"):
                    depth.add_csd(responses, found, condition)
    return findings, shown


def _without_spare_labels(signal: xr.DataArray) -> xr.DataArray:
    """A unit's other labels, such as a true `bandwidth_deg`, could have the name of a measure."""
    labels = [
        str(name) for name, label in signal.coords.variables.items() if label.dims == (channel_dim(signal),)
    ]
    kept = ("unit", "site", "layer", "probe")
    spare = [
        name for name in labels if name.removeprefix("site_") not in kept and rank_as("depth", name) is None
    ]
    scalars = [name for name, label in signal.coords.variables.items() if not label.ndim]
    return signal.drop_vars(spare + [name for name in scalars if name not in ("step_ms", *BOOKKEEPING)])


def _as_region(values: xr.DataArray) -> xr.DataArray:
    return values.rename(site="region") if "site" in values.dims else values


def _of_model(values: xr.DataArray) -> xr.DataArray:
    """The sheet has units, depths and pixels of its own."""
    values = values.reset_coords(drop=True)
    return values.rename({dim: MODEL + str(dim) for dim in values.dims if dim not in _SHARED_DIMS})


def _labels(recording: xr.Dataset) -> dict[str, xr.Variable]:
    return {
        str(name): label
        for name, label in recording.coords.variables.items()
        if label.dims in (("condition",), ("unit",), ("site",)) and name not in BOOKKEEPING
    }


def _contents(recording: xr.Dataset) -> str:
    def sizes(signal: xr.DataArray) -> str:
        names = (_AXES.get(str(dim), str(dim)) for dim in signal.dims)
        return ", ".join(f"{n:,} {name}{'s' * (n != 1)}" for name, n in zip(names, signal.shape, strict=True))

    return "\n".join(f"{name}: {sizes(signal)}" for name, signal in measured_signals(recording).items())


def _scales(variables: Mapping[str, xr.DataArray], in_same_units: Mapping[str, bool]) -> dict[str, float]:
    """The factor by which the sheet's responses are drawn, where the recording's scale is its own."""
    scales = {}
    for signal in (signal for signal, same in in_same_units.items() if not same):
        curves = (
            f"{signal}_{what}"
            for what in ("course", "contrast_response", *(f"{n}_tuning" for n, *_ in series.TUNING.values()))
        )
        if name := next((name for name in curves if name in variables and MODEL + name in variables), None):
            ours, theirs = (
                float(abs(variables[each].sel(statistic="value")).max()) for each in (name, MODEL + name)
            )
            scales[signal] = ours / theirs if theirs > 0 and np.isfinite(ours) else 1.0
    return scales
