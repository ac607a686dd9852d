"""The JSON Schema of a spec file, from which editors complete and check its keys."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from popsim._core.helptext import meanings_in
from popsim._core.schema import TAGS, Table
from popsim.engine import Engine, Intervention
from popsim.instruments import Record
from popsim.noise import Noise
from popsim.population.distributions import DISTRIBUTIONS
from popsim.population.parameters import LAYER_PARAMETERS, LAYERS, PARAMETERS, Parameter
from popsim.population.spec import PRESET_MEANINGS, PopulationSpec
from popsim.simulation.spec import Spec
from popsim.stimuli import TimeCourse
from popsim.stimuli.compound import KINDS

Schema = dict[str, Any]
TITLE = "popsim spec"
_TABLES: tuple[type[Table], ...] = (Spec, PopulationSpec, Intervention, Record, Noise, Engine, TimeCourse)
# Pydantic leaves a limit under its own name where a validator stands between it and the number.
_LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "lt": "exclusiveMaximum"}
_VALUES = {"type": "array", "minItems": 1}


class _Generator(GenerateJsonSchema):
    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])  # TOML has no null

    def function_plain_schema(self, schema: Any) -> Schema:
        return {}  # an array, a picture or a file, which only popsim can judge

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def spec_schema() -> Schema:
    """In draft 7, which editors know best. It requires no key but a table's tag, as a sweep may bring any."""
    tables: tuple[type[Table], ...] = (*_TABLES, *KINDS.values(), *DISTRIBUTIONS.values())
    found = models_json_schema(
        [(table, "validation") for table in tables],
        ref_template="#/definitions/{model}",
        schema_generator=_Generator,
    )
    named = _in_draft_7(found[1]["$defs"])
    for table in tables:
        _describe(named[table.__name__], table)
    named["Stimulus"], named["Distribution"] = _any_of(KINDS.values()), _any_of(DISTRIBUTIONS.values())
    named["Parameters"] = _closed({name: _parameter(name, each) for name, each in PARAMETERS.items()})
    population = named["PopulationSpec"]["properties"]
    for key in ("parameters", *LAYERS):
        population[key] = {"description": population[key]["description"], **_reference("Parameters")}
    presets = [{"const": name, "description": meaning} for name, meaning in PRESET_MEANINGS.items()]
    population["preset"]["anyOf"] = [*presets, {"pattern": r"\.(toml|json|TOML|JSON)$"}]
    spec = named.pop("Spec")
    spec["properties"]["sweep"] = _sweep(spec["properties"], named)
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        **spec,
        "title": TITLE,
        "definitions": named,
    }


def _in_draft_7(schema: Any) -> Any:
    if isinstance(schema, list):
        return [_in_draft_7(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    renamed = _LIMITS | {"prefixItems": "items"}
    return {renamed.get(key, key): _in_draft_7(value) for key, value in schema.items()}


def _describe(schema: Schema, table: type[Table]) -> None:
    summary = (table.__doc__ or "").partition("\n")[0]
    meanings = {key: text for keys, text in meanings_in(table.__doc__).items() for key in keys}
    defaults = table._defaults()
    schema |= {"description": summary, "required": [tag for tag in TAGS if tag in table.model_fields]}
    for key, own in schema["properties"].items():
        own["description"] = " ".join(meanings.get(key, summary).split())
        if not isinstance(defaults.get(key), str | int | float | tuple):
            own.pop("default", None)


def _reference(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _any_of(tables: Iterable[type[Table]]) -> Schema:
    return {"anyOf": [_reference(table.__name__) for table in tables]}


def _closed(properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}


def _parameter(name: str, parameter: Parameter) -> Schema:
    number = {"type": "number", "minimum": parameter.low, "maximum": parameter.high}
    varied = {"anyOf": [number, {"type": "array", "items": number}, _reference("Distribution")]}
    units = "" if parameter.units == "1" else f" {parameter.units}"
    description = f"{parameter.long_name}; from {parameter.low:g} to {parameter.high:g}{units}"
    return {"description": description, **(number if name in LAYER_PARAMETERS else varied)}


def _keys_within(schema: Schema, named: Mapping[str, Schema]) -> Schema:
    """The keys of every table that this may be."""
    if "$ref" in schema:
        return _keys_within(named[schema["$ref"].rpartition("/")[2]], named)
    keys: Schema = {}
    for each in (*schema.get("allOf", ()), *schema.get("anyOf", ())[::-1]):  # the first one's wording wins
        keys |= _keys_within(each, named)
    return keys | schema.get("properties", {})


def _sweep(keys: Schema, named: Mapping[str, Schema]) -> Schema:
    """A list for any key. Its name may be dotted, in quotes, or spelt as nested tables."""

    def swept(keys: Schema, levels: int) -> Schema:
        table: Schema = _closed({}) | {"patternProperties": {}}
        for key, own in keys.items():
            table["properties"][key] = {"description": own["description"], **_VALUES}
            if not (inner := _keys_within(own, named)):
                continue
            # Stimuli nest without end, so the keys of the deepest tables are left to popsim.
            deeper = levels > 1 and not key.startswith(("adapter", "test")) and key not in PARAMETERS
            below = swept(inner, levels - 1) if deeper else {"properties": {}, "patternProperties": {"^": {}}}
            table["properties"][key] |= below | {"type": ["array", "object"]}
            table["properties"] |= {f"{key}.{name}": each for name, each in below["properties"].items()}
            table["patternProperties"] |= {
                rf"^{re.escape(key)}\.{pattern[1:]}": {} for pattern in below["patternProperties"]
            }
        return table

    description = "Lists of values for any dotted keys, which `popsim generate` crosses into runs."
    return {"description": description, **swept({key: keys[key] for key in keys if key != "run"}, 3)}
