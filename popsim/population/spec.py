"""The `[population]` table: a preset, and what is changed in it."""

import json
import tomllib
from collections.abc import Mapping
from functools import cache
from importlib import resources
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
import tomli_w
from pydantic import BeforeValidator, Field, field_validator

from popsim._core.helptext import UNSTATED
from popsim._core.limits import MAX_SHEET_MM, MAX_UNITS
from popsim._core.schema import (
    FieldError,
    Number,
    OneOrMore,
    Table,
    Whole,
    from_tagged_table,
    known_name,
    listed,
    one_of,
    plain,
)
from popsim.errors import InputError, suggest
from popsim.io.atomic import atomic_path
from popsim.io.paths import expanded
from popsim.io.settings_files import read_settings
from popsim.population.distributions import DISTRIBUTIONS, Distribution
from popsim.population.parameters import LAYER_PARAMETERS, LAYERS, PARAMETERS, STAGES, WIRINGS

PRESET_MEANINGS = {
    "macaque": "Parafoveal V1 of the awake macaque",
    "cat": "Central area 17 of the anaesthetized cat",
    "macaque-1": "The macaque of popsim 0.1, which never changes",
    "cat-1": "The cat of popsim 0.1, which never changes",
    "uniform": "Identical units under the maps: a base for your own distributions",
}
PRESETS = tuple(PRESET_MEANINGS)
_DEFAULTS = {name: entry.default for name, entry in PARAMETERS.items() if entry.default is not None}

Setting = float | list[float] | Distribution
_Scale = Annotated[Number, Field(ge=0.01, le=100)]


def is_preset_file(value: Any) -> bool:
    return isinstance(value, str | Path) and str(value).lower().endswith((".toml", ".json"))


def _name_or_file(value: Any) -> str:
    return str(value) if is_preset_file(value) else known_name(value, PRESETS)


def _as_floats(name: str, value: Any) -> np.ndarray:
    try:
        return np.array(value, float)
    except OverflowError:
        raise FieldError(name, "must be a finite number, and this one is too large") from None


def _checked_setting(name: str, value: Any) -> Setting:
    if name not in PARAMETERS:
        raise FieldError(name, f"unknown parameter; {suggest(name, PARAMETERS)}")
    parameter, value = PARAMETERS[name], plain(value)
    if isinstance(value, Real) and not isinstance(value, bool):
        parameter.check(name, _as_floats(name, value))
        return float(value)
    if name in LAYER_PARAMETERS:
        raise FieldError(name, "is shared by a layer's units, so it must be one number")
    if isinstance(value, list) and all(isinstance(item, Real) for item in value):
        parameter.check(name, _as_floats(name, value))
        return value
    if not isinstance(value, Mapping | Distribution):
        raise FieldError(name, "must be a number, a distribution or a list with one number per unit")
    try:
        distribution = from_tagged_table(value, "distribution", DISTRIBUTIONS)
    except FieldError as error:
        raise error.under(name) from None
    for key, anchor in distribution.anchors().items():
        parameter.check(f"{name}.{key}", anchor)
    return distribution


class Sheet(Table):
    """What the whole sheet shares. A population keeps these in its attributes.

    Parameters
    ----------
    size_mm
        The side of the square sheet of cortex.
    magnification_x_mm_per_deg, magnification_y_mm_per_deg
        Millimetres of cortex for each degree of visual angle, along that axis. By default the preset's.
    stripe_width_mm
        The width of one eye's stripe in the ocular dominance map. By default the preset's.
    orientation_period_mm
        The distance over which the orientation map repeats. By default the preset's.
    wiring
        "M1" to "M6": whether the pools of monocular gain control come before or after each eye's weight, as
        in the six models of Georgeson & Sengpiel (2021). By default the preset's.
    disable
        Stages to switch off: any of "monocular", "adaptation", "normalization" and "feedforward".
    """

    size_mm: Annotated[Number, Field(ge=0.1, le=MAX_SHEET_MM)] = 6.0
    magnification_x_mm_per_deg: _Scale = 3.0
    magnification_y_mm_per_deg: _Scale = 3.0
    stripe_width_mm: _Scale = 0.45
    orientation_period_mm: _Scale = 0.75
    wiring: Annotated[str, one_of(*WIRINGS)] = "M5"
    disable: Annotated[tuple[Annotated[str, one_of(*STAGES)], ...], BeforeValidator(listed), OneOrMore()] = ()


class PopulationSpec(Sheet):
    """A recipe for a population: a preset, and what is changed in it.

    Parameters
    ----------
    preset
        "macaque" or "cat"; "macaque-1" or "cat-1" (those of popsim 0.1); "uniform" (identical units under
        the maps, a base for your own distributions); a .toml or .json file of these settings; or, in Python,
        what `preset_from_fits` returns.
    n_units
        The number of units, which the layers share by their thickness.
    parameters
        Changes to the circuit in all layers, such as `eye_gain_right`. Each name maps to a number, a
        distribution or a list with one value per unit.
    granular, supragranular, infragranular
        The same for that layer alone. These win over `parameters`.
    """

    preset: Annotated[str, BeforeValidator(_name_or_file)] = "macaque"
    n_units: Annotated[Whole, Field(ge=3, le=MAX_UNITS)] = 20_000
    parameters: dict[str, Any] = Field(default_factory=dict)
    granular: dict[str, Any] = Field(default_factory=dict)
    supragranular: dict[str, Any] = Field(default_factory=dict)
    infragranular: dict[str, Any] = Field(default_factory=dict)

    public_members: ClassVar[tuple[str, ...]] = ("changed", "resolved", "save")

    @field_validator("parameters", *LAYERS)
    @classmethod
    def _valid_settings(cls, settings: dict[str, Any]) -> dict[str, Setting]:
        return {name: _checked_setting(name, value) for name, value in settings.items()}

    @classmethod
    def _advice(cls, unknown_key: str) -> str:
        if unknown_key == "seed":
            return "it goes at the top of the spec"
        return "it goes under 'parameters'" if unknown_key in PARAMETERS else super()._advice(unknown_key)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        presets_own = Sheet.model_fields.keys() - {"size_mm", "disable"}
        defaults = super()._defaults() | dict.fromkeys(presets_own, UNSTATED)
        return {key: defaults[key] for key in ("preset", "n_units", *defaults)}

    def changed(self, **changes: Any) -> "PopulationSpec":
        """This recipe with more changes. One under `parameters` replaces earlier per-layer settings too."""
        given = PopulationSpec(**changes)
        merged = {key: getattr(spec, key) for spec in (self, given) for key in spec.model_fields_set}
        merged["parameters"] = self.parameters | given.parameters
        for layer in LAYERS:
            kept = {name: old for name, old in getattr(self, layer).items() if name not in given.parameters}
            merged[layer] = kept | getattr(given, layer)
        return PopulationSpec(**merged)

    def resolved(self) -> "PopulationSpec":
        """The same population with every setting spelled out, so that it no longer relies on a preset."""
        # One that is so already may be older than its preset, whose newer parameters it must not take up.
        if not is_preset_file(self.preset) and self._is_spelled_out():
            return self
        changes = {key: getattr(self, key) for key in self.model_fields_set - {"preset"}}
        base = _preset_file(self.preset) if is_preset_file(self.preset) else _preset(self.preset)
        return base.changed(**changes)

    def _is_spelled_out(self) -> bool:
        return (
            self.model_fields_set >= Sheet.model_fields.keys() and self.parameters.keys() >= _DEFAULTS.keys()
        )

    def save(self, path: str | PathLike[str]) -> Path:
        """Write a `.json` or `.toml` file that serves as a `preset`, in a spec or in `make_population`."""
        if not is_preset_file(Path(path)):
            raise InputError(f"{path}: a preset's file must end in .json or .toml")
        tables, is_json = self.resolved().model_dump(exclude_none=True), Path(path).suffix.lower() == ".json"
        with atomic_path(path) as partial:
            partial.write_text(json.dumps(tables, indent=1) if is_json else tomli_w.dumps(tables), "utf-8")
        return expanded(path)

    def setting(self, layer: str, name: str) -> Setting | None:
        return getattr(self, layer).get(name, self.parameters.get(name))

    def value(self, layer: str, name: str) -> Setting | None:
        """The setting, or else what a recipe that is older than the parameter means."""
        setting = self.setting(layer, name)
        return PARAMETERS[name].neutral if setting is None else setting


def _preset_file(path: str) -> PopulationSpec:
    try:
        spec = PopulationSpec(**read_settings(expanded(path)))
    except InputError as error:
        raise FieldError(
            "preset", f"{path}: {error}" if isinstance(error, FieldError) else str(error)
        ) from None
    if is_preset_file(spec.preset):
        raise FieldError("preset", f"{path}: must build on one of {', '.join(PRESETS)}, not on another file")
    return spec.resolved()


@cache
def _preset(name: str) -> PopulationSpec:
    spec = PopulationSpec(preset=name, parameters=_DEFAULTS)
    if name == "uniform":
        return spec
    text = (resources.files("popsim.population") / "presets" / f"{name}.toml").read_text(encoding="utf-8")
    return spec.changed(**tomllib.loads(text))
