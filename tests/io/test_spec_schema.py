"""The JSON Schema takes the specs that popsim takes, and refuses misspelt ones."""

import json
import re
import textwrap
import tomllib
from pathlib import Path

import pytest
from jsonschema import Draft7Validator

import popsim
from popsim.population import PopulationSpec
from popsim.simulation.spec_schema import spec_schema

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads(json.dumps(spec_schema()))
VALIDATOR = Draft7Validator(SCHEMA)
SPECS = {path.name: path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("*/specs/*.toml"))}
for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]:
    blocks = re.findall(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    SPECS |= {f"{page.name}-{number}": textwrap.dedent(block) for number, block in enumerate(blocks)}


def complaints(tables):
    return [error.message for error in VALIDATOR.iter_errors(tables)]


def test_it_is_a_valid_schema_in_which_every_key_has_a_meaning():
    Draft7Validator.check_schema(SCHEMA)
    tables = [SCHEMA, SCHEMA["properties"]["sweep"], *SCHEMA["definitions"].values()]
    keys = [item for table in tables for item in table.get("properties", {}).items()]
    assert len(keys) > 300 and [key for key, own in keys if not own.get("description")] == []
    assert "default" not in SCHEMA["definitions"]["PopulationSpec"]["properties"]["wiring"]  # the preset's


@pytest.mark.parametrize("name", SPECS)
def test_every_spec_of_the_project_is_accepted(name):
    assert complaints(tomllib.loads(SPECS[name])) == []


def test_a_spec_with_everything_spelled_out_is_accepted():
    course = popsim.TimeCourse(time_ms=[0, 50], level=[0, 1])
    parts = [popsim.Plaid(time_course=course), popsim.Gabor(sigma_deg=[0.2, 1]), popsim.WhiteNoise()]
    spec = popsim.Spec(
        stimulus=[
            popsim.AdaptTest(adapter=popsim.RandomDots(), test=popsim.Superposition(parts=parts)),
            popsim.Movie(left=[[1, 2], [3, 4]], pixel_deg=0.1),
            popsim.ContrastEnvelope(values=[[0, 1]], pixel_deg=0.1),
        ],
        intervention=popsim.Intervention(layer=["granular", "all"], gain=0),
        record=popsim.Record(probe_positions_mm=[[0, 1]]),
    )
    population = PopulationSpec(preset="cat").resolved().model_dump(exclude_none=True)
    assert complaints(json.loads(json.dumps(spec.tables() | {"population": population}))) == []


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        ("seed = 1", "seed", "sede"),
        ("record.signals = 'mua'", "signals", "signal"),
        ("record.signals = ['mua']", "mua", "mau"),
        ("record.n_trials = 1", "1", "0"),
        ("stimulus = {kind = 'grating', diameter_deg = 1}", "diameter", "sigma"),
        ("stimulus = [{kind = 'grating', contrast = [0.5]}]", "0.5", "50"),
        ("stimulus = {kind = 'grating'}", "grating", "gratng"),
        ("stimulus = {kind = 'adapt-test', test = {kind = 'gabor', x_deg = 1}}", "x_deg", "xdeg"),
        ("intervention = {layer = 'granular'}", "layer", "layers"),
        ("population.preset = 'macaque'", "macaque", "macak"),
        ("population.preset = 'mine.toml'", "toml", "txt"),
        ("population.disable = 'adaptation'", "adaptation", "adaption"),
        ("population.granular.exponent = 2", "exponent", "exponant"),
        ("population.parameters.exponent = {distribution = 'normal', mean = 2, sd = 1}", "sd", "sigma"),
        ("population.parameters.latency_ms = 2", "2", "[2]"),
        ("sweep.'stimulus.x_deg' = [1]", "x_deg", "xdeg"),
        ("sweep.stimulus.x_deg = [1]", "x_deg", "xdeg"),
        ("sweep.'stimulus.adapter.contrast' = [1]", "adapter", "adaptor"),
        ("sweep.'population.granular.exponent.mean' = [1]", "exponent", "exponant"),
        ("sweep.stimulus = [{kind = 'grating'}]", "stimulus", "stimuli"),
        ("sweep.seed = [1]", "[1]", "1"),
    ],
)
def test_one_slip_turns_a_valid_spec_into_a_refused_one(text, right, wrong):
    assert complaints(tomllib.loads(text)) == []
    assert complaints(tomllib.loads(text.replace(right, wrong)))
