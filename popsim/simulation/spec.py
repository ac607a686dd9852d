"""A whole experiment, as a spec file describes it."""

from collections.abc import Container
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, SerializeAsAny

from popsim._core.schema import OneOrMore, Seed, Table, Whole
from popsim.engine import Engine
from popsim.engine.interventions import Intervention, Interventions
from popsim.instruments import Record
from popsim.noise import Noise
from popsim.population import PopulationSpec
from popsim.population.parameters import PARAMETERS
from popsim.stimuli.base import Stimulus
from popsim.stimuli.compound import KINDS, as_stimuli
from popsim.stimuli.picture import named_pictures


class Spec(Table):
    """A whole experiment: the tables of a spec file.

    Parameters
    ----------
    seed
        Draws the population, the recorded units and the noise.
    run
        Numbers repeats of an experiment: it changes the noise and nothing else.
    population
        The sheet of cortex: a table of the arguments of `make_population`.
    stimulus
        What is shown: one stimulus, or a list whose conditions follow one another.
    intervention
        What is done to the cortex itself: one `Intervention`, or a list that act together.
    record
        What is recorded: a `Record`.
    noise
        How trials differ: a `Noise`.
    engine
        The numerical settings: an `Engine`.
    """

    seed: Seed = 0
    run: Annotated[Whole, Field(ge=0, lt=2**31)] = 0
    population: PopulationSpec = Field(default_factory=PopulationSpec)
    stimulus: Annotated[tuple[SerializeAsAny[Stimulus], ...], BeforeValidator(as_stimuli), OneOrMore()]
    intervention: Annotated[Interventions, OneOrMore()] = None
    record: Record = Field(default_factory=Record)
    noise: Noise = Field(default_factory=Noise)
    engine: Engine = Field(default_factory=Engine)

    @classmethod
    def _advice(cls, unknown_key: str) -> str:
        keys: dict[str, Container[str]] = {
            "population": PopulationSpec.model_fields,
            "population.parameters": PARAMETERS,
            "stimulus": {key for kind in KINDS.values() for key in kind.model_fields},
            "intervention": Intervention.model_fields,
            "record": Record.model_fields,
            "noise": Noise.model_fields,
            "engine": Engine.model_fields,
        }
        homes = [f"'{table}.{unknown_key}'" for table, own in keys.items() if unknown_key in own]
        return f"did you mean {' or '.join(homes)}?" if homes else super()._advice(unknown_key)

    def tables(self) -> dict[str, Any]:
        """Everything but the population, in full, as plain values."""
        tables = self.model_dump(exclude_none=True, exclude={"population": True, "engine": {"threads"}})
        return tables | {"stimulus": tables["stimulus"][0]} if len(self.stimulus) == 1 else tables


def completeness(tables: dict[str, Any], rebuilds_population: bool) -> dict[str, Any]:
    """The attributes that say whether these stored tables are enough to repeat a result."""
    if all("file" in picture for picture in named_pictures(tables["stimulus"])):
        return {"spec_is_complete": int(rebuilds_population)}
    return {"spec_is_complete": 0, "spec_lacks": "arrays" if rebuilds_population else "arrays and population"}
