"""Every path expands `~`, and an output that cannot be written is refused before the work starts."""

import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import popsim
from popsim.io.tables import read_table, write_table
from popsim.population import PopulationSpec
from tests.reliability.commands import ROWS, SPEC, complaint

FIT = ("fit", "table.csv", "--model", "naka-rushton")


@pytest.fixture
def home(tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    for name in ("spec.json", "table.csv"):
        shutil.copy(name, home)
    yield home
    assert not list(tmp_path.rglob("~"))


def test_python_reads_and_writes_at_home(home, without_layout):
    result = popsim.simulate_spec("~/spec.json")
    written = [
        popsim.save(result, "~/new/result.nc"),
        *popsim.export("~/new/result.nc", Path("~/table.tsv")),
        write_table(popsim.fitting.fit("~/table.csv", "naka-rushton"), "~/fits.csv"),
        popsim.plots.save_figure(popsim.plots.plot_summary(result), "~/figure.png"),
        PopulationSpec(preset="uniform", n_units=12).save("~/preset.json"),
    ]
    popsim.plots.plot_summary(result).savefig("~/own.png", dpi=20)
    written.append(home / "own.png")
    assert all(path.is_file() and path.is_relative_to(home) for path in written)
    assert popsim.load("~/new/result.nc").identical(popsim.simulate_spec("~/new/result.nc"))
    assert popsim.make_population("~/preset.json").sizes["unit"] == 12
    assert len(read_table("~/table.csv")) == len(ROWS) - 1
    popsim.generate("~/spec.json", "~/runs")
    assert popsim.open_runs("~/runs").sizes["run"] == 1
    assert popsim.export("~/runs", "~/runs.csv") == [home / "runs.csv"]


def test_files_that_a_spec_names_may_be_at_home(home):
    np.save(home / "envelope.npy", np.ones((2, 2)))
    PopulationSpec(**SPEC["population"]).save(home / "preset.json")
    stimulus = {"kind": "envelope", "values": "~/envelope.npy", "pixel_deg": 1}
    tables = SPEC | {"stimulus": stimulus, "population": {"preset": "~/preset.json"}}
    Path("specs").mkdir()
    Path("specs/spec.json").write_text(json.dumps(tables))
    assert popsim.simulate_spec("specs/spec.json").equals(popsim.simulate_spec(tables))
    assert complaint("generate", "specs/spec.json", "--out=~/runs") == ""


def test_the_command_line_reads_and_writes_at_home(home):
    assert complaint("simulate", "~/spec.json", "--out=~/result.nc") == ""
    assert complaint("export", "~/result.nc", "--out=~/trials.csv") == ""
    outputs = "--out=~/fits.csv", "--plot=~/fits.png", "--preset=~/fits.json"
    assert complaint("fit", "~/table.csv", *FIT[2:], *outputs) == ""
    names = {"result.nc", "result.png", "trials.csv", "fits.csv", "fits.png", "fits.json"}
    assert names <= {path.name for path in home.iterdir()}
    assert "is the table being fitted" in complaint("fit", "home/table.csv", *FIT[2:], "--out=~/table.csv")


@pytest.mark.skipif(os.name != "posix", reason="Windows guesses at other users' homes")
def test_a_tilde_that_names_no_home():
    result = popsim.simulate_spec(SPEC)
    with pytest.raises(popsim.InputError, match="home folder ~no-such-user is not known"):
        popsim.save(result, "~no-such-user/result.nc")
    for name in "~draft.nc", "./~/result.nc":
        assert popsim.save(result, name) == Path.cwd() / name and popsim.load(name).identical(result)


@pytest.fixture
def no_work(monkeypatch):
    for name in ("simulation.run.Run", "fitting.read_responses", "validation.catalogue.Laboratory.measure"):
        monkeypatch.setattr(f"popsim.{name}", None)


COMMANDS = [
    ("simulate", "spec.json", "--out", "{}/out.nc"),
    ("generate", "spec.json", "--out", "{}/runs"),
    ("compare", "spec.json", "--out", "{}/report"),
    ("export", "spec.json", "--out", "{}/out.csv"),
    ("validate", "--out", "{}/out.csv"),
    ("validate", "--figures", "{}"),
    (*FIT, "--out", "{}/out.csv"),
    (*FIT, "--plot", "{}/out.png"),
    (*FIT, "--preset", "{}/out.json"),
]


@pytest.mark.skipif(os.name != "posix", reason="needs links")
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: f"{command[0]}{command[-2]}")
def test_an_output_that_cannot_be_written_is_refused_first(command, no_work, monkeypatch):
    Path("unmounted").symlink_to("nowhere")
    for folder in "table.csv", "unmounted", "new/" + "x" * 300:
        assert "cannot be written" in complaint(*(word.format(folder) for word in command))

    def over_quota(*_):
        raise OSError(errno.EDQUOT, "Disk quota exceeded")

    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert "cannot be written: Disk quota exceeded" in complaint(*(word.format("new") for word in command))


def test_the_figure_beside_a_result_is_checked_first_too(no_work):
    Path("out.png").mkdir()
    assert "out.png: is a folder" in complaint("simulate", "spec.json", "--out", "out.nc")
