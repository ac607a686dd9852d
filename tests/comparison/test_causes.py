"""A cause is named only when the ablations single it out."""

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import curve_fit

import popsim
from popsim.comparison.causes import share_left

pytestmark = pytest.mark.usefixtures("without_layout")

CONTRASTS = np.array([0, 0.05, 0.15, 0.4, 0.9])
EACH_EYE = [{"kind": "grating", f"contrast_{eye}": 0.5, "duration_ms": 60} for eye in ("left", "right")]
LINEAR = ["monocular", "adaptation", "normalization", "feedforward"]


def compare_pairs(first, second, **options):
    """Linear cells on a sheet without eye columns. Every place holds one cell of each of two kinds."""
    alike = {"preferred_orientation_deg": 90, "preferred_phase_deg": 0, "ocular_dominance": 0, "exponent": 1}
    cells = popsim.make_population("uniform", n_units=150, size_mm=2, disable=LINEAR, parameters=alike)
    cells = cells.isel(unit=np.repeat(np.arange(150), 2)).assign_coords(unit=np.arange(300))
    cells = cells.assign({name: ("unit", np.tile([first[name], second[name]], 150)) for name in first})
    return popsim.compare({"stimulus": EACH_EYE}, population=cells, pooling=False, **options)


def report_of(comparison, folder):
    return popsim.plots.save_report(comparison, folder / "report.html").read_text(encoding="utf-8")


def test_the_potential_has_imagings_c50_so_pooling_gets_no_blame(tmp_path):
    alike = {"preferred_orientation_deg": 90, "ocular_dominance": 0, "monocular_semisaturation": 0.1}
    population = {"preset": "uniform", "n_units": 300, "size_mm": 2, "disable": LINEAR[1:]}
    spec = {
        "population": population | {"parameters": alike},
        "stimulus": {"kind": "grating", "contrast_left": CONTRASTS, "duration_ms": 300},
    }
    found = popsim.compare(spec, pooling=False, window_ms=(200, 300))
    c50 = found.sel(measure="c50", layer="all")
    # The potential is a hyperbola with this semi-saturation, and the rate is its square.
    np.testing.assert_allclose(c50.estimate.sel(level=["potential", "imaging"]), 0.1, rtol=1e-3)
    pixels = c50.sel(level="imaging")
    assert pixels.differs and not pixels.pooling_differs and pixels.cause == ""
    assert "already shows most of the pixels&#x27; difference in semi-saturation" in report_of(
        found, tmp_path
    )


def test_a_planted_cause_is_named_for_what_it_is(tmp_path):
    kinds = {"ocular_dominance": 0.5}, {"ocular_dominance": -0.5}
    found = compare_pairs(*kinds)
    dominance = found.sel(measure="dominance", layer="all", level=["mua", "imaging"])
    np.testing.assert_allclose(dominance.pooling_difference, -0.5, atol=1e-4)
    assert list(dominance.cause.values) == ["eye_mixing"] * 2
    page = report_of(found, tmp_path)
    assert "single out mixed eye preferences" in page and "column" not in page.split("<img")[0]
    assert "mixing of eye columns" not in found.source_long_name.values

    # A source that had no rivals has not been singled out.
    alone = compare_pairs(*kinds, ablations=["eye_mixing"])
    assert (alone.cause == "").all() and "No cause is named" in report_of(alone, tmp_path)


def test_a_source_that_the_population_lacks_is_not_named():
    found = compare_pairs({"eye_gain_left": 1.5}, {"eye_gain_left": 0.5})
    assert "eye_mixing" not in found.source
    # Here the edit takes the dominance out of the units, which does not show what pooling did to it.
    dominance = found.sel(measure="dominance", layer="all", level="mua")
    assert dominance.share_removed.sel(source="spread_eye_gain_left") == pytest.approx(1, abs=0.01)
    assert dominance.cause == "none"


def test_neither_of_two_confounded_causes_is_named(tmp_path):
    """Sites favour the left eye because the cells that do are the louder ones. Either edit ends that."""
    found = compare_pairs({"eye_gain_left": 1.2, "gain_hz": 90}, {"eye_gain_left": 0.8, "gain_hz": 10})
    sites = found.sel(measure="eye_balance", layer="all", level="mua")
    units = (0.2 / 2.2 - 0.2 / 1.8) / 2
    gap = 0.16 / 2.16 - units
    assert sites.pooling_difference == pytest.approx(gap, abs=1e-4)
    shares = sites.share_removed.sel(source=["spread_eye_gain_left", "spread_gain_hz"])
    np.testing.assert_allclose(shares, [1, 1 + units / gap], atol=0.01)
    assert sites.cause == "none"
    page = report_of(found.sel(measure=["eye_balance"]), tmp_path)
    assert "No single source explains what pooling does to left-eye bias" in page and "single out" not in page


@pytest.mark.parametrize(
    ("first", "second", "everything", "cause"),
    [
        ((0, 0.1), (0, 0.9), (0, 0), "first"),
        ((0, 0.9), (0, -0.2), (0, 0), "second"),
        ((0, 0.5), (0, 0.5), (0, 0), "none"),  # each removes half
        ((0, -0.44), (0, 1), (0, 0), "none"),  # overshoots
        ((0, 0), (0, 0.2), (0, 0), "none"),  # a close second
        ((0.9, 1), (0, 1), (0, 0), "none"),  # the units moved, and the pool did not
        ((0, 0), (0, 1), (0, 1), "none"),  # the difference outlasts every source
        ((0, 0), (np.nan, np.nan), (0, 0), ""),  # the rival ran away
    ],
)
def test_the_rule_on_the_means_of_units_and_pools_that_were_0_and_1(first, second, everything, cause):
    from popsim.comparison.causes import name_causes

    coords = {"source": ["first", "second", "all_sources"], "level": ["unit", "mua", "potential", "imaging"]}
    variables = {
        "estimate": ("level", [0.0, 1, 0, 1]),
        "pooling_difference": ("level", [np.nan, 1, np.nan, 1]),
        "pooling_differs": ("level", [False, True, False, True]),
        "ablated_estimate": (("source", "level"), np.tile([first, second, everything], 2)),
    }
    found = xr.Dataset(variables, coords).expand_dims(measure=["c50"], layer=["all"])
    assert list(name_causes(found, tried_all=True).squeeze().values) == ["", cause, "", cause]


def test_a_population_with_no_source_that_can_act_has_no_cause():
    found = compare_pairs({"gain_hz": 30}, {"gain_hz": 30})
    assert list(found.source.values) == ["all_sources"] and (found.cause == "").all()


@pytest.mark.parametrize("preset", ["macaque", "macaque-1"])
@pytest.mark.slow
def test_the_whole_macaque_circuit_without_eye_columns(preset):
    unstriped = {layer: {"dominance_strength": 0} for layer in ("granular", "supragranular", "infragranular")}
    shown = {"kind": "grating", "duration_ms": 150}
    spec = {
        "population": {"preset": preset, "n_units": 2000, "size_mm": 3} | unstriped,
        "stimulus": [
            shown | {"contrast": CONTRASTS},
            *(shown | {key: 0.4} for key in ("contrast_left", "contrast_right")),
        ],
        "engine": {"dt_ms": 1},
    }
    found = popsim.compare(spec, pooling=False, window_ms=(30, 190)).sel(layer="all")
    c50 = found.sel(measure="c50")

    # The potential is that of the very units whose spikes were measured.
    spikes, potentials = (c50.value[c50.member_level == level] for level in ("unit", "potential"))
    np.testing.assert_array_equal(spikes.member_number, potentials.member_number)
    np.testing.assert_array_equal(spikes.isnull(), potentials.isnull())
    potentials = potentials.dropna("member")[::20]
    record = {"signals": ["potential"], "units": potentials.member_number.values, "step_ms": 5}
    traces = popsim.simulate_spec(spec | {"stimulus": spec["stimulus"][0], "record": record}).potential
    curves = traces.sel(time=slice(30, 185)).mean("time").transpose("unit", ...).values

    def naka_rushton(contrast, r_max, c50, n):
        return r_max * contrast**n / (contrast**n + c50**n)

    fits = [
        curve_fit(naka_rushton, CONTRASTS, each / each.max(), [1, 0.2, 1], bounds=([0, 0.01, 0.5], [9, 1, 7]))
        for each in curves
    ]
    np.testing.assert_allclose(potentials, [fit[0][1] for fit in fits], rtol=0.01)

    pixels = found.sel(level="imaging")
    np.testing.assert_allclose(
        pixels.difference, found.difference.sel(level="potential") + pixels.pooling_difference
    )
    assert pixels.cause.sel(measure="c50") in ("", "none")
    left = abs(share_left(found, "imaging").sel(measure="dominance"))
    # In today's macaque, a simple cell's dominance under a static grating owes much to its eyes' phases too.
    closing = ["eye_mixing", "all_sources"] if preset == "macaque-1" else ["all_sources"]
    assert list(left.source.values[left <= 1 / 3]) == closing
    # Input from a layer that prefers one eye throughout raises the units' own dominance. Whether by enough
    # to bar the verdict depends on the preset's numbers.
    named = ["eye_mixing"] if preset == "macaque-1" else ["eye_mixing", "none"]
    assert pixels.cause.sel(measure="dominance").item() in named
    # Spikes do not act back on the circuit, so they cannot cause anything in the pooled potential.
    linear = found.sel(level=["potential", "imaging"], source="spike_nonlinearity")
    np.testing.assert_allclose(linear.ablated_estimate, linear.estimate, atol=1e-6)
