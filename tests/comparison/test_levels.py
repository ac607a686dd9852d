"""The levels of a comparison against closed forms."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import popsim
from popsim.comparison import pooling
from popsim.comparison.intervals import limits, resampled_means

CONTRASTS = np.array([0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0])
ONLY_MONOCULAR = ["adaptation", "normalization", "feedforward"]
STEADY = {"window_ms": (300, 400), "progress": False}


def cells(n_units=600, **parameters):
    """With one eye shown, these respond with 30 ((1 + s) d c / (s + d c))^exponent."""
    alike = {"preferred_orientation_deg": 90, "ocular_dominance": 0, "tau_monocular_ms": 1}
    table = {"preset": "uniform", "n_units": n_units, "size_mm": 2, "disable": ONLY_MONOCULAR}
    return table | {"parameters": alike | parameters}


def left_eye(**settings):
    return {"kind": "grating", "contrast_left": CONTRASTS, "duration_ms": 400} | settings


def hyperbola(semisaturation):
    return (1 + semisaturation) * CONTRASTS / (semisaturation + CONTRASTS)


def of_level(comparison, level):
    return comparison.isel(member=(comparison.member_level == level).values)


def test_the_spiking_levels_of_a_homogeneous_population_agree():
    parameters = {"preferred_orientation_deg": 80, "ocular_dominance": 0.3, "baseline_hz": 4}
    parameters |= {"preferred_phase_deg": 25, "complexity": 0, "semisaturation": 0.5}
    contrasts = [0, 0.1, 0.3, 0.9]
    shown = {"kind": "grating", "duration_ms": 100}
    spec = {
        "population": {"preset": "uniform", "n_units": 600, "size_mm": 2, "parameters": parameters},
        "stimulus": [
            shown | {"contrast_left": contrasts, "contrast_right": contrasts},
            shown | {"contrast": 0.9, "orientation_deg": [0, 30, 60, 120, 150]},
        ],
    }
    found = popsim.compare(spec)
    assert {"c50", "dominance", "summation", "rule_sum", "bandwidth_deg", "offset_ms"} < set(
        found.measure.values
    )
    spiking = found.sel(level=["typical", "mua"])
    np.testing.assert_allclose(spiking.estimate, found.estimate.sel(level=["unit"] * 2), rtol=1e-3, atol=1e-5)
    assert not spiking.differs.any()
    np.testing.assert_allclose(found.pooled - found.pooled.sel(radius_mm=0), 0, atol=2e-3)
    assert np.isinf(found.cell_like_radius_mm).all()

    # Only the spike nonlinearity parts imaging from the cells, so removing it removes every difference.
    assert list(found.source.values) == ["spike_nonlinearity", "all_sources"]
    shares = found.share_removed.sel(level="imaging", layer="all", source="spike_nonlinearity").dropna(
        "measure"
    )
    assert shares.size >= 5
    np.testing.assert_allclose(shares, 1, atol=0.01)


@pytest.fixture(scope="module")
def mixture():
    """Each place holds four cells, one sensitive and three not, so every pool has exactly that mixture."""
    table = cells(2400, exponent=2, baseline_hz=5)
    population = popsim.make_population(**table)
    population = population.isel(unit=np.repeat(np.arange(0, 2400, 4), 4)).assign_coords(unit=np.arange(2400))
    population["monocular_semisaturation"] = ("unit", np.tile([0.05, 0.4, 0.4, 0.4], 600))
    spec = {"stimulus": left_eye(), "record": {"max_units": 2400}}
    return popsim.compare(spec, population=population, **STEADY)


def test_pooled_curves_equal_the_analytic_mixture(mixture):
    expected = {
        "mua": 30 * (hyperbola(0.05) ** 2 + 3 * hyperbola(0.4) ** 2) / 4,
        "imaging": (hyperbola(0.05) + 3 * hyperbola(0.4)) / 4,
        "typical": 30 * hyperbola((0.05 + 3 * 0.4) / 4) ** 2,
    }
    for level, curve in expected.items():
        found = of_level(mixture, level).contrast_response
        np.testing.assert_allclose(found, np.broadcast_to(curve, found.shape), rtol=2e-4, atol=1e-5)
    assert mixture.spec_is_complete == 0 and "edited" in mixture.notes


def test_the_measures_of_the_mixture_are_those_that_scipy_fits(mixture):
    def naka_rushton(contrast, r_max, c50, n):
        return r_max * contrast**n / (contrast**n + c50**n)

    def fitted(curve):
        return curve_fit(naka_rushton, CONTRASTS, curve, [1, 0.2, 1.5], bounds=(0.01, [9, 1, 7]))[0]

    sensitive, other = hyperbola(0.05) ** 2, hyperbola(0.4) ** 2
    pooled = fitted((sensitive + 3 * other) / 4)
    found = mixture.estimate.sel(measure=["c50", "exponent"], layer="all")
    np.testing.assert_allclose(
        found.sel(level="unit"), (fitted(sensitive) + 3 * fitted(other))[1:] / 4, rtol=2e-3
    )
    for level in ("mua", "model_mua"):
        np.testing.assert_allclose(found.sel(level=level), pooled[1:], rtol=2e-3)
    np.testing.assert_allclose(mixture.pooled.sel(measure="exponent")[1:], pooled[2], rtol=2e-3)
    modelled = of_level(mixture, "model_mua").contrast_response[0]
    np.testing.assert_allclose(modelled, 30 * naka_rushton(CONTRASTS, *pooled), atol=0.01)


def test_the_ablation_finds_the_planted_source(mixture):
    exponent = mixture.sel(measure="exponent", level="mua", layer="all")
    assert exponent.differs and exponent.difference_low < exponent.difference < exponent.difference_high < 0
    assert exponent.share_removed.sel(source="spread_monocular_semisaturation") == pytest.approx(1, abs=0.01)
    assert exponent.share_removed.sel(source="phase_mixing") == pytest.approx(0, abs=0.01)


def test_the_typical_cell_has_the_typical_dominance_and_averages_angles_on_the_circle():
    table = cells(
        ocular_dominance=popsim.Choice(values=[-0.6, -0.2, 0.2, 0.6]),
        preferred_orientation_deg=popsim.Choice(values=[10, 170]),
        exponent=1,
    )
    table["disable"] = [*ONLY_MONOCULAR, "monocular"]
    stimulus = left_eye(contrast_left=[0, 0.5], contrast_right=[0, 0.5], orientation_deg=0)
    spec = {"population": table, "stimulus": stimulus, "record": {"max_units": 600, "blur_mm": 1}}
    found = popsim.compare(spec, ablations=["eye_mixing", "rf_scatter"], pooling=False, **STEADY)
    population = popsim.make_population(**table)
    # In a linear cell, the index is the parameter.
    expected = abs(population.ocular_dominance).groupby("layer").mean()
    dominance = found.sel(measure="dominance")
    for level in ("unit", "typical"):
        xr.testing.assert_allclose(
            dominance.estimate.sel(level=level, layer=expected.layer).variable, expected.variable, atol=1e-4
        )
    np.testing.assert_allclose(
        of_level(found, "typical").binocular_response.max("member")[1, 0], 15, rtol=0.01
    )
    imaging = dominance.sel(level="imaging", layer="all")
    assert imaging.estimate < 0.1
    # Weights d average to 11/24 when all prefer one eye, which gives the index (1 - d) / (1 + d) = 13/35.
    assert imaging.ablated_difference.sel(source="eye_mixing") == pytest.approx(13 / 35 - 0.4, abs=0.02)
    assert "no rf_scatter to remove" in found.notes


def test_latency_and_bandwidth_are_the_cells_own():
    table = cells(latency_ms=30, tau_monocular_ms=12, tau_potential_ms=0.25, exponent=1, bandwidth_deg=20)
    table["disable"] = [*ONLY_MONOCULAR, "monocular"]
    orientations = [90, *range(0, 90, 10), *range(100, 180, 10)]
    stimulus = left_eye(contrast_left=0.5, duration_ms=120, onset_ms=-50, orientation_deg=orientations)
    spec = {"population": table, "stimulus": stimulus, "record": {"step_ms": 1}}
    found = popsim.compare(spec, ablations=False, pooling=False).estimate.sel(layer="all")
    np.testing.assert_allclose(found.sel(measure=["onset_ms", "offset_ms"]), 30.25 + 12 * np.log(2), atol=0.1)
    np.testing.assert_allclose(found.sel(measure="bandwidth_deg"), 20, atol=0.01)


def test_thinning_far_units_leaves_the_pools_as_they_were(monkeypatch):
    table = cells(6000, monocular_semisaturation=popsim.LogNormal(median=0.1, sigma=0.5)) | {"size_mm": 6}
    spec = {"population": table, "stimulus": left_eye(diameter_deg=0.5, duration_ms=100)}
    whole = popsim.compare(spec, ablations=False).pooled.sel(measure="c50")
    monkeypatch.setattr(pooling, "_MOST_SAMPLES", 1)
    thinned = popsim.compare(spec, ablations=False).pooled.sel(measure="c50")
    assert (whole != thinned).any()
    np.testing.assert_allclose(thinned, whole, rtol=0.02)


def test_intervals_from_eight_probes_cover_the_truth():
    rng, probe = np.random.default_rng(0), np.repeat(np.arange(8), 6)
    values = rng.normal(size=(1500, 8))[:, probe] + rng.normal(size=(1500, 48))
    low, high = limits(resampled_means(values, probe, rng))
    assert ((low < 0) & (high > 0)).mean() == pytest.approx(0.95, abs=0.02)  # 3.5 standard errors


def test_a_cell_that_answers_the_end_of_a_stimulus_has_no_onset_latency():
    stimulus = {"kind": "grating", "diameter_deg": 1, "duration_ms": 200, "contrast": [0.1, 0.3, 0.9]}
    spec = {"population": {"preset": "macaque", "n_units": 3000}, "stimulus": stimulus}
    found = popsim.compare(spec, ablations=False, pooling=False)
    units = found.isel(member=found.member_level.values == "unit")
    during, after = (units.time_course.sel(time=span).max("time") for span in (slice(200), slice(200, None)))
    late, onset_ms = (during < after / 2).values, units.value.sel(measure="onset_ms").values
    assert late.any()
    assert np.isnan(onset_ms[late]).all()
    assert np.nanmax(onset_ms) < 200
