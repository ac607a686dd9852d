"""Multi-unit activity in the macaque, against B. A. Mitchell's reanalysis of the thesis's recordings.

The numbers are from github.com/bmitchell1092/v1-laminar-binocular, which is not peer reviewed. Each source
names a file there, and its commit. Values by layer run granular, supragranular, infragranular.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from popsim.analysis import binocular
from popsim.analysis.dominance import mitchell_index, sort_by_dominance
from popsim.analysis.saturation import supersaturation
from popsim.analysis.windows import contrast_responses, subtract_baseline, window_mean
from popsim.population import LAYERS
from popsim.stimuli import Grating
from popsim.stimuli.components import EYES
from popsim.validation.finding import FOUR_PAPERS, REANALYSED, Check, Measurement, between
from popsim.validation.probe_experiment import CONTRASTS, ProbeExperiment
from popsim.validation.protocol import Study, Subject, by_layer, first_reaching, greatest, numbers

_N_UNITS, _SIZE_MM, _N_PROBES, _DURATION_MS = 60_000, 6.0, 13, 317
_TRANSIENT, _SUSTAINED, _WHOLE = (40, 140), (150, 250), (40, 250)
_AFTER_ONSET = (0, 20), (30, 100), (130, 200)


class Penetrations:
    """A static grating 1.5 deg across, in each eye and in both, seen by 13 probes in each animal."""

    def __init__(self, subject: Subject) -> None:
        self.step_ms = 2 if subject.rough else 1
        eyes: list[dict[str, Any]] = [
            {"contrast": CONTRASTS},
            *({f"contrast_{eye}": CONTRASTS[1:]} for eye in EYES),
        ]
        stimuli = [Grating(diameter_deg=1.5, duration_ms=_DURATION_MS, **each) for each in eyes]
        record = {"signals": ["mua", "csd"], "n_probes": _N_PROBES, "end_ms": 450, "step_ms": self.step_ms}
        animals = [
            subject.record(subject.animal(_N_UNITS, _SIZE_MM, number), stimuli, **record)
            for number in range(subject.n_animals)
        ]
        self.mua, self.csd = (
            subtract_baseline(ProbeExperiment.pooled([each[name] for each in animals]).astype(float))
            for name in ("mua", "csd")
        )
        self.layers = self.mua.site_layer.values[: animals[0].sizes["site"] // _N_PROBES]
        self.time_ms = self.mua.time.values + self.step_ms / 2

    def by_probe(self, values: ArrayLike) -> np.ndarray:
        """Sites, on the last axis, become (probe, contact)."""
        return np.reshape(np.asarray(values), (*np.shape(values)[:-1], -1, len(self.layers)))

    def typical(self, values: ArrayLike) -> np.ndarray:
        """The median over each probe's sites, and then over probes."""
        return np.nanmedian(np.nanmedian(self.by_probe(values), axis=-1), axis=-1)

    def smoothed(self, traces: xr.DataArray) -> xr.DataArray:
        return traces.copy(data=gaussian_filter1d(traces.values, 2 / self.step_ms, axis=-1, mode="nearest"))

    @cached_property
    def dominance(self) -> xr.DataArray:
        strongest = self.mua.isel(
            condition=np.isin(self.mua.contrast_left + self.mua.contrast_right, [0, 0.9])
        )
        monocular = strongest.isel(condition=(strongest.contrast_left * strongest.contrast_right == 0).values)
        return mitchell_index(window_mean(monocular, *_WHOLE), standard_error=0)

    def means(self, window_ms: tuple[float, float]) -> xr.DataArray:
        return sort_by_dominance(window_mean(self.mua, *window_ms), self.dominance)

    @cached_property
    def scaled(self) -> xr.DataArray:
        """As (eye, contrast, site, time), smoothed, over each site's peak for its dominant eye at 0.9."""
        traces = contrast_responses(sort_by_dominance(self.mua, self.dominance))
        traces = self.smoothed(traces.transpose("eye", "contrast", "site", "time"))
        return traces / traces.sel(eye="dominant", contrast=0.9, drop=True).sel(time=slice(40, 249)).max(
            "time"
        )

    def crossing(self, traces: np.ndarray, share: float, end_ms: float) -> np.ndarray:
        """When each trace first reaches a share of its peak."""
        early = traces[..., self.time_ms < end_ms]
        return first_reaching(self.time_ms, early, share * early.max(axis=-1))

    @cached_property
    def onsets(self) -> np.ndarray:
        return self.crossing(self.scaled.sel(eye="dominant", contrast=0.9).values, 0.5, 250)

    def between_times(self, traces: np.ndarray, start_ms: np.ndarray, end_ms: np.ndarray) -> np.ndarray:
        """Means over windows of which each trace, on the last axis but one, has its own."""
        inside = np.minimum(self.time_ms + self.step_ms / 2, end_ms[:, None]) - np.maximum(
            self.time_ms - self.step_ms / 2, start_ms[:, None]
        )
        return np.einsum("...st,st->...s", traces, inside.clip(0)) / (end_ms - start_ms)

    @cached_property
    def aligned(self) -> xr.DataArray:
        """Means in the three windows after each site's own onset."""
        means = [
            self.between_times(self.scaled.values, *(self.onsets + each for each in window))
            for window in _AFTER_ONSET
        ]
        return xr.concat([self.scaled.isel(time=0, drop=True).copy(data=each) for each in means], "window")

    def probe_means(self, contrast: float, eye: str = "dominant") -> np.ndarray:
        """Of `aligned`, as (window, probe, contact)."""
        return self.by_probe(self.aligned.sel(eye=eye, contrast=contrast).values)


STUDY = Study("macaque", Penetrations, REANALYSED)
_Values = Callable[[Penetrations], ArrayLike]


def _finding(
    name: str, file: str, published: str, accept: str, smooth: _Values | None = None
) -> Callable[[_Values], _Values]:
    """For a measure each of whose values has a range in `accept`. `smooth` gives calibration's guides."""
    ranges = [
        [float(limit) for limit in each.split(" to ")] for each in accept.removesuffix(" ms").split("; ")
    ]

    def checks(values: ArrayLike) -> tuple[Check, ...]:
        return tuple(
            # A share cannot lie under 0, so it has only an upper limit to keep away from.
            between(value, low, high) if low else Check(value, high=high, scale=high)
            for value, (low, high) in zip(np.ravel(values), ranges, strict=True)
        )

    def register(values_of: _Values) -> _Values:
        def measure(probes: Penetrations) -> Measurement:
            values = values_of(probes)
            text = numbers(values, 1, "ms") if accept.endswith("ms") else numbers(values, 3)
            return Measurement(text, checks(values), checks(smooth(probes)) if smooth else ())

        measure.__doc__ = values_of.__doc__
        STUDY.finding(name, f"Mitchell's reanalysis, {file}", published, accept)(measure)
        return values_of

    return register


def _smooth_dominance(probes: Penetrations) -> ArrayLike:
    size = abs(probes.dominance.values)
    return np.quantile(size, np.linspace(0.4, 0.6, 9)).mean(), expit((0.3 - size) / 0.025).mean()


@_finding(
    "dominance-spread",
    "fig5_units_od.csv at edb84e9",
    "0.091, 0.83",
    "0.082 to 0.113; 0.747 to 0.913",
    _smooth_dominance,
)
def _dominance_spread(probes: Penetrations) -> ArrayLike:
    """Median absolute dominance at contrast 0.9 over 40-250 ms, and the share of sites under 0.3."""
    size = abs(probes.dominance.values)
    return np.median(size), np.mean(size < 0.3)


@_finding(
    "additivity-transient",
    "binocular_feasibility.csv at 0500a35",
    "0.844, 0.691, 0.637, 0.603",
    "0.742 to 0.980; 0.622 to 0.790; 0.573 to 0.700; 0.542 to 0.663",
)
def _additivity_transient(probes: Penetrations) -> ArrayLike:
    """Both eyes / (left + right) over 40-140 ms, at contrasts from 0.055 to 0.45."""
    index = binocular.additivity(probes.means(_TRANSIENT), standard_error=0)
    return probes.typical(index.transpose("contrast", "site")[:4])


@_finding(
    "octave-sustained",
    "binocular_feasibility.csv at 0500a35",
    "0.670, 0.834, 0.973, 0.904",
    "0.575 to 0.781; 0.751 to 0.918; 0.875 to 1.070; 0.760 to 0.994",
)
def _octave_sustained(probes: Penetrations) -> ArrayLike:
    """Both eyes at each of those contrasts / the dominant eye at twice that, over 150-250 ms."""
    curves = contrast_responses(probes.means(_SUSTAINED)).transpose("eye", "contrast", "site")
    return probes.typical(curves.sel(eye="both").values[-5:-1] / curves.sel(eye="dominant").values[-4:])


@_finding(
    "modulation",
    "fig5_units_od.csv at edb84e9",
    "0.054, 0.042, 0.052, 0.020",
    "0.029 to 0.079; 0.017 to 0.067; 0.027 to 0.077; -0.005 to 0.045",
)
def _modulation(probes: Penetrations) -> ArrayLike:
    """Median binocular modulation at contrasts 0.45 and 0.9, over 40-140 ms and then over 150-250 ms."""
    indices = (
        binocular.binocular_modulation(probes.means(each), standard_error=0)
        for each in (_TRANSIENT, _SUSTAINED)
    )
    return [each.sel(contrast=[0.45, 0.9]).median("site").values for each in indices]


@_finding(
    "sustained-fraction", "v4_F_windows.csv at 8bf8561", "0.597, 0.475", "0.487 to 0.659; 0.406 to 0.535"
)
def _sustained_fraction(probes: Penetrations) -> ArrayLike:
    """The response to 0.45 at 30-100 and at 130-200 ms after its onset, over that in its first 20 ms."""
    means = probes.probe_means(0.45).mean(axis=-1)
    return np.median(means[1:] / means[0], axis=1)


@_finding(
    "contrast-ratio",
    "v4_F_windows.csv at 8bf8561",
    "0.333, 0.590, 0.617",
    "0.271 to 0.368; 0.531 to 0.726; 0.493 to 0.721",
)
def _contrast_ratio(probes: Penetrations) -> ArrayLike:
    """The response to 0.11 over that to 0.45, in those three windows."""
    return np.median(probes.probe_means(0.11).mean(axis=-1) / probes.probe_means(0.45).mean(axis=-1), axis=1)


@_finding(
    "additivity-depth",
    "ad5_groups.csv at 6366dec",
    "0.460, 0.542, 0.548",
    "0.370 to 0.602; 0.404 to 0.614; 0.447 to 0.603",
)
def _additivity_depth(probes: Penetrations) -> ArrayLike:
    """Both eyes / (left + right) at 0.45, 30-100 ms after the response's onset, by layer."""
    first, second, both = (probes.probe_means(0.45, eye)[1] for eye in ("dominant", "non-dominant", "both"))
    layers = (probes.layers == layer for layer in LAYERS)
    return [np.median(both[:, own].mean(axis=1) / (first + second)[:, own].mean(axis=1)) for own in layers]


@_finding(
    "peaks",
    "v4_H_cells.csv at 0a1cc7f",
    "0.586, 0.776, 0.870, 0.759, 0.978, 1.228",
    "0.527 to 0.644; 0.698 to 0.854; 0.783 to 0.957; 0.683 to 0.835; 0.880 to 1.076; 1.106 to 1.351",
)
def _peaks(probes: Penetrations) -> ArrayLike:
    """Peak over the dominant eye's at 0.9: for that eye at 0.225 and 0.45, for the other at 0.9, and for both
    at 0.225, 0.45 and 0.9."""
    peaks = probes.scaled.sel(time=slice(10, 249)).max("time")
    shown = {"dominant": [0.225, 0.45], "non-dominant": [0.9], "both": [0.225, 0.45, 0.9]}
    return np.concatenate([probes.typical(peaks.sel(eye=eye, contrast=own)) for eye, own in shown.items()])


@_finding("onset", "v4_G_penetrations.csv at 93f9df6", "32.8 ms", "27.8 to 37.8 ms")
def _onset(probes: Penetrations) -> ArrayLike:
    """Time to half of the peak, for the dominant eye at 0.9."""
    return probes.typical(probes.onsets)


def _after_granular(
    probes: Penetrations, times_ms: np.ndarray, summary: Callable[..., np.ndarray]
) -> list[float]:
    """The granular layer's time, and the others' delays."""
    granular, *others = (
        summary(probes.by_probe(times_ms)[:, probes.layers == layer], axis=1) for layer in LAYERS
    )
    return xr.DataArray([granular, *(other - granular for other in others)]).median("dim_1").values.tolist()


@_finding("onset-depth", "ad5_tests.csv at 6366dec", "7.0, 0.4 ms", "2.0 to 12.0; -4.6 to 5.4 ms")
def _onset_depth(probes: Penetrations) -> ArrayLike:
    """That time in the supragranular and in the infragranular layer, less the granular one's."""
    return _after_granular(probes, probes.onsets, np.median)[1:]


@_finding("rise-time", "rise_noise.csv at 1ad8065", "21, 19, 17 ms", "16 to 26; 14 to 24; 12 to 22 ms")
def _rise_time(probes: Penetrations) -> ArrayLike:
    """Rise of the grand mean from 10% to 90% of its peak, for the dominant eye at 0.225, 0.45 and 0.9."""
    traces = probes.scaled.sel(eye="dominant", contrast=[0.225, 0.45, 0.9]).mean("site").values
    return probes.crossing(traces, 0.9, 150) - probes.crossing(traces, 0.1, 150)


@_finding("offset-transient", "09_paper_design.md at 017bbbd", "1.75 to 1.9", "1.575 to 2.09")
def _offset_transient(probes: Penetrations) -> ArrayLike:
    """The peak in the 80 ms after the response to 0.45 should end, over its mean in the 30 ms before."""
    traces = probes.by_probe(probes.scaled.sel(eye="dominant", contrast=0.45).values.T).mean(axis=-1).T
    end_ms = _DURATION_MS + probes.crossing(traces, 0.5, 150) - 0.5
    after = abs(probes.time_ms - end_ms[:, None] - 40) < 40
    return np.median((traces * after).max(axis=1) / probes.between_times(traces, end_ms - 30, end_ms))


def _balanced(probes: Penetrations) -> list[xr.DataArray]:
    return [
        contrast_responses(probes.means(each)).sel(eye="both", drop=True) for each in (_TRANSIENT, _SUSTAINED)
    ]


def _smooth_supersaturation(probes: Penetrations) -> ArrayLike:
    drops = (
        1 - each.sel(contrast=0.9) / each.sel(contrast=slice(0, 0.5)).max("contrast")
        for each in _balanced(probes)
    )
    return [expit((each.values - 0.1) / 0.02).mean() for each in drops]


@_finding(
    "supersaturation",
    "supersaturation_assessment_population.csv at d26a528",
    "0.019, 0.089",
    "0 to 0.030; 0 to 0.115",
    _smooth_supersaturation,
)
def _supersaturation(probes: Penetrations) -> ArrayLike:
    """Share of sites that lose over 10% of their best binocular response at 0.9: 40-140, 150-250 ms."""
    return [np.mean(supersaturation(each, standard_error=0).values > 0.1) for each in _balanced(probes)]


@_finding(
    "sink-onset", "ag_sink_onsets_v5.csv", "33, 10.2, 8.2 to 14.5 ms", "28 to 38; 5.2 to 15.2; 3.2 to 19.5 ms"
)
def _sink_onset(probes: Penetrations) -> ArrayLike:
    """When the first granular sink reaches a quarter of its peak, and how much later the other layers' do.
    Sinks under a quarter of their probe's strongest are left out."""
    left, right = probes.csd.contrast_left, probes.csd.contrast_right
    monocular = probes.csd.isel(condition=((left * right == 0) & (left + right > 0.4)).values)
    sinks = -probes.smoothed(monocular.mean("condition").transpose("site", "time")).values[
        :, probes.time_ms < 100
    ]
    peaks = sinks.max(axis=1)
    # Each sink is followed back from its peak, since another layer's source may come before it.
    before_peak = np.arange(sinks.shape[1]) <= sinks.argmax(axis=1)[:, None]
    backwards = np.where(before_peak, -sinks, -peaks[:, None])[:, ::-1]
    onsets = first_reaching(probes.time_ms[probes.time_ms < 100][::-1], backwards, -peaks / 4)
    strong = (probes.by_probe(peaks) >= probes.by_probe(peaks).max(axis=1, keepdims=True) / 4).ravel()
    return _after_granular(probes, np.where(strong, onsets, np.nan), np.fmin.reduce)


@STUDY.finding("layer-rates", "Mitchell 3.3.2", "greatest in granular", "same", origin=FOUR_PAPERS)
def _layer_rates(probes: Penetrations) -> Measurement:
    """Evoked multi-unit rate over 50-200 ms with 0.9 in both eyes, by layer."""
    values = by_layer(contrast_responses(window_mean(probes.mua, 50, 200)).sel(eye="both", contrast=0.9))
    return Measurement(numbers(values, 1, "spikes/s"), greatest(np.log(values), "granular", 0.15))
