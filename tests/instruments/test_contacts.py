"""A contact hears a stated number of cells, however dense the sheet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import popsim
from popsim import Grating, Record

PLACES_MM = [(x, y) for x in np.linspace(-1.5, 1.5, 5) for y in np.linspace(-1.6, 1.6, 6)]


@pytest.mark.parametrize("n_units", [20_000, 240_000])
@pytest.mark.parametrize("n_cells", [5, 30])
def test_sites_differ_as_means_of_that_many_independent_cells(n_units, n_cells):
    parameters = {"baseline_hz": popsim.Normal(mean=50, sd=10), "cells_per_contact": n_cells}
    cells = popsim.make_population("uniform", n_units=n_units, parameters=parameters)
    mua = popsim.simulate(
        cells, Grating(contrast=0), Record(signals="mua", probe_positions_mm=PLACES_MM, end_ms=5)
    ).mua
    # At least 90 independent sites put the standard error of an SD at 7.5%.
    assert_allclose(mua.std(), 10 / np.sqrt(n_cells), rtol=0.2)


def test_in_a_dense_sheet_the_cells_lie_under_the_gaussian_of_the_pickup():
    cells = popsim.make_population(
        "uniform", n_units=100_000, size_mm=1.5, parameters={"cells_per_contact": 50}
    )
    cells["baseline_hz"] = 100 * (cells.x_mm**2 + cells.y_mm**2)
    record = Record(signals="mua", probe_positions_mm=[(0, 0)], pickup_mm=0.1, end_ms=5)
    assert_allclose(
        popsim.simulate(cells, Grating(contrast=0), record).mua.mean(), 100 * 2 * 0.1**2, rtol=0.1
    )


def test_a_sheet_with_fewer_units_than_that_gives_their_mean():
    cells = popsim.make_population("macaque", n_units=9)
    assert_allclose(
        popsim.simulate(cells, Grating(contrast=0), "mua").mua, cells.baseline_hz.mean(), rtol=1e-5
    )


@pytest.mark.slow
def test_multi_unit_statistics_agree_between_20_and_240_thousand_units():
    eyes = [
        Grating(diameter_deg=1.5, **{key: 0.45}) for key in ("contrast_left", "contrast_right", "contrast")
    ]
    record = Record(signals="mua", n_probes=12, start_ms=40, end_ms=250, step_ms=210)

    def statistics(n_units, seed):
        cells = popsim.make_population("macaque", n_units=n_units, seed=seed)
        mua = popsim.simulate(cells, eyes, record, engine=popsim.Engine(dt_ms=2)).mua
        left, right, both = (mua - mua.site_baseline_hz).values[..., 0]
        dominance = (left - right) / (left + right)
        return np.median(abs(dominance)), dominance.std(), np.mean(both > np.maximum(left, right))

    sparse, dense = (
        np.array([statistics(n_units, seed) for seed in range(6)]) for n_units in (20_000, 240_000)
    )
    error = np.sqrt((sparse.var(axis=0, ddof=1) + dense.var(axis=0, ddof=1)) / 6)
    assert (abs(sparse.mean(axis=0) - dense.mean(axis=0)) < 3 * error).all()
