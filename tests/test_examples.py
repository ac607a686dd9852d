"""Every scenario runs at a small size, and every Python example in the manual runs as written."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

import popsim

pytestmark = pytest.mark.usefixtures("without_layout")

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
LONG = ("weak_eye_or_suppression", "calibration", "analyze")


def cases(paths):
    return [pytest.param(path, marks=[pytest.mark.slow] * (path.stem in LONG)) for path in paths]


@pytest.mark.parametrize("script", cases(sorted(ROOT.glob("scenarios/*.py"))), ids=lambda path: path.stem)
def test_a_copied_scenario_draws_its_figure_and_prints_its_numbers(script, tmp_path, monkeypatch, capsys):
    shutil.copytree(script.parent / "specs", tmp_path / "specs")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(shutil.copy(script, tmp_path)))["main"](quick=True)
    assert Path("outputs", f"{script.stem}.png").stat().st_size > 10_000
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed) and not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", cases(PAGES), ids=lambda path: str(path.relative_to(ROOT)))
def test_a_page_has_working_links_and_examples(page, tmp_path, monkeypatch):
    text = page.read_text(encoding="utf-8")
    links = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(EXAMPLE.findall(text)), str(page), "exec"), {"__name__": "example"})


@pytest.mark.slow
def test_the_motorcycles_depth_is_read_with_the_whole_circuit_on():
    scenario = runpy.run_path(str(ROOT / "scenarios" / "stereo_motorcycle.py"))
    left, right, truth = map(scenario["shrunk"], scenario["stereo_motorcycle"]())
    pair = popsim.Movie(left=left, right=right, pixel_deg=scenario["PIXEL_DEG"])
    population = scenario["disparity_detectors"](truth.shape, scenario["N_CELLS"])
    found = scenario["read_disparity"](population, pair, truth.shape)
    assert (abs(found - truth / 4) <= 1).mean() >= 0.6
