"""The same trials, in every layout and format, give the same result from every analysis."""

import inspect
import pkgutil
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from itertools import cycle

import numpy as np
import pandas as pd
import pynapple
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pynwb.ecephys import ElectricalSeries
from pynwb.image import ImageSeries

import popsim
from popsim import analysis, read_recording
from popsim.analysis import (
    binocular,
    csd,
    disparity,
    dominance,
    dynamics,
    edges,
    frequency,
    harmonics,
    imaging,
    latency,
    preprocessing,
    reverse_correlation,
    saturation,
    tuning,
    variability,
    windows,
)
from popsim.fitting import fit
from tests.recordings.files import add_probe, cells, new_nwb, save_matlab, save_nwb

SEEDS = [0, 1]
STEP_MS, TIME_MS = 20.0, np.arange(-60.0, 300, 20)
COURSE = np.interp(TIME_MS, [20, 60, 160, 240], [0, 1, 0.6, 0])
LEVELS = {
    "contrast": [0, 0.1, 0.25, 0.5, 1.0],
    "orientation_deg": list(range(0, 360, 45)),
    "diameter_deg": [0.25, 0.5, 1, 2, 4],
    "spatial_frequency_cpd": [0.25, 0.5, 1, 2, 4, 8],
    "disparity_deg": [-0.4, -0.2, 0, 0.2, 0.4],
    "phase_right_deg": [0, 60, 120, 180, 240, 300],
}
FLICKER = xr.DataArray(
    np.random.default_rng(0).normal(size=(10, 2)), {"time": np.arange(0, 200, 20)}, ("time", "x")
)
ANALYSES = {
    "contrast": [
        partial(windows.window_mean, start_ms=10, end_ms=150),
        windows.sliding_windows,
        windows.subtract_baseline,
        windows.contrast_grid,
        windows.contrast_responses,
        dominance.mitchell_index,
        dominance.georgeson_sengpiel_index,
        dominance.truchard_index,
        dominance.sort_by_dominance,
        binocular.additivity,
        binocular.binocular_modulation,
        binocular.summation_index,
        binocular.response_asymmetry,
        binocular.summation_asymmetry,
        binocular.summation_correlations,
        binocular.facilitation_duration,
        saturation.supersaturation,
        saturation.split_half_supersaturation,
        dynamics.time_to_peak,
        dynamics.transient_size,
        dynamics.sustained_variability,
        partial(latency.half_height_latencies, duration_ms=160),
        partial(edges.edge_crossings, duration_ms=160),
        variability.fano_factor,
        variability.noise_correlation,
        # An array cannot say whether a NaN is padding or a lost trial.
        lambda source: fit(source, "binocular-sum").drop_vars("n_missing"),
    ],
    "orientation_deg": [
        tuning.orientation_bandwidth,
        tuning.orientation_selectivity,
        tuning.best_direction,
        tuning.direction_index,
    ],
    "diameter_deg": [
        tuning.surround_suppression,
        tuning.summation_size,
        partial(edges.logistic_edges, duration_ms=160),
        partial(reverse_correlation.reverse_correlation, frames=FLICKER, lags_ms=40),
    ],
    "spatial_frequency_cpd": [frequency.peak_frequency, frequency.frequency_bandwidth],
    "disparity_deg": [disparity.best_disparity, disparity.disparity_depth],
    "phase_right_deg": [
        harmonics.disparity_modulation,
        *(partial(each, frequency_hz=5) for each in (harmonics.f0, harmonics.f1)),
        *(partial(each, frequency_hz=5) for each in (harmonics.modulation_ratio, harmonics.cycle_histogram)),
    ],
    "lfp": [csd.current_source_density, lambda source: csd.first_sink(csd.current_source_density(source))],
    "raw frames": [
        partial(preprocessing.preprocess, baseline_ms=60),
        preprocessing.normalize,
        partial(preprocessing.detrend, baseline_ms=60),
    ],
    "frames": [
        imaging.fit_gaussian,
        imaging.fit_profile,
        partial(imaging.distance_bins, max_distance_mm=1.5),
    ],
}


def test_no_analysis_of_recordings_is_left_out():
    modules = [
        import_module(f"popsim.analysis.{each.name}") for each in pkgutil.iter_modules(analysis.__path__)
    ]
    public = {
        f
        for each in modules
        for _, f in inspect.getmembers(each)
        if getattr(f, "__module__", "") == each.__name__ and hasattr(f, "__wrapped__")
    }
    tested = {getattr(each, "func", each) for own in ANALYSES.values() for each in own}
    assert public - tested == {csd.first_sink}  # which is called on the density


@dataclass
class Trials:
    """In the order in which they were shown. `values` is (trial, ...)."""

    labels: pd.DataFrame
    values: np.ndarray
    dims: tuple
    coords: dict
    name: str

    @property
    def onsets_s(self):
        return 3.7 + 0.5 * np.arange(len(self.labels))

    @property
    def table(self):
        return self.labels.assign(
            start_time=self.onsets_s - 0.06, stop_time=self.onsets_s + 0.3, stim_on=self.onsets_s
        )

    @property
    def array(self):
        labels = {key: ("trial", column.to_numpy()) for key, column in self.labels.items()}
        return xr.DataArray(self.values, labels | self.coords, ("trial", *self.dims), self.name)

    @property
    def crossed(self):
        repeat = self.labels.groupby(list(self.labels)).cumcount().to_numpy()
        stacked = self.array.rename(trial="row").assign_coords(trial=("row", repeat))
        return stacked.set_index(row=[*self.labels, "trial"]).unstack("row")

    @property
    def long(self):
        return self.array.assign_coords(trial=np.arange(len(self.labels)) + 1).to_dataframe().reset_index()

    def continuous(self):
        """(sample, ...) on the session's clock, from 3.64 s on."""
        samples = np.moveaxis(self.values, 1 + self.dims.index("time"), 1)
        gaps = np.full((len(samples), 25 - len(TIME_MS), *samples.shape[2:]), samples.mean())
        return np.concatenate([samples, gaps], axis=1).reshape(-1, *samples.shape[2:])

    def trains(self):
        rng, starts_s = np.random.default_rng(0), self.onsets_s[:, None] + TIME_MS / 1000
        # Half of the spikes lie right on the edge of their bin.
        return [
            np.sort((edges := starts_s.ravel().repeat(counts.ravel())) + rng.choice([0, 0.013], edges.size))
            for counts in self.values.swapaxes(0, 1)
        ]


def shown(conditions, rng):
    """With unequal numbers of trials, in a random order."""
    rows = rng.permutation(np.arange(len(conditions)).repeat(rng.integers(4, 8, len(conditions))))
    return conditions.iloc[rows].reset_index(drop=True).astype(float)


def spikes(key, seed):
    rng, levels = np.random.default_rng(seed), np.array(LEVELS[key], float)
    n_units = rng.integers(2, 5)
    if key == "contrast":
        labels = shown(
            pd.MultiIndex.from_product([levels] * 2, names=["contrast_left", "contrast_right"]).to_frame(),
            rng,
        )
        share, (left, right) = rng.uniform(0.2, 0.8, n_units), labels.to_numpy().T[..., None] ** 2
        drive = 4 * (share * left / (left + 0.05) + (1 - share) * right / (right + 0.05))
    else:
        labels = shown(pd.DataFrame({key: levels}), rng)
        drive = np.exp(
            -((np.searchsorted(levels, labels[key])[:, None] - rng.uniform(1.7, 2.3, n_units)) ** 2)
        )
    counts = rng.poisson(0.2 + 12 * drive[..., None] * COURSE)
    return Trials(
        labels, counts, ("unit", "time"), {"unit": np.arange(n_units), "time": TIME_MS}, "spike_count"
    )


def wide(trials, across, header):
    table = trials.long.pivot(
        index=[c for c in trials.long if c not in (across, trials.name)], columns=across, values=trials.name
    )
    return table.rename(columns=header.format).reset_index()


def saved(table, path, **options):
    table.to_csv(path, index=False, **options)
    return path


def spike_sources(trials, quick):
    long, count = trials.long, {"signal": "spike_count"}
    in_seconds = long.assign(time=long.time / 1000).rename(columns={"time": "Time (s)", "unit": "Cell"})
    cut = {"trials": trials.table, "step_ms": STEP_MS}
    yield "conditions as dimensions", trials.crossed, {}
    yield "shuffled rows", long.sample(frac=1, random_state=0).sort_values("unit", kind="stable"), {}
    yield "NWB", save_nwb(new_nwb(trials.table, trials.trains())), {"step_ms": STEP_MS}
    columns = {name: column.to_numpy() for name, column in long.items()}
    yield "MATLAB 5 columns", save_matlab("columns.mat", columns, "5"), {}
    if quick:
        return
    yield "gzip, in seconds", saved(in_seconds, "long.tsv.gz", sep="\t"), {}
    percent = long.assign(contrast_left=100 * long.contrast_left, contrast_right=100 * long.contrast_right)
    percent.loc[(percent.contrast_left == 0) & (percent.contrast_right > 0), "contrast_left"] = np.nan
    yield "percent, with empty eyes", saved(percent, "long.csv", sep=";", decimal=","), {}
    yield "a column for each unit", saved(wide(trials, "unit", "cell {}"), "units.csv"), count
    wide(trials, "time", "{:g} ms").to_excel("times.xlsx", index=False)
    yield "a column for each time", "times.xlsx", count
    labels = {key: column.to_numpy() for key, column in trials.labels.items()}
    arrays = labels | {"time_ms": TIME_MS, "counts": trials.values.astype(float)}
    axes = {"dims": ("trial", "unit", "time")}
    yield "MATLAB 7.3 struct", save_matlab("struct.mat", {"data": arrays}, "7.3"), axes
    np.savez("arrays.npz", **arrays)
    yield "npz", "arrays.npz", axes
    np.save(
        "counts.npy",
        trials.crossed.transpose("unit", "contrast_right", "time", "contrast_left", "trial").values,
    )
    bare = {
        "dims": ("unit", "contrast_right", "time", "contrast_left", "trial"),
        "start_ms": -60,
        "step_ms": 20,
    }
    yield "npy", "counts.npy", bare | count | {"coords": dict.fromkeys(trials.labels, LEVELS["contrast"])}
    trials.array.to_netcdf("array.nc")
    yield "NetCDF", "array.nc", {}
    yield "spike trains", trials.trains(), cut
    rows = pd.concat(
        pd.DataFrame({"cluster": unit, "spike_time_ms": 1000 * own})
        for unit, own in enumerate(trials.trains())
    )
    yield "two tables", saved(rows, "spikes.csv"), cut | {"trials": saved(trials.table, "trials.csv")}
    session = {"spike_times": cells(*trials.trains()), "onset": trials.onsets_s} | labels
    yield (
        "MATLAB spike times",
        save_matlab("spikes.mat", session, "5"),
        {"start_ms": -60, "end_ms": 300, "step_ms": 20},
    )
    group = pynapple.TsGroup({unit: pynapple.Ts(train) for unit, train in enumerate(trials.trains())})
    epochs = pynapple.IntervalSet(trials.onsets_s, trials.onsets_s + 0.3, metadata=trials.labels)
    yield "pynapple", group, {"trials": epochs, "start_ms": -60, "step_ms": STEP_MS}
    yield "exported again", *popsim.export(trials.trains(), "again.nwb", **cut), {"step_ms": STEP_MS}
    yield "saved", *popsim.export(trials.array, "saved.nc"), {}


def assert_all_alike(reference, sources, analyses):
    expected = [each(read_recording(reference)) for each in analyses]
    for found in expected:
        assert np.isfinite(
            np.asarray(found if isinstance(found, xr.DataArray) else next(iter(found.values())))
        ).any()
    for name, source, options in sources:
        recording = read_recording(source, **options)
        for each, wanted in zip(analyses, expected, strict=True):
            found = each(recording)
            pairs = (
                [(found, wanted)]
                if isinstance(found, xr.DataArray)
                else [(found[k], v) for k, v in wanted.items()]
            )
            for ours, theirs in (pair for pair in pairs if pair[0].dtype.kind != "U"):
                assert ours.dims == theirs.dims, (name, each)
                assert_allclose(
                    ours.values * 1, theirs.values * 1, rtol=1e-5, atol=1e-7, err_msg=f"{name}: {each}"
                )


@pytest.mark.parametrize(("key", "seed"), list(zip(LEVELS, cycle(SEEDS))))
def test_spikes(key, seed):
    trials = spikes(key, seed)
    rates = trials.values[..., TIME_MS >= 0].mean(axis=-1) * 1000 / STEP_MS
    means = pd.DataFrame(rates).groupby([column for _, column in trials.labels.items()]).mean()
    assert_allclose(windows.window_mean(trials.array.to_dataset(), 0, 300).mean("trial"), means)
    assert_all_alike(trials.array.to_dataset(), spike_sources(trials, quick=key != "contrast"), ANALYSES[key])


@pytest.mark.parametrize("seed", SEEDS)
def test_field_potentials(seed):
    rng, depth_mm = np.random.default_rng(seed), np.arange(1, 9) / 10
    labels = shown(pd.DataFrame({"contrast": [0.2, 1]}), rng)
    profile = -200 * np.exp(-(((depth_mm - 0.5) / 0.15) ** 2))
    values = labels.to_numpy()[..., None] * profile[:, None] * COURSE + rng.normal(
        size=(len(labels), 8, len(TIME_MS))
    )
    trials = Trials(
        labels, values, ("site", "time"), {"site_depth_mm": ("site", depth_mm), "time": TIME_MS}, "lfp"
    )

    long = trials.long.rename(columns={"site": "channel"})
    in_volts = long.assign(lfp=long.lfp * 1e-6, depth=1000 * long.site_depth_mm).drop(columns="site_depth_mm")
    file = new_nwb(trials.table)
    electrodes = add_probe(file, "A", rel_y=1000 * depth_mm)
    series = ElectricalSeries(
        name="LFP",
        data=trials.continuous() / 1000,
        electrodes=electrodes,
        conversion=1e-3,
        starting_time=3.64,
        rate=50.0,
    )
    file.add_acquisition(series)
    times_s = 3.64 + np.arange(len(trials.continuous())) / 50
    frame = pynapple.TsdFrame(times_s, trials.continuous(), metadata={"depth_um": 1000 * depth_mm})
    axes = {"dims": ("site", "time", "trial"), "signal": "lfp", "signal_unit": "mV"}
    arrays = {
        "v": np.moveaxis(values, 0, -1) / 1000,
        "depth": depth_mm,
        "t": TIME_MS / 1000,
        "contrast": labels.contrast.to_numpy(),
    }
    sources = [
        ("volts and micrometres", saved(in_volts, "lfp.csv"), {}),
        ("NWB", save_nwb(file), {}),
        ("pynapple", frame, {"trials": trials.table, "signal": "lfp"}),
        ("MATLAB", save_matlab("lfp.mat", arrays, "7.3"), axes),
        ("exported again", *popsim.export(trials.array, "again.nwb"), {}),
    ]
    assert_all_alike(trials.array.to_dataset(), sources, ANALYSES["lfp"])


@pytest.mark.parametrize(("kind", "seed"), list(zip(["frames", "raw frames"], SEEDS, strict=True)))
def test_imaging(kind, seed):
    rng, x, y = np.random.default_rng(seed), np.arange(-4, 5) / 2, np.arange(-3, 4) / 2
    labels = shown(pd.DataFrame({"contrast": [0, 1]}), rng)
    bell = np.exp(-(x**2) / 2 - y[:, None] ** 2)
    change = labels.to_numpy()[..., None, None] * COURSE[:, None, None] * bell
    values = 0.01 * change + rng.normal(0, 1e-4, change.shape) + (kind == "raw frames")
    trials = Trials(labels, values, ("time", "y", "x"), {"time": TIME_MS, "y": y, "x": x}, "vsdi")

    file, times_s = new_nwb(trials.table), 3.64 + np.arange(len(trials.continuous())) / 50
    file.add_acquisition(
        ImageSeries(
            name="dye", data=trials.continuous().swapaxes(1, 2), unit="a.u.", format="raw", timestamps=times_s
        )
    )
    np.save("frames.npy", values.T)
    pixels = {"coords": {"x": x, "y": y}}
    bare = {"dims": ("x_um", "y", "time", "trial"), "start_ms": -60, "step_ms": 20}
    sources = [
        ("conditions as dimensions", trials.crossed, {}),
        ("NWB", save_nwb(file), pixels),
        ("pynapple", pynapple.TsdTensor(times_s, trials.continuous()), pixels | {"trials": trials.table}),
        ("npy", "frames.npy", bare | {"coords": {"x_um": 1000 * x, "y": y, "contrast": labels.contrast}}),
        ("exported again", *popsim.export(trials.array, "again.nwb"), {}),
    ]
    assert_all_alike(trials.array.to_dataset(), sources, ANALYSES[kind])
