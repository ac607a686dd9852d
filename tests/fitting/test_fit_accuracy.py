"""The fitter's optimum against SciPy's best of 20 starts. benchmarks/fitting.py does so on more units."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.scipy_reference import LEFT, LEVELS, RIGHT, best_sse, noisy_units
from popsim.fitting import fit

pytestmark = pytest.mark.slow

DATA = Path(os.environ.get("POPSIM_TEST_DATA", Path(__file__).parents[3] / "shared" / "data"))
SYNTHETIC = {
    "naka-rushton": 40,
    "supersaturating": 20,
    "binocular-average": 10,
    "binocular-sum": 10,
    "binocular-quadratic": 10,
    "binocular-normalization": 10,
}


def test_noisy_synthetic_units_match_scipy():
    rng, agrees = np.random.default_rng(0), []
    for model, count in SYNTHETIC.items():
        data, _ = noisy_units(model, count, seed=0)
        eyes = (LEFT, RIGHT) if model.startswith("binocular") else (LEVELS, 0 * LEVELS)
        for half, free in ((data[::2], []), (data[1::2], ["baseline"])):
            theirs = np.array([best_sse(model, *eyes, y, 20, rng, bool(free)) for y in half.values])
            ours = fit(half, model, free=free).sse.values
            agrees += list(ours <= theirs * 1.001)
            assert np.median(ours / theirs) == pytest.approx(1, abs=1e-4)
    assert np.mean(agrees) >= 0.99


@pytest.mark.skipif(not (DATA / "ssvep-contrast.csv").exists(), reason="POPSIM_TEST_DATA has no recordings")
def test_real_recordings_match_scipy():
    fits = fit(DATA / "ssvep-contrast.csv", "naka-rushton")
    people = pd.read_csv(DATA / "ssvep-contrast.csv").pivot(
        index="unit", columns="contrast", values="response"
    )
    contrast, rng = people.columns.to_numpy() / 100, np.random.default_rng(0)
    theirs = np.array(
        [best_sse("naka-rushton", contrast, 0 * contrast, y, 20, rng) for y in people.to_numpy()]
    )
    ours = fits.sse.sel(unit=list(people.index)).values
    assert np.mean(ours <= theirs * 1.001) >= 0.99
    assert np.median(ours / theirs) == pytest.approx(1, abs=1e-4)
