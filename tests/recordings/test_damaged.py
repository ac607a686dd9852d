"""A file that is damaged, cut short or of the wrong kind gets one clear line."""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popsim import InputError, read_recording
from popsim.cli import main
from tests.recordings.files import new_nwb, save_matlab, save_nwb

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame({"contrast": np.tile([0, 0.1, 0.3, 1], 500), "response": RNG.random(2000)})
COLUMNS = {name: column.to_numpy() for name, column in TABLE.items()}
TRIALS = pd.DataFrame(
    {"start_time": np.arange(4.0), "stop_time": np.arange(4) + 0.5, "contrast": TABLE.contrast[:4]}
)
WRITERS = {
    "a.nwb": lambda path: save_nwb(new_nwb(TRIALS, [np.sort(RNG.uniform(0, 4, 9000))]), path),
    "old.mat": lambda path: save_matlab(path, COLUMNS, "5"),
    "new.mat": lambda path: save_matlab(path, COLUMNS, "7.3"),
    "a.npy": lambda path: np.save(path, TABLE.to_records(index=False)),
    "a.npz": lambda path: np.savez_compressed(path, **COLUMNS),
    "a.csv.gz": lambda path: Path(path).write_bytes(gzip.compress(TABLE.to_csv(index=False).encode())),
    "a.xlsx": lambda path: TABLE.to_excel(path, index=False),
    "a.nc": lambda path: TABLE.assign(unit=1).to_xarray().to_netcdf(path),
}
DAMAGE = {
    "empty": lambda data: b"",
    "only a header": lambda data: data[:20],
    "half": lambda data: data[: len(data) // 2],
    "lacks its end": lambda data: data[:-200],
    "garbled": lambda data: data[:8] + RNG.bytes(len(data) - 8),
}


@pytest.mark.parametrize("name", WRITERS)
def test_damage_gets_one_line(name, capsys):
    WRITERS[name](name)
    command, whole = ["fit", name, "--model", "naka-rushton"], Path(name).read_bytes()
    assert main(command) == 0
    for damage, damaged in DAMAGE.items():
        Path(name).write_bytes(damaged(whole))
        capsys.readouterr()
        assert main(command) == 1, damage
        (line,) = capsys.readouterr().err.splitlines()
        assert line.startswith(f"error: {name}: ") and line.isprintable(), damage
        assert any(words in line for words in ("is empty", "not a whole", "not a readable")), line


class Alarm:
    def __reduce__(self):
        return Path.touch, (Path("alarm"),)


def test_pickles_are_never_loaded():
    np.save("objects.npy", np.array([Alarm()]))
    np.savez("objects.npz", response=np.array([Alarm()]))
    Path("objects.pkl").write_bytes(pickle.dumps(Alarm()))
    for name in "objects.npy", "objects.npz", "objects.pkl":
        with pytest.raises(InputError, match="could run code"):
            read_recording(name)
    assert not Path("alarm").exists()


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.ns6", "convert it to NWB"), ("a.tif", "tifffile"), ("a.toml", "popsim simulate")],
)
def test_a_known_but_wrong_file_gets_a_pointer(name, message):
    Path(name).write_bytes(b"something")
    with pytest.raises(InputError, match=message):
        read_recording(name)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit a.npy --model naka-rushton", "name the 2 axes of a with --dims"),
        ("analyze a.npy --dims unit,contrast", "--coords: give the 4 values of contrast"),
        ("export a.npy --out a.csv --dims unit,condition --window-ms 0 9", "--window-ms: the data have no"),
        (
            "fit a.npy --model naka-rushton --dims unit,contrast --coords contrast=0:1:3 --fix m=1",
            "--fix: naka",
        ),
    ],
)
def test_the_command_line_names_its_flags(line, message, capsys):
    np.save("a.npy", RNG.random((3, 4)))
    assert main(line.split()) == 1
    assert message in capsys.readouterr().err
