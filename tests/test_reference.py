"""The reference pages name every key and parameter."""

from pathlib import Path

import pytest

import popsim
from popsim.population import PopulationSpec
from popsim.population.parameters import PARAMETERS
from popsim.stimuli.compound import KINDS

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    "table", [PopulationSpec, popsim.Record, popsim.Engine, popsim.Intervention, *KINDS.values()]
)
def test_the_spec_reference_names_every_key(table):
    text = (DOCS / "spec.md").read_text(encoding="utf-8")
    assert [key for key in table.model_fields if f"`{key}`" not in text] == []


def test_the_parameter_page_gives_every_range():
    rows = {
        line.split("`")[1]: line
        for line in (DOCS / "parameters.md").read_text().splitlines()
        if line[:3] == "| `"
    }
    assert rows.keys() == PARAMETERS.keys()
    assert all(rows[name].endswith(f"| {each.low:g} to {each.high:g} |") for name, each in PARAMETERS.items())
