"""`popsim.select` picks conditions by their values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import popsim
from popsim import InputError, select

LEFT, RIGHT = [0, 0.1 + 0.2, 0.9], [0, 1 / 3]


@pytest.fixture(scope="module")
def result():
    population = popsim.make_population("macaque", n_units=600, size_mm=2)
    grating = popsim.Grating(contrast_left=LEFT, contrast_right=RIGHT, duration_ms=80)
    record = popsim.Record(signals=["mua", "spike_times"], max_units=12, n_trials=3, n_probes=1, step_ms=20)
    return popsim.simulate(population, grating, record)


def test_single_values_give_one_condition_of_a_dataset_or_a_variable(result):
    expected = result.mua.isel(condition=4)
    xr.testing.assert_identical(select(result.mua, contrast_left=0.9, contrast_right=0), expected)
    xr.testing.assert_identical(select(result, contrast_right=0, contrast_left=0.9).mua, expected)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize("third", [1 / 3, 0.333333, np.float32(1 / 3)])
def test_rounding_does_not_matter(result, kind, third):
    mua = result.mua.assign_coords(contrast_right=result.contrast_right.astype(kind))
    assert select(mua, contrast_left=0.3, contrast_right=third).condition == 3


def test_lists_keep_their_order_and_the_dimension(result):
    assert select(result, contrast_left=[0.9, 0]).condition.values.tolist() == [4, 5, 0, 1]
    assert select(result, contrast_left=np.array([0.9]), contrast_right=0).sizes["condition"] == 1


def test_arithmetic_pairs_two_selections(result):
    gain = select(result.mua, contrast_right=1 / 3) - select(result.mua, contrast_right=0)
    np.testing.assert_array_equal(gain, result.mua.values[1::2] - result.mua.values[::2])
    np.testing.assert_allclose(gain.contrast_left, LEFT)


def test_contrast_means_both_eyes_and_other_labels_work_too(result):
    picked = select(result, contrast=0, site_layer="granular")
    assert picked.condition == 0 and picked.sizes["site"] == (result.site_layer == "granular").sum()
    assert select(picked, contrast_left=0).identical(picked)


def test_spikes_follow_their_conditions_and_units(result):
    picked = select(result, contrast_left=[0.9, 0.3], layer="supragranular")
    counts = picked.spike_count.sum("time").stack(row=["condition", "trial", "unit"])
    assert 0 < picked.sizes["spike"] < result.sizes["spike"]
    for dim in ("condition", "trial", "unit"):
        np.testing.assert_array_equal(picked[f"spike_{dim}"], np.repeat(counts[dim].values, counts))


def test_a_selection_can_be_saved_plotted_and_given_noise(result, tmp_path):
    picked = select(result, contrast_right=0)
    assert popsim.load(popsim.save(picked, tmp_path / "part.nc")).mua.equals(picked.mua)
    assert popsim.plots.plot_summary(picked).axes
    assert popsim.add_noise(picked[["mua"]], "mua_trials", n_trials=2).mua_trials.shape[:2] == (3, 2)


def test_a_recording_is_picked_under_a_labs_own_names():
    table = pd.DataFrame({"cell": 1, "sf": [1, 1, 2, 2], "contrast": [0.1, 0.5] * 2, "rate": [3, 5, 7, 9]})
    picked = select(popsim.read_recording(table), spatial_frequency_cpd=2, contrast=0.1)
    assert [each.item() for each in picked.values()] == [7]


def test_conditions_may_be_dimensions_an_index_or_labels_on_trials():
    grid = xr.DataArray([[1, 2], [3, 4]], {"contrast": [0.1, 0.1 + 0.2], "size": [1, 2]})
    assert select(grid, contrast=0.3).values.tolist() == [3, 4]
    assert select(grid.stack(condition=grid.dims), contrast=0.3, size=2).item() == 4
    trials = grid.stack(trial=grid.dims, create_index=False)
    assert select(trials, contrast=0.3, size=2).sizes == {"trial": 1}


def test_units_with_conditions_of_their_own():
    dims = ("condition", "unit")
    rate = xr.DataArray([[1, 2, 3], [4, 5, 6]], {"size": (dims, [[1, 2, 3], [2, 4, 4]])}, dims)
    for data in (select(rate, size=2), select(rate.to_dataset(name="rate"), size=2).rate):
        np.testing.assert_array_equal(data, [4, 2, np.nan])
        np.testing.assert_array_equal(data["size"], [2, 2, np.nan])


def test_the_runs_of_a_sweep(tmp_path):
    spec = {
        "population": {"n_units": 300, "size_mm": 2},
        "stimulus": {"kind": "grating", "duration_ms": 40},
        "record": {"signals": ["spike_times"], "max_units": 5, "n_trials": 2, "step_ms": 70},
        "sweep": {"stimulus.contrast": [[0.2, 0.8], [0.8, 1]]},
    }
    popsim.generate(spec, tmp_path)
    runs = popsim.open_runs(tmp_path)
    np.testing.assert_array_equal(select(runs, contrast=0.8).rate, [runs.rate[0, 1], runs.rate[1, 0]])
    one = select(runs, contrast=0.8, run=1)
    assert one.spike_times.count() == one.spike_count.sum() == runs.spike_count[1, 0].sum() > 0


def test_whole_numbers_match_exactly_and_nan_finds_where_a_key_does_not_apply():
    data = xr.DataArray([1, 2], {"pattern_seed": ("condition", [1e7, np.nan])}, "condition")
    assert select(data, pattern_seed=np.nan) == 2
    with pytest.raises(InputError, match="there is no 10000001; the values are 10000000, nan"):
        select(data, pattern_seed=10**7 + 1)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"contrast_left": 0.5}, "contrast_left: there is no 0.5; the values are 0, 0.3, 0.9$"),
        ({"contrast_left": 0.9, "contrast_right": 1}, "with contrast_left=0.9, there is no 1; .* 0.333333$"),
        ({"contrast_left": [0, "high"]}, "there is no 'high'"),
        ({"site_layer": "4C"}, "the values are 'supragranular', 'granular', 'infragranular'"),
        ({"contrast_lfet": 0}, "did you mean 'contrast_left'"),
        ({"zoom": 1}, "conditions are labelled by contrast_left, contrast_right"),
        ({"contrast": 0, "contrast_left": 0}, "given twice"),
        ({"contrast_left": []}, "must be a number, a name or a list"),
        ({"time": slice(0, 50)}, "sel takes a slice"),
    ],
)
def test_an_error_says_what_there_is(result, values, message):
    with pytest.raises(InputError, match=message):
        select(result, **values)


def test_only_labelled_data_are_taken():
    with pytest.raises(InputError, match="must be a Dataset or a DataArray, not str"):
        select("result.nc", contrast=0)
