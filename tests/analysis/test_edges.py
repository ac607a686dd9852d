import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.special import expit

from popsim.analysis.edges import edge_crossings, logistic_edges
from popsim.errors import InputError


def centres(step):
    starts = np.arange(-100, 900, step)
    return xr.DataArray(starts + step / 2, {"time": starts})


def flash(step):
    t = centres(step)
    return 1e-3 * xr.where(t < 210, expit(0.1 * (t - 73)), expit(-0.05 * (t - 420)))


@pytest.mark.parametrize("step", [1, 10])
def test_logistic_edges_are_recovered(step):
    t10 = [73 - np.log(9) / 0.1, 220 - np.log(9) / 0.05]
    fit = logistic_edges(flash(step), smooth_ms=0)
    assert_allclose(fit.t50_ms, [73, 220], atol=0.01)
    assert_allclose(fit.slope_per_ms, [0.1, 0.05], rtol=1e-3)
    assert_allclose(fit.t10_ms, t10, atol=0.02)
    assert_allclose(edge_crossings(flash(step)).to_array(), [t10, [73, 220]], atol=0.1 * step)


def test_the_papers_procedure_written_out_gives_the_same_fit():
    trial = flash(10) + np.random.default_rng(0).normal(0, 1e-4, 100)
    fit = logistic_edges(trial)
    for edge, frames, origin, guess in (
        ("rising", slice(10, 31), 0, (70, 0.1)),
        ("falling", slice(31, 100), 200, (200, -0.05)),
    ):
        values, times = trial.values[frames], centres(10).values[frames] - origin
        reach = [min(2, i, values.size - 1 - i) for i in range(values.size)]
        smooth = np.array([values[i - r : i + r + 1].mean() for i, r in enumerate(reach)])
        (t50, slope), _ = curve_fit(
            lambda t, t50, k: expit(k * (t - t50)), times, smooth / smooth.max(), guess
        )
        assert_allclose(
            [fit.t50_ms.sel(edge=edge), fit.slope_per_ms.sel(edge=edge)], [t50, abs(slope)], rtol=1e-4
        )


def test_smoothing_does_not_depend_on_the_frame_rate():
    assert_allclose(logistic_edges(flash(10)).t10_ms, logistic_edges(flash(1)).t10_ms, atol=0.5)


def test_crossings_of_a_capacitor():
    t = centres(0.1)
    charge = (1 - np.exp(-(t - 20).clip(min=0) / 8)) * np.exp(-(t - 120).clip(min=0) / 30)
    expected = 20 - np.outer(np.log([0.9, 0.5]), [8, 30])
    assert_allclose(edge_crossings(charge, 100).to_array(), expected, atol=0.01)


def test_edges_that_cannot_be_timed_are_flagged_and_spare_the_rest():
    good = flash(10)
    never_falls = expit(0.1 * (centres(10) - 73))
    traces = xr.concat([good, 0 * good, -good, good.where(good.time != 50), never_falls], "unit")
    timed = [[True, False, False, False, True], [True, False, False, True, False]]
    assert logistic_edges(traces).converged.values.tolist() == timed
    assert edge_crossings(traces).t50_ms.notnull().values.tolist() == timed


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: logistic_edges(flash(10).sel(time=slice(0, 220))), "falling edge needs 4"),
        (lambda: edge_crossings(flash(100)), "rising edge needs 4"),
        (lambda: logistic_edges(flash(10), smooth_ms=-1), "smooth_ms"),
        (lambda: logistic_edges(flash(10), 0), "duration_ms"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
