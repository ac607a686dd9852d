import numpy as np
import pytest
import xarray as xr

from popsim.errors import InputError
from popsim.models.simple_cell import SimpleCell

ANGLE = (np.arange(160_000) + 0.5) * 2 * np.pi / 160_000


@pytest.mark.parametrize("threshold", [0, 1.5, -2, -30, 30])
@pytest.mark.parametrize("exponent", [0.7, 1, 2, 3.4])
def test_harmonics_and_histogram_match_a_finely_sampled_waveform(threshold, exponent):
    cell = SimpleCell(10, 6, 1.2, 20, -70, 15, -0.6, -0.1, 0.2, threshold, exponent)
    level = 0.1 / 0.5
    varied = 10 * level**-0.6 * 0.1 * np.cos(ANGLE - np.radians(45 + 20 + 15))
    fixed = 6 * level**0.2 * 0.4 * np.cos(ANGLE - np.radians(-70 + 15))
    rate = np.maximum(1.2 * level**-0.1 * (varied + fixed) - threshold, 0) ** exponent
    assert cell.f0(0.1, 0.4, 45) == pytest.approx(rate.mean(), rel=1e-6)
    assert cell.f1(0.1, 0.4, 45) == pytest.approx(2 * np.mean(rate * np.exp(1j * ANGLE)), rel=1e-6)
    histogram = cell.cycle_histogram(0.1, 0.4, 45, frequency_hz=4, n_bins=16)
    np.testing.assert_allclose(histogram, rate.reshape(16, -1).mean(axis=1), atol=1e-4 * rate.max())
    np.testing.assert_allclose(histogram.time, np.arange(16) * 250 / 16)


def test_closed_forms():
    unit = {"gain_varied": 3, "reference_contrast": 1}
    assert SimpleCell(**unit).f1(1, 0) == pytest.approx(9 * 4 / (3 * np.pi))
    assert SimpleCell(**unit).f0(1, 0) == pytest.approx(9 / 4)
    assert SimpleCell(**unit, exponent=1).f1(1, 0) == pytest.approx(3 / 2)


def test_blanks_are_finite():
    assert SimpleCell().f1(0, 0) == 0
    assert SimpleCell(threshold=[-2, 0, 2]).f0(0, 0) == pytest.approx([4, 0, 0])
    assert abs(SimpleCell().linear_signal(0, 0.5)) == pytest.approx(8 * 20**0.05)


def test_the_two_readings_are_one_cell():
    standard = SimpleCell(monocular_slope=-0.58, binocular_slope=-0.07)
    suppression = SimpleCell(monocular_slope=-0.65, binocular_slope=0, interocular_slope=-0.07)
    np.testing.assert_allclose(standard.f1([0.05, 0.2], 0.5, 70), suppression.f1([0.05, 0.2], 0.5, 70))


def test_populations_broadcast():
    cells = SimpleCell(exponent=xr.DataArray([1, 2], {"unit": ["a", "b"]}))
    histogram = cells.cycle_histogram(xr.DataArray([0.5, 0], dims="condition"), 0)
    assert histogram.dims == ("condition", "unit", "time")
    np.testing.assert_allclose(histogram.mean("time"), [[8 / np.pi, 16], [0, 0]], atol=1e-6)
    assert SimpleCell().cycle_histogram([0.1, 0.5]).dims == ("condition", "time")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SimpleCell(exponent=0), "exponent"),
        (lambda: SimpleCell(gain_fixed=-1), "gain_fixed"),
        (lambda: SimpleCell().f1(50), "contrast_varied: must be from 0 to 1"),
        (lambda: SimpleCell().cycle_histogram(0.5, n_bins=0), "n_bins"),
        (lambda: SimpleCell().cycle_histogram(0.5, frequency_hz=[1, 2]), "single number"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
