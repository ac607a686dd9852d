import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from PIL import Image, ImageSequence

import popsim
from popsim import InputError, plots


@pytest.fixture(scope="module")
def result():
    population = popsim.make_population("macaque", n_units=1500, size_mm=3)
    signals = ["spike_times", "mua_trials", "lfp_trials", "vsdi"]
    record = popsim.Record(signals=signals, max_units=5, n_probes=2, start_ms=-20, end_ms=100, step_ms=10)
    return popsim.simulate(
        population, popsim.Grating(contrast_left=[0, 0.8], contrast_right=[0, 0.8]), record
    )


@pytest.fixture
def ax():
    return plots.new_figure(5, 4).add_subplot()


def test_a_psth_is_the_mean_rate_with_its_standard_error(result, ax):
    assert plots.plot_psth(result, ax, unit=result.unit.values[1], condition=3) is ax
    rates = 100 * result.spike_count.values[3, :, 1]
    assert_allclose(ax.lines[0].get_xydata().T, [result.time + 5, rates.mean(axis=0)])
    top = rates.mean(axis=0) + rates.std(axis=0, ddof=1) / np.sqrt(len(rates))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(top.max())
    assert "spikes/s" in ax.get_ylabel() and "ms" in ax.get_xlabel()


@pytest.mark.parametrize(
    ("condition", "row"), [({"contrast": 0.9}, 1), ({"dots_seed": 1_000_002}, 2), ({"dots_seed": np.nan}, 3)]
)
def test_conditions_are_named_as_for_select(ax, condition, row):
    labels = {
        "contrast_left": [0.1, 0.9, 0.9, 0],
        "contrast_right": [0.1, 0.9, 0, 0.9],
        "dots_seed": [1e6, 1e6 + 1, 1e6 + 2, np.nan],
    }
    coords = {name: ("condition", each) for name, each in labels.items()} | {"time": [0, 10]}
    rate = xr.DataArray(np.arange(8.0).reshape(4, 2), coords, ("condition", "time"), "rate")
    plots.plot_psth(rate, ax, condition=condition)
    assert [line.get_ydata().tolist() for line in ax.lines if line.get_xdata()[0] == 5] == [
        [2 * row, 2 * row + 1]
    ]


def test_a_raster_has_each_spike_in_its_trials_row(result, ax):
    unit = result.unit.values[2]
    own = result.isel(spike=((result.spike_unit == unit) & (result.spike_condition >= 2)).values)
    plots.plot_raster(result, ax, unit=unit, condition={"contrast_left": 0.8})
    rows = (own.spike_condition - 2) * result.sizes["trial"] + own.spike_trial
    assert own.sizes["spike"]
    assert_allclose(ax.lines[0].get_xydata().T, [own.spike_times, rows])


def test_a_tuning_curve_has_a_line_for_each_eye(result, ax):
    plots.plot_tuning_curve(result, ax, variable="mua_trials", window_ms=(40, 100))
    means = result.mua_trials.sel(time=slice(40, None)).values.mean(axis=(1, 2, 3))
    drawn = {each.get_label(): each[0].get_ydata().astype(float) for each in ax.containers}
    for eye, condition in ("right", 1), ("left", 2), ("both", 3):
        assert_allclose(drawn[eye], means[[0, condition]], rtol=1e-5)


def test_heat_maps_have_depth_downward(result, ax):
    plots.plot_laminar(result, ax, condition=3)
    mua = result.mua_trials.values[3].mean(axis=0).reshape(2, -1, result.sizes["time"])
    assert_allclose(ax.collections[0].get_array(), mua.mean(axis=0), rtol=1e-4)
    assert ax.yaxis_inverted()
    density = plots.plot_csd(result, condition=3, probe=1).collections[0].get_array()
    lfp = result.lfp_trials.values[3].mean(axis=0, dtype=float).reshape(mua.shape)[1]
    expected = -0.4e-3 * np.diff(lfp - lfp[:, :2].mean(axis=1, keepdims=True), 2, axis=0) / 0.1**2
    assert_allclose(density[1:-1], expected, atol=1e-5)


def test_a_movie_shows_a_spot_where_it_is_in_each_frame(tmp_path, ax):
    frames = np.zeros((3, 3, 3))
    frames[range(3), 2, range(3)] = 1
    movie = xr.DataArray(frames, {"time": [0, 10, 20], "y": [-1, 0, 1], "x": [-1, 0, 1]})
    with Image.open(plots.save_movie(movie, tmp_path / "spot.gif", ax, frames_per_s=5)) as gif:
        assert (gif.n_frames, gif.info["duration"]) == (3, 200)
        for x_mm, frame in zip([-1, 0, 1], ImageSequence.Iterator(gif), strict=True):
            places = ax.transData.transform([(x_mm, 1), (x_mm, -1)])
            spot, dark = (frame.convert("L").getpixel((int(x), gif.height - int(y))) for x, y in places)
            assert spot > 200 and dark < 30


def test_one_of_several_runs_is_drawn(tmp_path):
    spec = {
        "population": {"preset": "uniform", "n_units": 30},
        "stimulus": {"kind": "grating", "contrast": [0, 0.5]},
        "record": {"signals": ["spike_times"], "max_units": 3, "end_ms": 100},
        "sweep": {"record.step_ms": [10, 25]},
    }
    popsim.generate(spec, tmp_path, progress=False)
    run, own = popsim.open_runs(tmp_path).isel(run=1), popsim.load(tmp_path / "run-0001.nc")
    for plot in plots.plot_raster, plots.plot_psth:
        assert_allclose(plot(run).lines[-1].get_xydata(), plot(own).lines[-1].get_xydata())
    assert plots.plot_summary(run).get_axes()


def test_dollar_signs_in_a_file_are_not_mathematics(ax):
    table = pd.DataFrame(
        {"unit": "$a^$", "ori": [0, 90] * 4, "$\\b$": ["$x_$"] * 4 + ["y"] * 4, "response": 1.0}
    )
    plots.plot_tuning_curve(table, ax).figure.draw_without_rendering()
    assert ax.get_title() == r"Unit \$a^\$"


@pytest.mark.parametrize(
    ("plot", "options", "message"),
    [
        (plots.plot_psth, {"unit": "b"}, "unit: there is no unit 'b'"),
        (plots.plot_psth, {"condition": {"contrast_left": 0.3}}, "the values are 0, 0.8"),
        (plots.plot_psth, {"condition": {"contrast_left": [0.8, 0.3]}}, "contrast_left: there is no 0.3"),
        (plots.plot_psth, {"condition": [0, 7]}, "^condition: there is no 7"),
        (plots.plot_psth, {"condition": {"layer": "granular"}}, "^condition: layer: "),
        (plots.plot_psth, {"ax": "left"}, "ax: must be a Matplotlib axis"),
        (plots.plot_raster, {"variable": "mua_trials"}, "a raster needs the spike times or counts"),
        (plots.plot_tuning_curve, {"along": "size"}, "along: the conditions have no number 'size'"),
        (plots.plot_laminar, {"probe": 7}, "probe: there is no '7'"),
    ],
)
def test_a_wrong_choice_is_named(result, plot, options, message):
    with pytest.raises(InputError, match=message):
        plot(result, **options)
