"""The presets against the published findings and plain physiology, on a seed that calibration never used."""

import csv
import io
import re
from contextlib import redirect_stdout
from pathlib import Path

import pytest

import popsim
from popsim.cli import main
from popsim.population import PopulationSpec
from popsim.validation import physiology, report
from popsim.validation.catalogue import FINDINGS, Laboratory
from popsim.validation.protocol import Subject

# These fail on the default seed; docs/validation.md says why.
UNMET = {
    "facilitation-duration",
    "layer-exponent",
    "summation-code",
    "vsdi-invariance",
    "vsdi-offset",
    "dye-onset",
    "eye-map",
    "additivity-depth",
    "sink-onset",
    "contrast-macaque",
    "anticorrelation",
}
DISPUTED = {
    "facilitation-transient",
    "layer-c50",
    "layer-supersaturation",
    "layer-summation",
    "layer-normalization",
}
HELD = [finding for finding in FINDINGS if finding.id not in UNMET | DISPUTED]
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("validation")


@pytest.fixture(scope="module")
def printed(folder):
    with redirect_stdout(io.StringIO()) as terminal:
        assert main(["validate", "--out", str(folder / "table.csv"), "--figures", str(folder)]) == 0
    return terminal.getvalue()


@pytest.fixture(scope="module")
def rows(folder, printed):
    with (folder / "table.csv").open(encoding="utf-8") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


@pytest.mark.slow
@pytest.mark.parametrize("finding", HELD, ids=lambda finding: finding.id)
def test_a_finding_holds(rows, finding):
    row = rows[finding.id]
    assert row["passed"] == "True", f"{row['value']}; accepted: {row['accept']}"


@pytest.mark.slow
def test_the_report_is_complete(rows, folder):
    assert list(rows["additivity"])[:6] == ["id", "value", "published", "accept", "passed", "calibrated"]
    subjects = [row["subject"] for row in rows.values()]
    assert [subjects.count(each) for each in ("model", "macaque", "cat")] == [25, 68, 16]
    assert len(list(folder.glob("*.png"))) == 4


def score(rows, *subjects):
    counted = [row for name, row in rows.items() if row["subject"] in subjects and name not in DISPUTED]
    return f"{sum(row['passed'] == 'True' for row in counted)} of {len(counted)}"


@pytest.mark.slow
def test_a_disputed_finding_is_shown_with_both_sources_but_not_counted(rows, printed):
    assert {name for name, row in rows.items() if row["counted"] == "False"} == DISPUTED
    assert {name for name, row in rows.items() if row["disputed"]} == DISPUTED
    for name in DISPUTED:
        row = rows[name]
        assert "not peer reviewed" in row["disputed"]
        assert f"{name} ({row['source']}): {row['disputed']}" in " ".join(printed.split())
    parts = ", ".join(f"{subject} {score(rows, subject)}" for subject in ("model", "macaque", "cat"))
    assert f"{score(rows, 'model', 'macaque', 'cat')} findings pass: {parts}" in printed


@pytest.mark.slow
def test_the_readme_gives_the_score_that_is_measured(rows):
    readme = " ".join((ROOT / "README.md").read_text(encoding="utf-8").split())
    assert f"**{score(rows, 'model', 'macaque', 'cat')} findings pass**" in readme
    for subject in ("model", "macaque", "cat"):
        assert re.search(rf"{score(rows, subject)} on the (published )?{subject}", readme)
    papers = {name: row for name, row in rows.items() if row["origin"] == "the four papers"}
    others = {name: row for name, row in rows.items() if name not in papers}
    assert f"built on, {score(papers, 'model', 'macaque', 'cat')} pass" in readme
    assert f"other sources, {score(others, 'macaque', 'cat')}." in readme


@pytest.mark.slow
def test_the_manual_gives_the_scores_and_verdicts_that_are_measured(rows):
    page = (ROOT / "docs" / "validation.md").read_text(encoding="utf-8")
    scores = {subject: score(rows, subject) for subject in ("model", "macaque", "cat")}
    failing = [name for name, row in rows.items() if row["passed"] == "False" and name not in DISPUTED]
    assert f"| 1 (the default) | {' | '.join(scores.values())} | `{'`, `'.join(failing)}` |" in page
    assert re.findall(r"### (\w+): (.*)", page) == [(name.title(), each) for name, each in scores.items()]

    verdicts = dict(re.findall(r"(?m)^\| `(.+?)` \(.*\| (.+) \|$", page.partition("## Every finding")[2]))
    assert list(verdicts) == list(rows)
    for name, row in rows.items():
        met, unmet = ("disputed, met", "disputed, unmet") if name in DISPUTED else ("pass", "**FAIL**")
        assert verdicts[name] == (met if row["passed"] == "True" else unmet), name


@pytest.mark.slow
def test_no_finding_is_called_a_prediction(printed):
    pages = [(ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/validation.md")]
    for text in (printed, popsim.validate.__doc__, *pages):
        assert "predict" not in text


@pytest.mark.parametrize("from_home", [False, True])
def test_a_figure_that_cannot_be_written_is_refused_before_any_work(tmp_path, monkeypatch, capsys, from_home):
    monkeypatch.setenv("HOME", str(tmp_path))
    figures = "~" if from_home else str(tmp_path)
    monkeypatch.setattr(report, "laboratories", lambda seed: pytest.fail("the work began"))
    (tmp_path / "validation-truchard.png").mkdir()
    assert main(["validate", "--out", str(tmp_path / "table.csv"), "--figures", figures]) != 0
    assert "validation-truchard.png: is a folder" in capsys.readouterr().err


@pytest.mark.parametrize(("preset", "unmet"), [("macaque", set()), ("cat", {"dots-rate"})])
def test_a_preset_is_physiological_but_for_what_the_manual_lists(preset, unmet):
    rows = Laboratory(Subject(PopulationSpec(preset=preset), seed=1)).measure([physiology.STUDY])
    rows = dict(rows)
    assert {name for name, row in rows.items() if not row.passed} == unmet
    assert min(check.value for check in rows["transient"].checks) > 1.3


@pytest.mark.parametrize("preset", ["macaque", "cat"])
def test_no_contrast_size_or_plaid_runs_away(preset):
    population = popsim.make_population(preset, n_units=3000, size_mm=4)
    plaids = popsim.Plaid(
        contrast=[0.05, 0.3, 1],
        mask_contrast=[0, 1],
        mask_angle_deg=[0, 90],
        diameter_deg=[0.5, 2, 50],
        drift_hz=[0, 4],
    )
    assert popsim.simulate(population, plaids, "mua").mua.max() < 500
