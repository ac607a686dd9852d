"""What is over a limit is refused before any work, and what is documented is what is enforced."""

import json
import os
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import popsim
from popsim import simulation
from popsim._core import limits
from popsim.io import table_files
from popsim.io.tables import read_table
from popsim.population.dataset import read_units
from popsim.simulation.plan import make_plan
from tests.reliability.commands import ROWS, complaint, write_rows

FIT = ("fit", "table.csv", "--model", "naka-rushton")
MOVIE = {"kind": "envelope", "pixel_deg": 1, "frame_ms": 10}
HUNDRED = list(range(100))


@pytest.fixture
def nothing_runs(monkeypatch):
    monkeypatch.setattr(simulation.run, "_record", lambda *_: pytest.fail("the simulation began"))


def test_the_spec_reference_gives_every_limit():
    page = (Path(__file__).parents[2] / "docs" / "spec.md").read_text(encoding="utf-8")
    table = page.partition("## Errors and limits")[2]
    for name, value in vars(limits).items():
        if name.startswith("MAX_"):
            text = f"{value // 2**20:,} MB" if name.endswith("BYTES") else f"{value:,.0f}"
            assert f" {text} " in table.replace(";", " "), name


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"population.n_units": 20_000_001}, "population.n_units: must be less than or equal to 20000000"),
        ({"stimulus.duration_ms": 3_600_001}, "stimulus.duration_ms: must be less than"),
        ({f"stimulus.{key}_deg": HUNDRED for key in ("x", "y", "phase")}, "makes 2,000,000 conditions"),
        ({"stimulus": MOVIE | {"values": np.ones((6000, 1, 1)), "phase_deg": HUNDRED}}, "1,200,000 gratings"),
        (
            {"stimulus": MOVIE | {"values": np.broadcast_to(1, (10**4,) * 3)}},
            "stimulus.values: has the shape",
        ),
        ({"record.end_ms": 2e4, "record.step_ms": 100, "engine.dt_ms": 1e-4}, "200,000,000 steps"),
        ({"population.size_mm": 6, "engine.grid_mm": 0.001}, "engine.grid_mm: makes a pool grid of 6000"),
        ({"population.size_mm": 6, "engine.grid_mm": 0.006}, "the widest pool reaches"),
        ({"population.size_mm": 6, "record.pixel_mm": 0.001}, "record.pixel_mm: makes frames of 6,001"),
        (
            {"record.pixel_mm": 0.001, "population.size_mm": 2, "record.blur_mm": 100},
            "record.blur_mm: reaches",
        ),
        (
            {"population.n_units": 20_000, "record.n_probes": 1000, "record.pickup_mm": 100},
            "pickup_mm: makes",
        ),
        (
            {"record.signals": "vsdi_trials", "record.n_trials": 10**7, "record.end_ms": 1e5},
            "trials would need",
        ),
    ],
)
def test_a_spec_over_a_limit_is_refused_before_it_runs(changes, message, nothing_runs):
    with pytest.raises(popsim.InputError, match=message):
        popsim.simulate_spec(popsim.load_spec("spec.json", changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"population.size_mm": 100},
        {"population.size_mm": 20, "engine.grid_mm": 0.05},
        {"population.size_mm": 10, "record.pixel_mm": 0.02},
        {"stimulus.duration_ms": 3_600_000, "record.end_ms": 3_600_000, "record.step_ms": 1000},
        {"stimulus": MOVIE | {"values": np.ones((1000, 8, 8)), "contrast": [0.1, 0.2, 0.4, 0.8]}},
        {"population.n_units": 20_000, "population.size_mm": 6, "record.n_probes": 1000},
    ],
)
def test_ambitious_experiments_are_within_the_limits(changes):
    spec = popsim.load_spec("spec.json", changes)
    plan = make_plan(spec, read_units(simulation.population_of(spec)))
    assert [instrument.name for instrument in plan.place_instruments()] == ["rate", "mua", "vsdi"]


def test_the_conditions_of_a_movie_share_its_frames():
    first, second = popsim.ContrastEnvelope(values=np.eye(3), pixel_deg=1, contrast=[0.1, 0.2]).conditions()
    assert first.components[0].pattern.envelope.pixels is second.components[1].pattern.envelope.pixels


def test_files_over_their_limits_are_refused(monkeypatch):
    os.truncate("spec.json", limits.MAX_SPEC_BYTES + 1)
    assert "larger than 64 MB" in complaint("simulate", "spec.json")
    Path("spec.json").write_text('{"seed": ' + "[" * 700 + "]" * 700 + "}")
    assert "more than 32 levels" in complaint("simulate", "spec.json")

    np.lib.format.open_memmap("movie.npy", "w+", np.uint8, (11, 1000, 1000))
    Path("spec.json").write_text(json.dumps({"stimulus": MOVIE | {"values": "movie.npy"}}))
    assert "the limits are 10,000,000 values" in complaint("simulate", "spec.json")

    write_rows("table.csv", [*ROWS, [""] * 50_000])
    assert "50,000 columns" in complaint(*FIT)
    monkeypatch.setattr(table_files, "MAX_TABLE_BYTES", 2**20)
    os.truncate("table.csv", 2**20 + 1)
    assert "larger than 1 MB, the limit for a table" in complaint(*FIT)
    with zipfile.ZipFile("table.csv", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet1.xml", bytes(2**20 + 1))
    assert "larger than 1 MB unpacked" in complaint(*FIT)


def test_a_stray_cell_in_a_workbook_is_refused_and_a_formatted_one_is_not():
    workbook = openpyxl.Workbook()
    for row in ROWS:
        workbook.active.append(row)
    workbook.active["XFD20000"].number_format = "0.0"
    workbook.save("table.xlsx")
    assert len(read_table("table.xlsx")) == len(ROWS) - 1
    workbook.active["XFD20000"] = "oops"
    workbook.save("table.xlsx")
    with pytest.raises(popsim.InputError, match="20,000 rows and 16,384 columns"):
        read_table("table.xlsx")


@pytest.mark.parametrize("option", ["starts", "bootstrap", "threads"])
def test_a_fit_over_a_limit_is_refused(option):
    assert complaint(*FIT, f"--{option}", "1000000").startswith(f"error: --{option}: must be")


def test_a_table_that_would_be_padded_past_memory_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**8)
    ragged = [row for i in range(1000) for row in (["many", str(i / 1000), "1"], [str(i), "0", "1"])]
    write_rows("table.csv", [ROWS[0], *ragged])
    assert "the responses would need" in complaint(*FIT)


def test_conditions_that_would_not_fit_in_memory_are_refused_before_they_are_made(monkeypatch):
    """These take nearly 1 GB, however few units there are."""
    monkeypatch.setattr(limits, "available_bytes", lambda: 6 * 10**8)
    monkeypatch.setattr(popsim.Superposition, "conditions", lambda _: pytest.fail("they were made"))
    first = popsim.Grating(orientation_deg=HUNDRED, phase_deg=range(1000))
    stimulus = popsim.Superposition(parts=[first, *[popsim.Grating()] * 4])
    with pytest.raises(popsim.InputError, match="stimulus: describing its conditions would need"):
        popsim.simulate_spec(popsim.load_spec("spec.json", {"stimulus": stimulus}))
