"""Find the series of conditions that a spec holds, and arrange responses as curves along them."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis.disparity import FEWEST_DISPARITIES
from popsim.analysis.frequency import FEWEST_FREQUENCIES
from popsim.analysis.tuning import FEWEST_ORIENTATIONS, FEWEST_SIZES
from popsim.stimuli.components import Condition

SIZE_KEYS = ("diameter_deg", "sigma_deg")
_ORIENTATION_KEYS = ("orientation_deg", "orientation_left_deg", "orientation_right_deg")
_FREQUENCY_KEY = "spatial_frequency_cpd"
_DISPARITY_KEYS = ("disparity_deg", "vertical_disparity_deg")
_UNITS = {"deg": "deg", "cpd": "cycles/deg"}
_EYE_KEYS = ("contrast_left", "contrast_right")
_FEWEST_CONTRASTS = 3  # above 0

Pair = tuple[float, float]  # left and right contrast


@dataclass(frozen=True)
class Design:
    """`series` maps each curve to the numbers of its conditions, with -1 for one that was not shown."""

    series: dict[str, xr.DataArray]
    timed: int
    onset_ms: float
    duration_ms: float
    notes: list[str]

    def curves(self, means: NDArray, traces: NDArray, time_ms: NDArray) -> xr.Dataset:
        """Evoked means (condition, member), and the timed condition's traces (member, time), as curves."""
        padded = np.vstack([means, np.full(means.shape[1], np.nan)]).T
        curves = {
            name: xr.DataArray(padded[:, rows.values], rows.coords, ("member", *rows.dims), attrs=rows.attrs)
            for name, rows in self.series.items()
        }
        time = ("time", time_ms - self.onset_ms, {"units": "ms", "long_name": "time from onset"})
        about = {"long_name": "evoked response over time", "duration_ms": self.duration_ms}
        course = xr.DataArray(traces.astype(float), {"time": time}, ("member", "time"), attrs=about)
        return xr.Dataset(curves | {"time_course": course})


def is_blank(condition: Condition) -> bool:
    return not any(component.contrast for component in condition.components)


def shown_rows(conditions: Sequence[Condition]) -> list[int]:
    """The conditions whose test has contrast, or else those with only a mask, an adapter or a later part."""
    visible = [row for row, condition in enumerate(conditions) if not is_blank(condition)]
    return [row for row in visible if conditions[row].leading()[0].contrast] or visible


def read_design(conditions: Sequence[Condition], response: NDArray) -> Design:
    """Where a series is crossed with other keys, they are held at the values with the largest `response`."""
    finder = _Finder(conditions, response)
    series = finder.contrast_series()
    series |= finder.tuning("size_tuning", "size_deg", SIZE_KEYS, FEWEST_SIZES)
    series |= finder.tuning(
        "orientation_tuning", "orientation_deg", _ORIENTATION_KEYS, FEWEST_ORIENTATIONS, lambda deg: deg % 180
    )
    series |= finder.tuning("frequency_tuning", _FREQUENCY_KEY, [_FREQUENCY_KEY], FEWEST_FREQUENCIES)
    series |= finder.disparity_series()
    if {"frequency_tuning", "disparity_tuning"} & series.keys():
        finder.notes.append(
            "A member whose curve is highest at an end of the range has no peak, and so no value."
        )
    timed = max(shown_rows(conditions), key=lambda row: response[row])
    finder.note("Latency is timed", timed, ())
    onset_ms = conditions[timed].leading()[0].onset_ms
    if any(part.contrast and part.onset_ms < onset_ms for part in conditions[timed].components):
        finder.notes.append(
            "An earlier stimulus precedes the one that is timed. Its response is not subtracted, "
            "so the latencies are wrong, or have no value, unless that response has ended."
        )
    return Design(series, timed, onset_ms, conditions[timed].end_ms - onset_ms, finder.notes)


class _Finder:
    def __init__(self, conditions: Sequence[Condition], response: NDArray) -> None:
        self.labels = [{k: v for k, v in each.labels.items() if k != "contrast"} for each in conditions]
        self.response, self.blanks = response, [is_blank(condition) for condition in conditions]
        shown = [labels for labels, blank in zip(self.labels, self.blanks, strict=True) if not blank]
        keys = dict.fromkeys(key for labels in shown for key in labels)
        self.varied = [key for key in keys if len({labels.get(key) for labels in shown}) > 1]
        self.notes: list[str] = []

    def groups(
        self, free: Sequence[str], read: Callable[[dict], dict] = dict
    ) -> list[dict[tuple[float, ...], int]]:
        """Conditions that differ only in the `free` keys, by those keys' values; the strongest first."""
        groups: dict[frozenset, dict[tuple[float, ...], int]] = defaultdict(dict)
        for row, labels in enumerate(map(read, self.labels)):
            if all(key in labels for key in free) and not self.blanks[row]:
                held = frozenset(item for item in labels.items() if item[0] not in free)
                groups[held].setdefault(tuple(labels[key] for key in free), row)
        return sorted(groups.values(), key=lambda group: -self.response[list(group.values())].max())

    def note(self, what: str, row: int, free: Sequence[str]) -> None:
        labels = self.labels[row]
        if held := [f"{key} = {labels[key]:g}" for key in self.varied if key in labels and key not in free]:
            self.notes.append(f"{what} at {', '.join(held)}.")

    def tuning(
        self,
        name: str,
        dim: str,
        keys: Sequence[str],
        fewest: int,
        identity: Callable[[float], float] = float,
        rank: Callable[[dict], float] = lambda labels: 0,
    ) -> dict[str, xr.DataArray]:
        """The strongest of the series that have the least `rank`."""
        for key in keys:
            for group in sorted(self.groups([key]), key=lambda each: rank(self.labels[min(each.values())])):
                if len({identity(value) for (value,) in group}) >= fewest:
                    values, rows = zip(*sorted((value, row) for (value,), row in group.items()), strict=True)
                    words = name.replace("_", " ")
                    self.note(f"{words.capitalize()} is measured", rows[0], [key])
                    setting, _, suffix = key.rpartition("_")
                    about = {"units": _UNITS[suffix], "long_name": setting.replace("_", " ")}
                    coords = {dim: (dim, list(values), about)}
                    return {name: xr.DataArray(list(rows), coords, dim, attrs={"long_name": words})}
            if key in self.varied:
                self.notes.append(f"{key} takes too few values for a tuning curve, which needs {fewest}.")
        return {}

    def disparity_series(self) -> dict[str, xr.DataArray]:
        """With the best-correlated dots, however weak their response, and with their negative if shown."""
        series = self.tuning(
            "disparity_tuning",
            "disparity_deg",
            _DISPARITY_KEYS,
            FEWEST_DISPARITIES,
            rank=lambda labels: -labels["correlation"],
        )
        if not series:
            return {}
        self.notes.append(
            "Chance patterns in the dots roughen and deepen disparity tuning, most of all in single units. "
            "Dynamic dots that last longer lessen this."
        )
        rows = series["disparity_tuning"]
        negatives = [
            self.labels[row] | {"correlation": -self.labels[row]["correlation"]} for row in rows.values
        ]
        if all(each["correlation"] < 0 and each in self.labels for each in negatives):
            opposite = rows.copy(data=[self.labels.index(each) for each in negatives])
            series["anticorrelated_tuning"] = opposite.assign_attrs(long_name="anticorrelated tuning")
        return series

    def contrast_series(self) -> dict[str, xr.DataArray]:
        options = []
        for group in (*self.groups(_EYE_KEYS), *self.groups(_EYE_KEYS, _as_whole_plaid)):
            # Under a mask or after an adapter, the group has a response of its own to no contrast.
            pairs = {(0.0, 0.0): self.blanks.index(True)} | {(a, b): row for (a, b), row in group.items()}
            options.append((_one_contrast(pairs) | _two_contrasts(pairs), next(iter(group.values()))))
        series, row = max(options, key=lambda option: len(option[0]))
        if series:
            self.note("Contrast is varied", row, _EYE_KEYS)
        if "contrast_response" not in series and set(_EYE_KEYS) & set(self.varied):
            self.notes.append(
                f"A contrast response needs {_FEWEST_CONTRASTS} contrasts above 0 in one series."
            )
        return series


def _as_whole_plaid(labels: dict[str, float]) -> dict[str, float]:
    """A mask that goes to just the eyes with the grating is one setting, whichever eyes those are."""
    masks = {f"mask_{key}": labels.get(f"mask_{key}", 0.0) for key in _EYE_KEYS}
    level = max(masks.values())
    if any(masks[f"mask_{key}"] != (level if labels[key] else 0) for key in _EYE_KEYS):
        return labels
    return {key: value for key, value in labels.items() if key not in masks} | {"mask_contrast": level}


def _one_contrast(pairs: dict[Pair, int]) -> dict[str, xr.DataArray]:
    """Both eyes together if possible, or else one eye with the least contrast in the other."""
    options = [("both eyes", {pair[0]: pair for pair in pairs if pair[0] == pair[1]})]
    for held in sorted({contrast for pair in pairs for contrast in pair}):
        for eye, name in enumerate(("left", "right")):
            words = f"the {name} eye" + (f", with {held:g} in the other" if held else "")
            options.append((words, {pair[eye]: pair for pair in pairs if pair[1 - eye] == held}))
    for words, found in options:
        found = dict(sorted(({0.0: (0.0, 0.0)} | found).items()))
        if len(found) > _FEWEST_CONTRASTS:
            left, right = zip(*found.values(), strict=True)
            coords = {
                "contrast": ("contrast", list(found), {"units": "1", "long_name": f"contrast in {words}"}),
                "shown_left": ("contrast", list(left), {"units": "1", "long_name": "left eye's contrast"}),
                "shown_right": ("contrast", list(right), {"units": "1", "long_name": "right eye's contrast"}),
            }
            rows = [pairs[pair] for pair in found.values()]
            about = {"long_name": "contrast response"}
            return {"contrast_response": xr.DataArray(rows, coords, "contrast", attrs=about)}
    return {}


def _two_contrasts(pairs: dict[Pair, int]) -> dict[str, xr.DataArray]:
    """The grid of both eyes' contrasts, if each eye was shown the same contrast alone."""
    if not any(left and not right and (0.0, left) in pairs for left, right in pairs):
        return {}
    levels = sorted({contrast for pair in pairs for contrast in pair})
    rows = [[pairs.get((left, right), -1) for right in levels] for left in levels]
    coords = {key: (key, levels, {"units": "1", "long_name": key.replace("_", " ")}) for key in _EYE_KEYS}
    about = {"long_name": "response to each pairing of contrasts"}
    return {"binocular_response": xr.DataArray(rows, coords, _EYE_KEYS, attrs=about)}
