"""From a recording to a target of the search. Whatever cannot be calibrated is refused here."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import stdtrit

from popsim._core.seeds import stream
from popsim.calibration.evaluation import Task
from popsim.calibration.keys import Free, Space
from popsim.calibration.observed import Observed, observe, window_edges
from popsim.calibration.recording import RecordingTarget
from popsim.calibration.session import Session
from popsim.calibration.weights import Means, plain_scaling
from popsim.comparison.matching import Match, Preset, is_result
from popsim.errors import DivergenceError, InputError
from popsim.recordings.bins import Window, count_bin_ms
from popsim.recordings.names import EYES
from popsim.recordings.session import by_stimulus, one_session
from popsim.recordings.signals import measured_signals
from popsim.simulation.spec_files import SpecSource

_FULL_UNITS = 60_000  # on 6 mm: dense enough for a contact to hear one column's cells
_VALUES_PER_KEY, _MOST_KEYS = 3, 16
_NOISE_DRAWS = 400


def recording_target(
    opened: xr.Dataset,
    start: Preset,
    free: Free | None,
    window_ms: Window | None,
    spec: SpecSource | None,
    changes: Mapping[str, Any] | None,
) -> RecordingTarget:
    notes = opened.attrs.get("notes", "").splitlines()
    if not (names := [each.name for kind, each in measured_signals(opened).items() if kind != "lfp"]):
        raise InputError(
            "source: needs spikes, multi-unit activity or imaging; a field potential is not fitted"
        )
    original = one_session(opened[names], notes)
    recording = original if is_result(original) else by_stimulus(original, notes)
    match = Match(original, recording, start, spec, changes, option="start", n_units=_FULL_UNITS)
    shown = np.flatnonzero(~match.unknown)
    signals = measured_signals(recording.isel(condition=shown))
    first = next(iter(signals.values()))
    edges_ms = _edges_ms(first, window_ms, match.spec.record.end_ms, notes)
    observed = [
        _in_rates(observe(name, signal, edges_ms, match.is_result, notes), signal, recording)
        for name, signal in signals.items()
    ]
    labels = {str(name): label for name, label in first.coords.items() if label.dims == ("condition",)}
    conditions = xr.DataArray(
        shown, {name: each.variable for name, each in labels.items() if name != "n_trials"}, "condition"
    )
    space = Space.of(match.spec.population, _default_keys(conditions, edges_ms) if free is None else free)
    places = first["condition"].values if match.is_result else shown
    session = Session.of(match.spec, places, [each.groups for each in observed], edges_ms, space)
    try:
        at_start = session.measure(space, Task(tuple(space.start), 0, "coarse"))
    except DivergenceError as error:
        raise InputError(f"start: {error}; start from a preset that is stable under this stimulus") from None
    _require_response(means := Means(observed), at_start, len(space.keys))
    return RecordingTarget(space, session, means, edges_ms, conditions, notes + match.notes)


def _edges_ms(
    signal: xr.DataArray, window_ms: Window | None, end_ms: float | None, notes: list[str]
) -> NDArray:
    if window_ms is not None and (np.shape(window_ms) != (2,) or not window_ms[0] < window_ms[1]):
        raise InputError(f"window_ms: give a start and a later stop, not {window_ms!r}")
    if "time" in signal.dims:
        return window_edges(signal, window_ms)
    start_ms, stop_ms = edges_ms = np.array((0, end_ms) if window_ms is None else window_ms, float)
    notes.append(
        f"took the responses as means from {start_ms:g} to {stop_ms:g} ms; the window_ms option changes that"
    )
    return edges_ms


def _in_rates(observed: Observed, signal: xr.DataArray, recording: xr.Dataset) -> Observed:
    if signal.name != "spike_count" or "time" not in signal.dims:
        return observed
    return observed.times(1000 / float(count_bin_ms(recording)), "spikes/s")


def _default_keys(signal: xr.DataArray, edges_ms: NDArray) -> list[str]:
    """A few that this design can show."""
    keys = []
    if EYES[0] in signal.coords:
        left, right = (np.nan_to_num(np.broadcast_to(signal[eye], signal.sizes["condition"])) for eye in EYES)
        keys += ["monocular_semisaturation"] * (np.unique(np.append(np.maximum(left, right), 0)).size > 2)
        has_each_eye = (left > right).any() and (right > left).any()
        keys += ["eye_gain_right"] * bool(has_each_eye)
        keys += ["interocular_weight"] * bool((left != right).any() and (left * right).any())
    keys += ["latency_ms", "transience"] * bool(edges_ms.size > 5)
    if not keys:
        raise InputError("free: name the keys to fit, since this design shows neither contrast nor time")
    return [f"parameters.{key}" for key in keys]


def _require_response(means: Means, at_start: NDArray, n_keys: int) -> None:
    """Only values that stand out from the noise can bear a key."""
    if not means.known.any() or not means.ranges.any():
        raise InputError("source: has no response to fit; its means are the same throughout")
    scaling = plain_scaling(means)
    spare = int(means.known.sum()) - means.n_nuisances
    if n_keys * _VALUES_PER_KEY > spare or n_keys > _MOST_KEYS:
        most = min(max(spare, 0) // _VALUES_PER_KEY, _MOST_KEYS)
        raise InputError(
            f"free: {n_keys} key{'s are' if n_keys > 1 else ' is'} more than the data can bear, which is "
            f"{most}: they have {means.known.sum():,} means, scales and baselines take {means.n_nuisances}, "
            f"and each of up to {_MOST_KEYS} keys takes {_VALUES_PER_KEY}"
        )

    def variation(values: NDArray) -> float:
        return float(scaling.weight @ (values - scaling.level(values)) ** 2)

    found = variation(means.values)
    if means.has_trials.all():
        responds = found > 1.1 * max(
            map(variation, means.trial_noise(_NOISE_DRAWS, stream(0, "no response")))
        )
    else:  # then the data must at least resemble the starting preset's response
        unexplained = scaling.weight @ (means.values - scaling(at_start)) ** 2
        responds = (found - unexplained) * spare > stdtrit(spare, 0.99) ** 2 * unexplained * (
            means.scale.max() + 1
        )
    if not responds:
        raise InputError("source: has no response to fit; its means vary no more than noise would make them")
