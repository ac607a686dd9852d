"""However a spec, a table or an option is broken, the answer is one line and exit status 1."""

import json
import os
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import popsim
from popsim.cli import main
from popsim.population import PopulationSpec
from popsim.simulation.spec_files import with_changes
from tests.reliability.commands import ROWS, SPEC, complaint, write_rows
from tests.reliability.strategies import ODD_NUMBERS, ODD_WORDS, junk, seeded

SIMULATE = ("simulate", "spec.json", "--no-figure")
FIT = ("fit", "table.csv", "--model", "naka-rushton")
TABLES = {
    "population": PopulationSpec,
    "stimulus": popsim.Grating,
    "record": popsim.Record,
    "noise": popsim.Noise,
    "engine": popsim.Engine,
}
keys = st.sampled_from(
    [
        *(
            "seed",
            "run",
            "sweep",
            "population.parameters.exponent",
            "population.granular.latency_ms",
            *TABLES,
        ),
        *(f"{name}.{key}" for name, table in TABLES.items() for key in table.model_fields),
    ]
)
odd_texts = st.sampled_from([*map(str, ODD_NUMBERS), *ODD_WORDS, "1e400", "1979-05-27", "0,5", '"', "{a=1}"])


@seeded(60)
@given(keys, junk)
@example("population.parameters.exponent", 10**400)
@example("population.parameters.exponent", {"distribution": "lognormal", "median": 2, "sigma": 5e-324})
@example("population.preset", "a\0.toml")
@example("stimulus.time_course", {"time_ms": [0, 1e-320], "level": [0, 1]})
def test_junk_under_any_key_is_refused_by_name_or_harmless(key, value):
    Path("junk.json").write_text(json.dumps(with_changes(SPEC, {key: value})))
    line = complaint("simulate", "junk.json", "--no-figure")
    assert not line or key.partition(".")[0] in line or "engine.dt_ms" in line


@seeded(25)
@given(keys | st.text(".a=", max_size=4), st.lists(odd_texts | st.sampled_from("[],"), max_size=3))
@example("seed", ["9" * 5000])
@example("seed", ["[" * 600, "]" * 600])
@example("a." * 2000 + "a", ["1"])
def test_odd_changes_never_give_a_traceback(key, parts):
    complaint(*SIMULATE, "--set", f"{key}={''.join(parts)}")


@seeded(30)
@given(st.sampled_from([SIMULATE, FIT]), st.integers(0, 200), st.integers(0, 30), st.binary(max_size=4))
def test_damaged_files_never_give_a_traceback(command, start, n_lost, added):
    path = Path(command[1])
    whole = path.read_bytes()
    path.write_bytes(whole[:start] + added + whole[start + n_lost :])
    try:
        complaint(*command)
    finally:
        path.write_bytes(whole)


@seeded(25)
@given(st.dictionaries(st.tuples(st.integers(0, len(ROWS) - 1), st.integers(0, 2)), odd_texts, max_size=3))
@example({(2, 1): "0", (1, 2): "1e308", (2, 2): "-1e308"})
def test_odd_cells_never_give_a_traceback(cells):
    write_rows(
        FIT[1], [[cells.get((i, j), cell) for j, cell in enumerate(row)] for i, row in enumerate(ROWS)]
    )
    complaint(*FIT, "--out", "fits.nc", "--bootstrap", "20")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("simulate", "."), "cannot be read"),
        (("simulate", "folder.nc"), "is a folder"),
        (("simulate", "table.csv"), "not valid TOML or JSON"),
        (("simulate", "cut.nc"), "not a whole NetCDF file"),
        (("simulate", "bare.nc"), "holds no spec"),
        (("simulate", "misdated.nc"), "format_version must be a whole number"),
        (("export", "timeless.nc", "--out", "out.csv"), "time: must hold one or more numbers"),
        (("fit", "timeless.nc", *FIT[2:]), "time: must hold one or more numbers"),
        (("fit", "folder.nc", *FIT[2:]), "holds no runs"),
        (("fit", "x" * 300, *FIT[2:]), "too long"),
        ((*FIT, "--encoding", "undefined"), "encoding: 'undefined' is unknown"),
        ((*FIT, "--compare", "supersaturating", "--folds", "9" * 30), "folds: must be at most"),
        ((*SIMULATE, "--out", "folder.nc"), "is a folder"),
        ((*SIMULATE, "--out", "table.csv/out.nc"), "is not a folder"),
        ((*SIMULATE, "--out", "x" * 300 + ".nc"), "cannot be written"),
        (("generate", "spec.json", "--out", "table.csv"), "is not a folder"),
    ],
)
def test_a_wrong_file_or_option_is_named(arguments, message):
    Path("folder.nc").mkdir()
    kept = Path(__file__).with_name("format-1") / "result.nc"
    result = (
        popsim.load(kept)[["rate"]].drop_vars(["layer"]).drop_encoding() if ".nc" in arguments[1] else None
    )
    if result is not None:
        Path("cut.nc").write_bytes(kept.read_bytes()[:5000])
        changed = {
            "bare.nc": result.drop_attrs().assign_attrs(content="result"),
            "misdated.nc": result.assign_attrs(format_version="one"),
            "timeless.nc": result.isel(time=[]),
        }
        if arguments[1] in changed:
            changed[arguments[1]].to_netcdf(arguments[1])
    assert message in complaint(*arguments)


@pytest.mark.parametrize(
    ("values", "damage"),
    [
        (np.ones((2, 2), complex), bytes),
        (np.array([[None]]), bytes),
        (np.ones((2, 2)), lambda data: data[:-1]),
        (np.ones((2, 2)), lambda data: data.replace(b"}", b"(")),
        (np.ones((2, 2)), lambda data: b"PK\x03\x04" + data),
    ],
)
def test_a_broken_envelope_is_named(values, damage):
    np.save("movie.npy", values)
    Path("movie.npy").write_bytes(damage(Path("movie.npy").read_bytes()))
    stimulus = 'stimulus={kind="envelope", pixel_deg=1, values="movie.npy"}'
    assert complaint(*SIMULATE, "--set", stimulus).startswith("error: stimulus.values: ")


def test_a_label_may_have_the_name_of_a_result():
    write_rows(FIT[1], [[*ROWS[0], "flags"], *([*row, label] for row in ROWS[1:] for label in "xy")])
    assert not complaint(*FIT, "--by", "flags", "--compare", "supersaturating", "--out", "fits.nc")
    assert popsim.load("fits.nc").best_model.dims == ("unit", "input_flags")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_ends_the_command_quietly(capsys):
    reader, writer = os.pipe()
    os.close(reader)
    # Closing the pipe flushes it again, as Python does when it exits.
    with os.fdopen(writer, "w") as pipe, redirect_stdout(pipe):
        assert main(SIMULATE) == 141
    assert capsys.readouterr().err == "" and "rate" in popsim.load("outputs/spec.nc")
