import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

from popsim.analysis.imaging import distance_bins, fit_gaussian, fit_profile
from popsim.errors import InputError

X = xr.DataArray(np.arange(-7, 7.1, 0.25), {"x": np.arange(-7, 7.1, 0.25)})
Y = xr.DataArray(np.arange(6, -6.1, -0.25), {"y": np.arange(6, -6.1, -0.25)})
FIELDS = ["amplitude", "centre_x_mm", "centre_y_mm", "sigma_major_mm", "sigma_minor_mm", "angle_deg"]


def gaussian(place, amplitude, x0, y0, major, minor, angle_deg):
    turned = ((place[0] - x0) + 1j * (place[1] - y0)) * np.exp(-1j * np.radians(angle_deg))
    return amplitude * np.exp(-0.5 * (turned.real / major) ** 2 - 0.5 * (turned.imag / minor) ** 2)


@pytest.mark.parametrize(
    "truth", [(1e-4, 0, 0, 2.1, 1.8, 0), (3, 1.2, -0.7, 2.5, 1, 35), (-2, -6, 3, 0.9, 0.4, -80)]
)
def test_a_gaussian_is_recovered_through_a_mask(truth):
    image = gaussian((X, Y), *truth).where(abs(X - Y - 1) > 0.4)
    assert_allclose(fit_gaussian(image)[FIELDS].to_array(), truth, atol=1e-6)
    assert_allclose(fit_gaussian(image, centre_mm=truth[1:3])[FIELDS].to_array(), truth, atol=1e-6)


def test_a_noisy_fit_with_a_hot_pixel_matches_scipy():
    truth = (1, 1, -1, 2.1, 1.4, 20)
    image = gaussian((X, Y), *truth) + np.random.default_rng(0).normal(0, 0.3, (X.size, Y.size))
    image[2, 3] = 8
    place = [axis.values.ravel() for axis in xr.broadcast(X, Y)]
    expected, _ = curve_fit(gaussian, place, image.values.ravel(), truth)
    assert_allclose(fit_gaussian(image)[FIELDS].to_array(), expected, rtol=1e-3)


def test_a_fixed_centre_stays_fixed():
    fit = fit_gaussian(gaussian((X, Y), 1, 1, 0, 2, 1, 0), centre_mm=(0, 0))
    assert fit.centre_x_mm == 0
    assert fit.r2 < 0.9


def test_a_blank_is_flagged_and_spares_the_rest():
    images = xr.DataArray([0, 1, np.nan], dims="condition") * gaussian((X, Y), 1, 0.5, 0, 2.1, 1.8, 0)
    assert fit_gaussian(images).converged.values.tolist() == [False, True, False]
    assert_allclose(fit_profile(images.sel(y=0)).sigma_mm, [np.nan, 2.1, np.nan])
    assert_allclose(fit_profile(images[1].sel(x=0), "y").sigma_mm, 1.8)


def test_distance_bins_match_a_loop_over_pixels():
    values = np.random.default_rng(1).normal(size=(Y.size, 2, X.size))
    values[::3, 1] = np.nan
    image = xr.DataArray(values, {"y": Y.y, "x": X.x}, ("y", "time", "x"))
    rings = [[] for _ in range(6)]
    for row, column in np.ndindex(Y.size, X.size):
        turned = complex(X.values[column] - 0.6, Y.values[row] + 0.3) * np.exp(-1j * np.radians(30))
        if abs(turned.imag) <= 0.5 and abs(turned) < 3:
            rings[int(abs(turned) / 0.5)].append(values[row, :, column])
    bins = distance_bins(image, centre_mm=(0.6, -0.3), angle_deg=30)
    assert_allclose(bins.T, [np.nanmean(ring, axis=0) for ring in rings])
    assert_allclose(bins.n_pixels, [len(ring) for ring in rings])
    assert_allclose(bins.distance_mm, [0.25, 0.75, 1.25, 1.75, 2.25, 2.75])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_gaussian(X), "'y' dimension"),
        (lambda: fit_gaussian((X * Y).drop_vars("y")), "'y' coordinate"),
        (lambda: fit_gaussian(X * Y, centre_mm=1), "two finite numbers"),
        (lambda: fit_profile(X[:3]), "four positions"),
        (lambda: distance_bins(X * Y, bin_mm=0.1), "no pixel lies 0.1 to 0.2"),
        (lambda: distance_bins(X * Y, strip_mm=-1), "strip_mm"),
        (lambda: distance_bins(X * Y, max_distance_mm=0.1), "at least bin_mm"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
