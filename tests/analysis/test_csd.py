import numpy as np
import pytest
import xarray as xr

from popsim.analysis.csd import current_source_density, first_sink
from popsim.errors import InputError


@pytest.fixture
def parabolas():
    """Two probes with shuffled, uneven contacts, whose potentials curve by 2 and -6 mV/mm^2."""
    depth, probe = np.array([0.4, 0.1, 0.2, 0.1, 0.5, 0.3, 0.2]), np.array(list("aaababb"))
    labels = {"site_depth_mm": ("site", depth), "site_probe": ("site", probe)}
    return xr.DataArray(
        np.where(probe == "a", 1, -3) * depth**2 + depth, labels, "site", attrs={"units": "mV"}
    )


def test_a_parabola_has_a_constant_density(parabolas):
    csd = current_source_density(parabolas.expand_dims(time=2, axis=1), conductivity_s_per_m=0.3)
    assert csd.dims == ("site", "time")
    np.testing.assert_allclose(csd[:, 0], [-0.6, np.nan, -0.6, np.nan, np.nan, np.nan, 1.8])


def test_the_first_sink_ignores_the_time_before_onset_and_needs_a_sink():
    labels = {"site_depth_mm": ("site", [0.1, 0.2, 0.3]), "time": [-10, 0, 10, 20]}
    csd = xr.DataArray([[-9, -0.1, 0, -5], [0, 0, -2, -2], [np.nan] * 4], labels, ("site", "time"))
    sink = first_sink(xr.concat([csd, abs(csd)], "condition")).squeeze("probe")
    np.testing.assert_array_equal([sink.onset_ms, sink.depth_mm], [[10, np.nan], [0.2, np.nan]])
    assert first_sink(csd, threshold=0.5).depth_mm.item() == 0.1


def test_bad_input_is_named(parabolas):
    with pytest.raises(InputError, match="three or more depths"):
        current_source_density(parabolas.isel(site=[0, 1, 1]))
    with pytest.raises(InputError, match="spikes/s"):
        current_source_density(parabolas.assign_attrs(units="spikes/s"))
    with pytest.raises(InputError, match="threshold"):
        first_sink(parabolas, threshold=30)
