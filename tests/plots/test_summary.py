import numpy as np
import pytest

import popsim
from popsim.fitting import fit
from popsim.plots import plot_fits, plot_summary

CONTRASTS = [0, 0.2, 0.9]


@pytest.fixture(scope="module")
def population():
    return popsim.make_population("macaque", n_units=1000)


@pytest.fixture(scope="module")
def result(population):
    stimulus = popsim.Grating(contrast_left=CONTRASTS, contrast_right=CONTRASTS, diameter_deg=1.0)
    record = popsim.Record(signals=["mua", "vsdi", "csd", "spike_times"], max_units=5, n_trials=3)
    return popsim.simulate(population, stimulus, record)


def panel(figure, title):
    (axes,) = (axes for axes in figure.axes if axes.get_title().startswith(title))
    return axes


@pytest.mark.parametrize("signals", [["mua", "vsdi"], ["vsdi"], ["mua", "csd", "spike_count"]])
def test_no_label_is_cut_off(result, population, signals):
    figure = plot_summary(result[signals], population)
    figure.draw_without_rendering()
    for axes in figure.axes:
        for label in (axes.xaxis.label, axes.yaxis.label, axes.title):
            corners = label.get_window_extent().corners()
            assert not label.get_text() or figure.bbox.count_contains(corners) == 4, label.get_text()


def test_the_strongest_condition_and_the_units_are_spelled_out(result):
    figure = plot_summary(result)
    assert panel(figure, "Strongest condition").get_title().endswith("contrast_left=0.9, contrast_right=0.9")
    assert "current source density (\u00b5A/mm\u00b3)" in [axes.get_ylabel() for axes in figure.axes]


@pytest.mark.parametrize(
    ("stimulus", "keys", "values"),
    [
        (
            popsim.Grating(contrast=[0.1, 0.9], diameter_deg=[0.5, 1]),
            "contrast, diameter_deg",
            ["0.1, 0.5", "0.1, 1", "0.9, 0.5", "0.9, 1"],
        ),
        ([popsim.Grating(), popsim.Grating(diameter_deg=[0.5, 1])], "diameter_deg", ["-", "0.5", "1"]),
    ],
)
def test_conditions_on_no_one_axis_are_all_shown_with_their_values(population, stimulus, keys, values):
    axes = panel(plot_summary(popsim.simulate(population, stimulus, "mua")), "Mean over")
    assert axes.get_xlabel() == keys
    assert [label.get_text() for label in axes.get_xticklabels()] == values
    assert np.isfinite(axes.lines[0].get_xydata()).all()


def test_one_condition_can_be_chosen(result):
    one, kept = (plot_summary(result.isel(condition=index)) for index in (5, [5]))
    for title in ("Time course", "Unit"):
        np.testing.assert_array_equal(*(panel(each, title).lines[0].get_xydata() for each in (one, kept)))


def test_a_wrong_argument_is_named(result, population):
    for arguments, message in [
        ((3.5,), "source: must be a file, .* not float"),
        (("result.nc",), "result.nc: no such file"),
        ((result[["mua"]].mean("time"),), "result: has no time dimension"),
        ((result[["mua"]].expand_dims(run=2),), "result: has an extra dimension; .*run=0"),
        ((result.isel(site=0),), "result: mua has no unit or site dimension"),
        ((population,), "result: holds no recorded signal"),
        ((result, result), "population: must be the Dataset that make_population returns"),
    ]:
        with pytest.raises(popsim.InputError, match=message):
            plot_summary(*arguments)


@pytest.mark.parametrize(("units", "label"), [("1", "Response"), ("spikes/s", "Response (spikes/s)")])
def test_fits_name_only_real_units(result, units, label):
    means = result.mua.isel(site=[0]).mean("time").assign_attrs(units=units)
    assert plot_fits(means, fit(means, "binocular-sum")).get_supylabel() == label
