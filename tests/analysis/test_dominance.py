import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from popsim.analysis.dominance import (
    georgeson_sengpiel_index,
    mitchell_index,
    sort_by_dominance,
    truchard_index,
)
from popsim.errors import InputError

LEVELS = [0, 0.1, 0.45, 0.9]
LEFT = xr.DataArray(LEVELS, {"contrast_left": LEVELS})
RIGHT = xr.DataArray(LEVELS, {"contrast_right": LEVELS})
# Left-dominant 3:1, right-dominant 4:1, balanced and silent.
UNITS = LEFT * xr.DataArray([3, 1, 2, 0], dims="unit") + RIGHT * xr.DataArray([1, 4, 2, 0], dims="unit")


def test_the_three_indices_differ_as_their_papers_define_them():
    assert_allclose(mitchell_index(UNITS), [0.5, -0.6, 0, np.nan])
    assert_allclose(mitchell_index(UNITS, contralateral="right"), [-0.5, 0.6, 0, np.nan])
    assert_allclose(georgeson_sengpiel_index(UNITS), [1 / 3, 1 / 4, 1, np.nan])
    assert_allclose(truchard_index(UNITS), [0.75, 0.2, 0.5, np.nan])
    assert_allclose(truchard_index(UNITS, varied_eye="right"), [0.25, 0.8, 0.5, np.nan])


def test_each_index_treats_contrast_as_its_paper_does():
    grid, c = LEFT + RIGHT**2, np.array(LEVELS[1:])
    assert_allclose(mitchell_index(grid), np.mean((1 - c) / (1 + c)))
    assert_allclose(mitchell_index(grid, pooled=True), (c - c**2).sum() / (c + c**2).sum())
    assert_allclose(georgeson_sengpiel_index(grid), 0.9)
    assert_allclose(truchard_index(grid), 1 / 1.45)


def test_directions_are_summed_before_the_ratio():
    keys = {"contrast_left": [1, 1, 0, 0], "contrast_right": [0, 0, 1, 1], "direction_deg": [0, 180, 0, 180]}
    data = xr.DataArray([9, 1, 1, 3], {name: ("condition", key) for name, key in keys.items()}, "condition")
    assert_allclose(georgeson_sengpiel_index(data), 0.4)
    assert_allclose(georgeson_sengpiel_index(data.rename(direction_deg="theta"), over="theta"), 0.4)


def test_sorting_swaps_only_right_dominant_units():
    grid = sort_by_dominance(UNITS)
    assert grid.dominant_eye.values.tolist() == ["left", "right", "left", "left"]
    assert_allclose(grid.sel(contrast_dominant=0.9, contrast_nondominant=0.1), [2.8, 3.7, 2, 0])
    xr.testing.assert_identical(sort_by_dominance(grid), grid)


def test_a_unit_keeps_one_dominant_eye_over_time_and_ignores_the_time_before_onset():
    time = {"time": [-10, 0, 10]}
    grid = sort_by_dominance(LEFT * xr.DataArray([0, 5, 1], time) + RIGHT * xr.DataArray([99, 1, 2], time))
    assert_allclose(grid.sel(contrast_dominant=0.1, contrast_nondominant=0), [0, 0.5, 0.1])


def test_dominance_can_come_from_other_data():
    grid = sort_by_dominance(UNITS, -mitchell_index(UNITS))
    assert grid.dominant_eye.values.tolist() == ["right", "left", "left", "unknown"]
    assert_allclose(grid.sel(contrast_dominant=0.1, contrast_nondominant=0), [0.1, 0.1, 0.2, np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mitchell_index(UNITS, contralateral="ipsi"), "'left' or 'right'"),
        (lambda: mitchell_index(UNITS.isel(contrast_left=[1, 2])), "each eye alone"),
        (lambda: mitchell_index(sort_by_dominance(UNITS)), "before sort_by_dominance"),
        (lambda: truchard_index(UNITS, contrast=50), "0 to 1"),
        (lambda: georgeson_sengpiel_index(UNITS, over="theta"), "over: 'theta'"),
        (lambda: sort_by_dominance(UNITS, truchard_index(UNITS)), "names no eye"),
        (lambda: sort_by_dominance(UNITS, mitchell_index(UNITS)[:2]), "labels differ"),
        (lambda: sort_by_dominance(UNITS, xr.DataArray([1.0], dims="site")), "'site'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_whole_numbers_can_be_sorted_by_dominance():
    levels = {"contrast_left": [0, 0.5], "contrast_right": [0, 0.5]}
    counts = xr.DataArray([[0, 9], [4, 10]], levels, list(levels))
    assert sort_by_dominance(counts).values.tolist() == [[0, 4], [9, 10]]
