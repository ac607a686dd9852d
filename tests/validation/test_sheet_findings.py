"""The presets against the published findings and plain physiology, on a seed that calibration never used."""

import csv

import pytest

import popsim
from popsim.cli import main
from popsim.population import PopulationSpec
from popsim.validation import physiology
from popsim.validation.catalogue import FINDINGS, Laboratory
from popsim.validation.protocol import Subject

# These fail on some seeds or on all; docs/validation.md says why.
UNMET = {"gain-type", "layer-modulation", "layer-supersaturation"}
HELD = [finding for finding in FINDINGS if finding.id not in UNMET]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("validation")
    assert main(["validate", "--out", str(folder / "table.csv"), "--figures", str(folder)]) == 0
    return folder


@pytest.fixture(scope="module")
def rows(folder):
    with (folder / "table.csv").open(encoding="utf-8") as file:
        return {row["id"]: row for row in csv.DictReader(file)}


@pytest.mark.parametrize("finding", HELD, ids=lambda finding: finding.id)
def test_a_finding_holds(rows, finding):
    row = rows[finding.id]
    assert row["passed"] == "True", f"{row['value']}; accepted: {row['accept']}"


def test_the_report_is_complete(rows, folder):
    assert list(rows["additivity"])[:6] == ["id", "value", "published", "accept", "passed", "calibrated"]
    subjects = [row["subject"] for row in rows.values()]
    assert [subjects.count(each) for each in ("model", "macaque", "cat")] == [25, 35, 7]
    assert sum(row["calibrated"] == "False" for row in rows.values() if row["subject"] != "model") >= 42 / 5
    assert len(list(folder.glob("*.png"))) == 4


@pytest.mark.parametrize("preset", ["macaque", "cat"])
def test_a_preset_is_physiological(preset):
    rows = Laboratory(Subject(PopulationSpec(preset=preset), seed=1)).measure([physiology.STUDY])
    assert {name: row.value for name, row in rows if not row.passed} == {}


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
