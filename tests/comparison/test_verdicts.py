"""What is called cell-like, and what the report says of it."""

import html
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import popsim
from popsim.cli import main
from popsim.comparison import measures
from popsim.plots import plot_comparison, save_report

pytestmark = pytest.mark.usefixtures("without_layout")

# Linear cells with a left-eye bias of 0.4 or -0.4, at random: a pool keeps the mean and loses the spread.
SPEC = """
[population]
preset = "uniform"
n_units = 3000
size_mm = 1.5
disable = ["monocular", "adaptation", "normalization", "feedforward"]

[population.parameters]
preferred_orientation_deg = 90
exponent = 1
ocular_dominance = { distribution = "choice", values = [-0.4, 0.4] }

[record]
pickup_mm = 0.2

[stimulus]
kind = "grating"
duration_ms = 40
contrast_left = [0, 0.5]
contrast_right = [0, 0.5]
"""


def text_of(path):
    return html.unescape(re.sub(r"<[^>]+>", " ", path.read_text(encoding="utf-8")))


@pytest.fixture(scope="module")
def spec(tmp_path_factory):
    path = tmp_path_factory.mktemp("spec") / "two-eyes.toml"
    path.write_text(SPEC)
    return path


@pytest.fixture(scope="module")
def found(spec):
    return popsim.compare(spec, ablations=False)


def test_a_pool_whose_spread_collapses_is_not_cell_like(found):
    balance = found.sel(measure="eye_balance", layer="all")
    # A Gaussian pool averages 8 pi^1.5 sigma^3 * density units: over 30 at 0.1 mm, where four halve the SD.
    assert balance.cell_like_radius_mm < 0.1
    units = balance.sel(level="unit")
    assert np.hypot(units.sd, units.estimate) == pytest.approx(0.4, abs=1e-4)
    pooled = balance.sel(level=["mua", "imaging"])
    assert pooled.spread_differs.all() and not pooled.cell_like.any()
    assert balance.cell_like.sel(level="potential")
    # Every cell and every pool of these has the same latency.
    onset = found.sel(measure="onset_ms", layer="all")
    assert onset.cell_like.sel(level=["mua", "imaging"]).all() and np.isinf(onset.cell_like_radius_mm)


def test_the_terminal_and_the_report_open_with_the_findings(spec, tmp_path, capsys):
    assert main(["compare", str(spec), "--out", str(tmp_path), "--no-pooling", "--no-power"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    # Summation and the two latencies are the same in all cells; dominance and the bias's spread pool away.
    opening = (
        "Multi-unit sites are like single units, in both mean and spread, on 3 of the 5 measures. "
        "On 1, namely strength of ocular dominance, their mean differs ("
    )
    assert printed.startswith(opening) and "against the units' 0.40). On 1, namely left-eye bias" in printed
    assert re.search(r"left-eye bias \S+ \S+ -?0\.\d\d~", printed)
    page = text_of(tmp_path / "report.html")
    assert page.index(opening) < page.index("The levels side by side")


def test_members_without_a_value_are_counted_and_give_no_verdict(spec, tmp_path, monkeypatch):
    def only_for_the_first_probe(course, duration_ms, **options):
        silent = (course.member_level == "mua") & (course.member_group != 0)
        return latencies(course, duration_ms, **options).where(~silent)

    latencies = measures.half_height_latencies
    monkeypatch.setattr(measures, "half_height_latencies", only_for_the_first_probe)
    found = popsim.compare(spec, ablations=False, pooling=False).sel(measure=["onset_ms"])
    sites = found.sel(level="mua", layer="all")
    assert sites.n_members == 18 and not sites.differs and not sites.cell_like
    page = text_of(save_report(found, tmp_path / "report.html"))
    assert "n 18" in page and "On 1, too few independent members have a value to tell." in page


@pytest.mark.parametrize("function", [popsim.compare, popsim.estimate_power])
def test_an_experiment_in_which_nothing_has_a_value_is_refused(function, monkeypatch):
    latencies = measures.half_height_latencies
    monkeypatch.setattr(
        measures, "half_height_latencies", lambda *arguments, **_: latencies(*arguments) * np.nan
    )
    spec = {"population": {"preset": "uniform", "n_units": 90}, "stimulus": {"kind": "grating"}}
    with pytest.raises(popsim.InputError, match="no measure has a value"):
        function(spec)


def test_pools_without_a_value_are_not_cell_like():
    from popsim.comparison.likeness import cell_like_radius

    flat = (("measure", "radius_mm"), [[30, 30, np.nan], [np.nan] * 3])
    coords = {"measure": ["bandwidth_deg", "c50"], "radius_mm": [0, 0.1, 0.2]}
    pools = xr.Dataset({"pooled": flat, "pooled_sd": flat}, coords)
    np.testing.assert_array_equal(cell_like_radius(pools), [0.1, np.nan])


def test_a_selection_of_the_released_levels_still_has_a_report(spec, tmp_path):
    found = popsim.compare(spec, ablations=["eye_mixing"], pooling=False)
    released = found.sel(level=["unit", "typical", "mua", "imaging"], measure=["dominance"])
    assert "lack the units' own potential" in text_of(save_report(released, tmp_path / "report.html"))


def test_a_released_file_is_reported_without_its_false_claims(tmp_path):
    """Written by popsim 0.1.0's `compare` command, from the spec that it holds."""
    stored = popsim.load(Path(__file__).with_name("released-comparison.nc"))
    balance = stored.sel(measure="eye_balance")
    assert np.isinf(balance.cell_like_radius_mm) and balance.pooled_sd[-1] < balance.pooled_sd[0] / 10
    path = save_report(stored, tmp_path / "report.html")
    page = text_of(path)
    assert path.read_text(encoding="utf-8").count("<img") == 5
    assert "no cause is named" in page and "mixing of" not in page
    assert re.search(r"left-eye bias +0\.\d+ mm\s", page)
    labels = [label.get_text() for label in plot_comparison(stored, "ablations").axes[0].get_yticklabels()]
    assert "mixed eye preferences" in labels and "mixing of eye columns" not in labels

    # Its power analysis drew from other units, so both means are shown.
    granular = stored.sel(measure="dominance", layer="granular")
    means = [f"{each:.2f}" for each in (granular.estimate.sel(level="unit"), granular.truth)]
    assert means[0] != means[1] and "It is not the mean in the figures above" in page
    row = page[page.rindex("strength of ocular dominance") :].split()[4:10]
    assert row[1::3] == means
