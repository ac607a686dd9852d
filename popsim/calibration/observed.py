"""A recording, reduced to what a sheet can be asked to match: means over layers or rings, in time windows.

No simulated unit stands for a particular recorded one, so only means over many can be compared.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.analysis.preprocessing import as_responses, response_units
from popsim.errors import InputError
from popsim.population.parameters import LAYERS_BY_DEPTH
from popsim.recordings.bins import Window, bin_edges
from popsim.recordings.channels import channel_dim, channel_label
from popsim.recordings.conditions import trial_mean
from popsim.recordings.contrasts import blanks
from popsim.recordings.frames import binned_pixels, upright_map
from popsim.recordings.names import header_key

ALL = "all"
_SHORTEST_WINDOW_MS, _MOST_WINDOWS, _MOST_BEFORE_ONSET = 10.0, 40, 4
_NARROWEST_RING_MM, _MOST_RINGS, _MOST_PIXELS = 0.5, 6, 64
_LAYER_WORDS = (
    "supragranular sg s upper superficial l23 23 layer23",
    "granular g middle input l4 4 l4c 4c layer4",
    "infragranular ig i deep lower l56 56 l5 5 l6 6 layer56",
)
_LAYER_NAMED = {
    word: layer for layer, words in zip(LAYERS_BY_DEPTH, _LAYER_WORDS, strict=True) for word in words.split()
}


@dataclass(frozen=True)
class Groups:
    """Layers, or all units together, or else rings of `ring_mm` about the response's centre."""

    signal: str  # rate, mua or vsdi
    names: tuple[str, ...]
    sizes: tuple[int, ...]
    numbers: tuple[int, ...]
    ring_mm: float


@dataclass(frozen=True)
class Observed:
    """`mean` is (condition, group, window), and NaN where there are no data.

    `deviations` is (condition, trial, group, window). Their squares add up to the mean's variance, and a sum
    of them with random signs is a draw of its noise, with every correlation within a trial.
    """

    name: str
    units: str
    groups: Groups
    mean: NDArray
    deviations: NDArray | None
    n_trials: NDArray  # (condition,)
    has_baseline_course: (
        bool  # whether a noisy blank was subtracted, so that each window has its own baseline
    )

    def times(self, factor: float, units: str) -> Self:
        deviations = None if self.deviations is None else factor * self.deviations
        return replace(self, mean=factor * self.mean, deviations=deviations, units=units)

    @cached_property
    def known(self) -> NDArray[np.bool_]:
        return np.isfinite(self.mean)


def window_edges(signal: xr.DataArray, window_ms: Window | None) -> NDArray:
    """Equal windows of whole bins, of which one starts at or just after the onset."""
    edges = bin_edges(signal)
    start, stop = (-math.inf, math.inf) if window_ms is None else window_ms
    edges = edges[(edges >= start - 1e-6) & (edges <= stop + 1e-6)]
    if edges.size < 2 or edges[-1] <= 0:
        raise InputError("window_ms: the data have no whole time bin after onset within it")
    first = edges[min(int(np.searchsorted(edges, -1e-6)), edges.size - 2)]
    step_ms = np.median(np.diff(edges))
    wanted_ms = min(max(_SHORTEST_WINDOW_MS, (edges[-1] - first) / _MOST_WINDOWS), edges[-1] - first)
    width_ms = min(step_ms * math.ceil(wanted_ms / step_ms - 1e-6), edges[-1] - first)
    n_before = min(int((first - edges[0]) / width_ms + 1e-6), _MOST_BEFORE_ONSET)
    return (first + width_ms * np.arange(-n_before, int((edges[-1] - first) / width_ms + 1e-6) + 1)).round(6)


def observe(name: str, signal: xr.DataArray, edges_ms: NDArray, centred: bool, notes: list[str]) -> Observed:
    """`centred` says that an image's x and y count from the stimulus's centre."""
    if channel_dim(signal) is None:
        signal, labels, ring_mm = _in_rings(signal, centred, notes)
        kind, names = (
            "vsdi",
            [f"{ring * ring_mm:g} to {(ring + 1) * ring_mm:g} mm" for ring in range(labels.max() + 1)],
        )
    else:
        kind, ring_mm = "rate" if "unit" in signal.dims else "mua", 0.0
        names, labels = _by_layer(signal, name, notes)
    dim = channel_dim(signal)
    signal = signal if "trial" in signal.dims else signal.expand_dims("trial")
    shares = _shares(bin_edges(signal), edges_ms) if "time" in signal.dims else np.ones((1, 1))
    values = signal if "time" in signal.dims else signal.expand_dims("time")
    values = values.transpose("condition", "trial", dim, "time")

    def reduced(labels: NDArray) -> list[tuple[NDArray, ...]]:
        return [_of_condition(each.values, shares, labels, len(names)) for each in values.variable]

    parts = reduced(labels)
    present = np.array([part[2] for part in parts])
    complete = present[present.any(axis=1)].all(axis=0) & present.any(axis=0)
    if (partial := ~complete & present.any(axis=0) & (labels >= 0)).any():
        notes.append(f"{name}: left out {partial.sum():,} {dim}s that lack a condition")
        parts = reduced(np.where(complete, labels, -1))
    sizes = np.bincount(labels[complete & (labels >= 0)], minlength=len(names))
    if not sizes.any():
        raise InputError(f"source: no {dim} of {signal.name} has data in every condition")
    mean, deviations, _, counts = (np.array(each) for each in zip(*parts, strict=True))
    has_repeats = np.mean(counts[counts > 0] > 1) >= 0.5
    if "n_trials" in signal.coords and not has_repeats:
        stated = signal["n_trials"].broadcast_like(values.isel(time=0)).fillna(0)
        counts = stated.sum("trial").median(dim).values
    kept = np.flatnonzero(sizes)
    return Observed(
        name,
        signal.attrs.get("units", ""),
        Groups(
            kind,
            tuple(names[each] for each in kept),
            tuple(sizes[kept].tolist()),
            tuple(kept.tolist()),
            ring_mm,
        ),
        mean[:, kept],
        deviations[:, :, kept] if has_repeats else None,
        counts.clip(min=1),
        kind == "vsdi" and bool(blanks(signal).any()),
    )


def _shares(bins_ms: NDArray, windows_ms: NDArray) -> NDArray:
    """(bin, window): each bin's share in each window."""
    lengths = np.diff(np.clip(bins_ms[:, None], windows_ms[:-1], windows_ms[1:]), axis=0)
    lengths = np.where(lengths > 1e-6, lengths, 0)
    return lengths / lengths.sum(axis=0)


def _of_condition(values: NDArray, shares: NDArray, labels: NDArray, n_groups: int) -> tuple[NDArray, ...]:
    """From (trial, channel, bin): the groups' means and deviations, which channels have data, and trials."""
    gaps = ~np.isfinite(values)
    windows, seen = np.where(gaps, 0, values) @ shares, ~(gaps.astype(np.float32) @ shares > 0)
    n_trials = seen.sum(axis=0)
    means = np.where(seen, windows, 0).sum(axis=0) / n_trials.clip(min=1)
    deviations = np.where(seen, windows - means, 0) / np.sqrt((n_trials * (n_trials - 1)).clip(min=1))
    present = n_trials.any(axis=1)
    members = (labels == np.arange(n_groups)[:, None]) & present
    weights = members / members.sum(axis=1, keepdims=True).clip(min=1)
    is_whole = members.any(axis=1, keepdims=True) & (members @ (n_trials == 0).astype(float) == 0)
    count = np.median(n_trials.max(axis=1)[present]) if present.any() else 0.0
    return np.where(is_whole, weights @ means, np.nan), weights @ deviations, present, np.array(count)


def _by_layer(signal: xr.DataArray, name: str, notes: list[str]) -> tuple[list[str], NDArray]:
    """The groups' names, and each channel's group or -1."""
    layer = channel_label(signal, "layer")
    named = [] if layer is None else [_LAYER_NAMED.get(header_key(each)) for each in layer]
    if 2 * sum(map(bool, named)) <= len(named):
        notes.append(f"{name}: no layers are named as popsim's are, so all layers are averaged")
        return [ALL], np.zeros(signal.sizes[channel_dim(signal)], int)
    if others := named.count(None):
        notes.append(f"{name}: left out {others:,} {channel_dim(signal)}s of other layers")
    return list(LAYERS_BY_DEPTH), np.array([LAYERS_BY_DEPTH.index(each) if each else -1 for each in named])


def _in_rings(frames: xr.DataArray, centred: bool, notes: list[str]) -> tuple[xr.DataArray, NDArray, float]:
    """The pixels as sites, each one's ring or -1, and the rings' width."""
    if not {"x", "y"} <= set(frames.indexes):
        raise InputError("source: the pixels need their x and y in mm; give them with the coords option")
    factor = math.ceil(max(frames.sizes["y"], frames.sizes["x"]) / _MOST_PIXELS)
    responses = as_responses(binned_pixels(frames, factor), notes)
    x_mm, y_mm = np.meshgrid(responses["x"].values, responses["y"].values)
    if not centred:
        strength = np.abs(upright_map(trial_mean(responses)[0], 2))
        peak = strength >= strength.max() / 2
        centre = x_mm[peak].mean(), y_mm[peak].mean()
        notes.append(f"vsdi: took ({centre[0]:.2f}, {centre[1]:.2f}) mm as the centre of the response")
        x_mm, y_mm = x_mm - centre[0], y_mm - centre[1]
    reach_mm = max(np.ptp(x_mm), np.ptp(y_mm)) / 2
    pixel_mm = float(np.abs(np.diff(responses["x"].values)).max(initial=0))
    ring_mm = round(max(_NARROWEST_RING_MM, 1.5 * pixel_mm, reach_mm / _MOST_RINGS), 2)
    rings = (np.hypot(x_mm, y_mm).ravel() / ring_mm + 1e-6).astype(int)
    sites = responses.drop_vars(["x", "y"]).stack(site=("y", "x"), create_index=False)
    return (
        sites.assign_attrs(units=response_units(responses)),
        np.where(rings < max(int(reach_mm / ring_mm + 1e-6), 1), rings, -1),
        ring_mm,
    )
