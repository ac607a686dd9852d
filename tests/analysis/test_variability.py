import numpy as np
import pandas as pd
import pytest
import xarray as xr

from popsim.analysis.variability import correlation_by_distance, fano_factor, noise_correlation
from popsim.errors import InputError


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    values = rng.poisson(5 * rng.gamma(4, 0.25, (30, 1, 2)), (30, 4, 2)).astype(float)
    values[rng.random(values.shape) < 0.1] = np.nan
    values[:, 3] = 0
    labels = {"unit": list("abcd"), "x_mm": ("unit", [0, 0.3, 2, 0]), "y_mm": ("unit", [0, 0.4, 0, 0])}
    return xr.DataArray(values, labels, ("trial", "unit", "condition"))


def test_missing_trials_and_silent_units_are_treated_as_pandas_does(counts):
    for condition in range(2):
        table = pd.DataFrame(counts.values[..., condition])
        np.testing.assert_allclose(fano_factor(counts).isel(condition=condition), table.var() / table.mean())
        np.testing.assert_allclose(noise_correlation(counts).isel(condition=condition), table.corr())


def test_distance_bins_average_each_pair_of_different_units(counts):
    pairs = noise_correlation(counts)
    binned = correlation_by_distance(pairs, [0, 1, 3, 4])
    far = pairs.sel(unit="c", other_unit=["a", "b"]).mean("other_unit")
    np.testing.assert_allclose(binned.T, [pairs.sel(unit="a", other_unit="b"), far, [np.nan] * 2])
    assert binned.distance_mm.values.tolist() == [0.5, 2, 3.5]


def test_bad_input_is_named(counts):
    with pytest.raises(InputError, match="two trials"):
        fano_factor(counts[:1])
    with pytest.raises(InputError, match="'site' dimension"):
        noise_correlation(counts, "site")
    with pytest.raises(InputError, match="edges_mm"):
        correlation_by_distance(noise_correlation(counts), [1, 0])
    with pytest.raises(InputError, match="same units"):
        correlation_by_distance(noise_correlation(counts).isel(unit=[1, 0, 2, 3]), [0, 1])
