"""`popsim init` writes specs that run as their comments say."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

from popsim.cli import main
from popsim.fitting import MODEL_NAMES
from popsim.population.spec import PRESETS
from popsim.simulation.spec_files import built_in, built_in_texts

SMALL = ["--set", "population.n_units=900"]
QUICKER = {
    "simulate": [*SMALL, "--no-figure"],
    "generate": SMALL,
    "compare": [*SMALL, "--no-power", "--no-pooling"],
}
SLOW = ("adaptation", "comparison", "demo")
TEMPLATES = [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in built_in_texts()]


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_without_a_template_it_lists_every_choice_with_a_meaning(capsys):
    assert main(["init"]) == 0
    listed = re.findall(r"^  (\S+) +\w.{20,}$", capsys.readouterr().out, re.MULTILINE)
    assert sorted(listed) == sorted([*built_in_texts(), *PRESETS, *MODEL_NAMES])
    assert not list(Path().iterdir())


@pytest.mark.parametrize("template", TEMPLATES)
def test_a_template_runs_with_the_commands_that_it_names(template):
    assert main(["init", template, "--out", "my spec.toml"]) == 0
    commands = re.findall(r"^#   popsim (.*)", Path("my spec.toml").read_text(), re.MULTILINE)
    for command in map(shlex.split, commands):
        assert main([*command, *QUICKER.get(command[0], [])]) == 0
    assert list(Path("outputs").rglob("*.nc"))


def test_a_spec_points_to_a_schema_beside_it(capsys):
    assert main(["init", "Random_Dots", "--out", "new/dots.toml"]) == 0
    assert capsys.readouterr().out.endswith("then run: popsim simulate new/dots.toml\n")
    text = Path("new/dots.toml").read_text()
    schema = json.loads(Path("new", text.splitlines()[0].removeprefix("#:schema ")).read_text())
    assert tomllib.loads(text) == built_in("random-dots")
    assert Draft7Validator(schema).is_valid(tomllib.loads(text))


def test_specs_share_a_schema_and_an_old_one_is_updated_aloud(capsys):
    assert main(["init", "imaging"]) == main(["init", "gratings"]) == 0
    assert capsys.readouterr().out.count("popsim.schema.json") == 1
    Path("popsim.schema.json").write_text('{"title": "popsim spec"}')
    assert main(["init", "dataset"]) == 0
    assert "Updated popsim.schema.json" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "message"),
    [("imaging.toml", "exists already"), ("popsim.schema.json", "is not popsim's schema")],
)
def test_a_users_file_is_never_replaced(name, message, capsys):
    Path(name).write_text("mine")
    assert main(["init", "imaging"]) == 1
    assert f"{name}: {message}" in capsys.readouterr().err
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["imagin"], "did you mean 'imaging'?"),
        (["zebra"], "choose from adaptation, comparison"),
        (["imaging", "--out", "spec.json"], "--out: must end in .toml"),
        (["--out", "spec.toml"], "--out: needs a template"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(arguments, message, capsys):
    assert main(["init", *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not list(Path().iterdir())
