"""A whole experiment, as a spec file describes it."""

from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SerializeAsAny

from popsim.engine import Engine
from popsim.instruments import Record
from popsim.population import PopulationSpec
from popsim.schema import Seed, Table
from popsim.stimuli.base import Stimulus
from popsim.stimuli.compound import as_stimuli


class Spec(Table):
    """The tables of a spec file. `stimulus` may be one stimulus or a list of them."""

    seed: Seed = 0
    population: PopulationSpec = Field(default_factory=PopulationSpec)
    stimulus: Annotated[tuple[SerializeAsAny[Stimulus], ...], BeforeValidator(as_stimuli)]
    record: Record = Field(default_factory=Record)
    engine: Engine = Field(default_factory=Engine)

    def tables(self) -> dict[str, Any]:
        """The stimulus, record and engine tables, in full, as plain values."""
        tables = self.model_dump(exclude_none=True, exclude={"population": True, "engine": {"threads"}})
        return tables | {"stimulus": tables["stimulus"][0]} if len(self.stimulus) == 1 else tables
