import json
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import xarray as xr

import popsim
from popsim.datasets import job

resource = pytest.importorskip("resource", reason="needs POSIX signals and limits")


def listing(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.mark.slow
def test_after_kill_9_at_any_moment_a_rerun_gives_the_unbroken_dataset(spec):
    spec["sweep"] = {"seed": [1, 2]}
    Path("spec.json").write_text(json.dumps(spec))
    subprocess.run(
        [sys.executable, Path(__file__).with_name("killer.py"), "spec.json"], check=True, timeout=200
    )
    unbroken, folders = popsim.open_runs("unbroken").load(), list(Path().glob("killed-*"))
    assert len(folders) > 2 and any(Path().glob("killed-*/.run-*.partial"))
    for folder in folders:
        whole = [path.name for path in sorted(folder.glob("*.nc"))]
        table = popsim.generate(spec, folder)
        assert list(table.file[table.status == "kept"].values) == whole
        assert listing(folder) == listing("unbroken")
        xr.testing.assert_identical(popsim.open_runs(folder).load(), unbroken)


def test_a_full_disk_gets_a_clear_error_and_leaves_finished_runs_whole(spec):
    spec["sweep"] = {"record.n_trials": [2, 3000, 3]}
    Path("spec.json").write_text(json.dumps(spec))
    popsim.generate(spec, "unbroken")
    process = subprocess.run(
        [sys.executable, "-m", "popsim", "generate", "spec.json", "--out", "runs"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20)),
        capture_output=True,
        text=True,
    )
    (message,) = process.stderr.splitlines()
    assert process.returncode == 1
    assert "run-0001.nc: could not be written: File too large" in message and "resume" in message
    assert [name for name in listing("runs") if "run-" in name] == ["run-0000.nc"]
    assert list(popsim.generate(spec, "runs").status) == ["kept", "written", "written"]
    xr.testing.assert_identical(popsim.open_runs("runs").load(), popsim.open_runs("unbroken").load())


def test_a_second_generate_is_turned_away_while_the_first_is_writing(spec, monkeypatch):
    writing, go_on, save = threading.Event(), threading.Event(), job.save

    def held_save(*arguments):
        writing.set()
        go_on.wait(60)
        return save(*arguments)

    monkeypatch.setattr(job, "save", held_save)
    first = threading.Thread(target=popsim.generate, args=(spec, "runs"))
    first.start()
    try:
        assert writing.wait(120)
        with pytest.raises(popsim.PopsimError, match="another popsim generate is writing here"):
            popsim.generate(spec, "runs", changes={"seed": 5})
    finally:
        go_on.set()
        first.join()
    assert list(popsim.open_runs("runs").seed) == [1, 1, 2, 2]
