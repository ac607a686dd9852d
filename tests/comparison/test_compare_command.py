"""`popsim compare` and its report."""

import base64
import tomllib
from html.parser import HTMLParser

import pytest
import xarray as xr

import popsim
from popsim.cli import main

MARKUP = "</pre><script>alert(1)</script>"
SPEC = f"""
[population]
preset = "uniform"
n_units = 600
size_mm = 2

[population.parameters]
preferred_phase_deg = 0
semisaturation = {{ distribution = "uniform", low = 0.4, high = 0.6, group = "{MARKUP}" }}

[record]
n_probes = 2
pixel_mm = 0.4

[stimulus]
kind = "grating"
duration_ms = 60
contrast_left = [0, 0.1, 0.3, 0.9]
contrast_right = [0, 0.1, 0.3, 0.9]
"""


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.setdefault(self.tags[-1] if self.tags else "", []).append(data)


def test_the_command_writes_the_data_and_one_offline_page(tmp_path, capsys):
    spec, out = tmp_path / "a&amp;b.toml", tmp_path / "new" / "folder"
    spec.write_text(SPEC)
    options = "--seed 3 --set population.n_units=500 --units 4 --trials 6 --experiments 5"
    assert main(["compare", str(spec), "--out", str(out), *options.split()]) == 0
    assert "semi-saturation contrast" in capsys.readouterr().out
    assert sorted(path.name for path in out.iterdir()) == ["comparison.nc", "report.html"]

    found = xr.load_dataset(out / "comparison.nc")
    assert (found.seed, found.n_units.item(), found.n_trials.item()) == (3, 4, 6)
    assert {"difference_low", "share_removed", "pooled", "best_rule", "power", "confusion"} < set(found)
    assert all("long_name" in variable.attrs for variable in found.data_vars.values())

    page = Page(out / "report.html")
    assert "script" not in page.tags and "a&amp;b.toml" in page.text["h1"][0]
    assert len(page.links) == 5
    for link in page.links:
        assert base64.b64decode(link.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    c50 = found.estimate.sel(measure="c50", level="unit", layer="all").item()
    assert f"{c50:.3f}" in page.text["span"]

    # The spec on the page is one that repeats the comparison.
    shown = tomllib.loads(page.text["pre"][0])
    assert shown["population"]["parameters"]["semisaturation"]["group"] == MARKUP
    again = popsim.compare(shown, ablations=False, pooling=False)
    assert (again.estimate.fillna(0).values == found.estimate.fillna(0).values).all()


def test_the_built_in_comparison_has_every_measure_and_reports_from_its_file(
    tmp_path, monkeypatch, without_layout
):
    monkeypatch.chdir(tmp_path)
    options = "--set population.n_units=800 --set record.n_probes=2 --no-ablations --no-pooling --no-power"
    assert main(["compare", *options.split()]) == 0
    found = popsim.load("outputs/comparison/comparison.nc")
    assert found.sizes["measure"] == 16 and not {"share_removed", "pooled", "power"} & set(found)
    page = Page(popsim.plots.save_report(found.sel(measure=["c50"]), "again.html"))
    assert len(page.links) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--units", "1"], "--units"),
        (["missing.toml"], "cannot be read"),
        (["--out", "taken"], "not a folder"),
        (["--window-ms", "50", "10"], "window_ms"),
    ],
)
def test_bad_input_writes_nothing(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "taken").write_text("mine")
    assert main(["compare", *arguments]) == 1
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1
    assert [path.name for path in tmp_path.iterdir()] == ["taken"]


def test_a_figure_says_what_it_lacks():
    with pytest.raises(popsim.InputError, match="holds no 'pooled'"):
        popsim.plots.plot_comparison(xr.Dataset(), "pooling")
