import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import popsim
from popsim.cli import main
from popsim.fitting import fit, preset_from_fits

CONTRASTS = [0, 0.05, 0.12, 0.3, 0.6, 1]
LAYERS = ["granular", "supragranular", "infragranular"]


def cells(*values):
    return xr.DataArray(list(values), {"layer": ("unit", LAYERS)}, "unit")


def responses(left, right):
    """Binocular normalization, with the right eye dominant in the last unit."""
    n, c50, weights = cells(1.2, 2, 3.5), cells(0.3, 0.1, 0.2), (cells(1, 1, 0.3), cells(0.5, 0.9, 1))
    drive = weights[0] * left**n + weights[1] * right**n
    return cells(2, 0, 5) + cells(20, 45, 70) * drive / (left**n + right**n + c50**n)


@pytest.fixture(scope="module")
def fits():
    left, right = (xr.DataArray(grid.ravel(), dims="condition") for grid in np.meshgrid(CONTRASTS, CONTRASTS))
    return fit(
        responses(left, right).assign_coords(contrast_left=left, contrast_right=right),
        "binocular-normalization",
    )


def test_simulated_units_repeat_the_curves_of_their_layer(fits):
    population = popsim.make_population(
        preset_from_fits(fits), n_units=30, parameters={"preferred_orientation_deg": 90}
    )
    stimuli = [popsim.Grating(contrast_left=CONTRASTS), popsim.Grating(contrast_right=CONTRASTS)]
    rate = popsim.simulate(population, stimuli).rate.sel(time=200).groupby("layer").mean().sel(layer=LAYERS)
    expected = responses(rate.contrast_left, rate.contrast_right).transpose("condition", "unit").values
    for layer, dominant in enumerate([slice(0, 6), slice(0, 6), slice(6, 12)]):
        assert_allclose(rate[dominant, layer], expected[dominant, layer], rtol=1e-3, atol=1e-4)
    assert_allclose(rate[[5, 11]], expected[[5, 11]], rtol=1e-3)


def test_fits_that_cannot_become_units_are_refused(fits):
    with pytest.raises(popsim.InputError, match="not supersaturating"):
        preset_from_fits(fits.assign_attrs(model="supersaturating"))
    with pytest.raises(popsim.InputError, match="none has converged"):
        preset_from_fits(fits.assign(converged=fits.converged & False))


def test_a_spec_simulates_the_preset_that_the_command_wrote(tmp_path):
    rows = "".join(f"a,{c},{3 + 40 * c**2 / (c**2 + 0.2**2)}\n" for c in CONTRASTS)
    (tmp_path / "cells.csv").write_text("unit,contrast,response\n" + rows)
    assert (
        main(
            [
                "fit",
                str(tmp_path / "cells.csv"),
                "--model",
                "naka-rushton",
                "--preset",
                str(tmp_path / "cells.json"),
            ]
        )
        == 0
    )
    (tmp_path / "spec.toml").write_text(
        '[population]\npreset = "cells.json"\nn_units = 9\nparameters.preferred_orientation_deg = 90\n'
        '[stimulus]\nkind = "grating"\ncontrast_left = 0.2\n'
    )
    result = popsim.simulate_spec(tmp_path / "spec.toml")
    assert_allclose(result.rate.sel(time=200), 23, rtol=1e-3)
    (tmp_path / "cells.json").unlink()
    xr.testing.assert_identical(popsim.simulate_spec(result), result)
    with pytest.raises(popsim.InputError, match=r"population.preset: .*cells.json: cannot be read"):
        popsim.simulate_spec(tmp_path / "spec.toml")


def test_a_label_called_w_is_not_the_weight_of_an_eye():
    contrast = np.array(CONTRASTS)
    labels = {"contrast": contrast, "w": ("unit", [0.3])}
    rate = xr.DataArray([30 * contrast**2 / (contrast**2 + 0.04)], labels, ("unit", "contrast"))
    preset = preset_from_fits(fit(rate, "naka-rushton"))
    assert_allclose(preset.granular["ocular_dominance"].values, 0, atol=1e-9)
