"""The base of every settings table, and the one-line errors that it gives."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from popsim._core.helptext import REQUIRED, UNSTATED, keyword_signature, meanings_in, with_parameters
from popsim.errors import InputError, suggest

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)

TAGS = ("kind", "distribution")  # keys by which a spec's table names its class


class FieldError(InputError):
    """An input error that knows its field, so that enclosing tables can put their names before it."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.field, self.cause = field, cause

    def __str__(self) -> str:
        return f"{self.field}: {self.cause}" if self.field else self.cause

    def under(self, *tables: str) -> "FieldError":
        return FieldError(".".join(part for part in (*tables, self.field) if part), self.cause)


def _refuse_bool(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


Number = Annotated[float, BeforeValidator(_refuse_bool), Field(allow_inf_nan=False, ge=-1e9, le=1e9)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_refuse_bool)]
Seed = Annotated[Whole, Field(ge=0, lt=2**63)]


def plain(value: Any) -> Any:
    """NumPy arrays, xarray objects and ranges as the lists and numbers that a spec file would hold."""
    if isinstance(value, range | tuple | list):
        return [plain(item) for item in value]
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def describe(error: ValidationError) -> FieldError:
    """The first of pydantic's complaints, as one line."""
    first = error.errors(include_url=False)[0]
    path = [str(part) for part in first["loc"] if isinstance(part, str)]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, FieldError):
        return cause.under(*path)
    if cause is not None:
        return FieldError(".".join(path), str(cause))
    if first["type"] == "missing":
        return FieldError(".".join(path), "is required")
    message = first["msg"].replace("Input should", "must", 1)
    if first["type"] in ("model_type", "dict_type"):
        message = "must be a table of keys and values"
    if isinstance(first["input"], float) and not np.isfinite(first["input"]):
        message = "must be a finite number"
    given = repr(first["input"])
    return FieldError(".".join(path), f"{message}, not {given if len(given) < 60 else given[:57] + '...'}")


class _Documented(ModelMetaclass):
    """Makes `help()` show a table's keys, and not pydantic's methods."""

    def __init__(cls: Any, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        inherited = [each for base in cls.__bases__[::-1] for each in meanings_in(base.__doc__).items()]
        cls.__doc__ = with_parameters(cls.__doc__, dict(inherited), cls._defaults())

    def __dir__(cls: Any) -> list[str]:
        return list(cls.public_members)

    @property
    def __signature__(cls: Any) -> inspect.Signature:
        return keyword_signature(cls._defaults())

    @__signature__.setter
    def __signature__(cls, pydantics: object) -> None:
        """Pydantic's comes only with the first use, and spells out every validator."""


class Table(BaseModel, metaclass=_Documented):
    """Frozen, validated settings. The same class reads a spec's table and takes keyword arguments."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)
    array_keys: ClassVar[tuple[str, ...]] = ()  # whose values may be too large to be turned into lists
    public_members: ClassVar[tuple[str, ...]] = ()  # the methods and properties that `help()` lists

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise describe(error) from None

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, settings: Any) -> Any:
        if not isinstance(settings, Mapping):
            return settings
        for key in settings:
            if key not in cls.model_fields:
                raise FieldError(str(key), f"unknown key; {cls._advice(key)}")
        return {key: value if key in cls.array_keys else plain(value) for key, value in settings.items()}

    @classmethod
    def _advice(cls, unknown_key: str) -> str:
        return suggest(unknown_key, cls.model_fields)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        """The keys that a user gives, required ones first."""
        fields = sorted(cls.model_fields.items(), key=lambda item: not item[1].is_required())
        return {
            key: REQUIRED if field.is_required() else UNSTATED if field.default_factory else field.default
            for key, field in fields
            if key not in TAGS
        }


class _Seeded(Table):
    seed: Seed


def checked_seed(seed: int) -> int:
    return _Seeded(seed=seed).seed


def known_name(value: Any, names: Sequence[str]) -> str:
    """One of `names`, given in any letter case. Otherwise the error suggests the nearest."""
    for name in names:
        if isinstance(value, str) and value.strip().lower() == name.lower():
            return name
    raise ValueError(f"unknown name {value!r}; {suggest(value, names)}")


@dataclass(frozen=True)
class _OneOf(BeforeValidator):
    names: tuple[str, ...] = ()

    def __get_pydantic_json_schema__(self, *_: object) -> dict[str, Any]:
        return {"enum": list(self.names)}


def one_of(*names: str) -> BeforeValidator:
    return _OneOf(lambda value: known_name(value, names), names=names)


@dataclass(frozen=True)
class OneOrMore:
    """Tells the JSON Schema that a single item may stand for a list of one."""

    def __get_pydantic_json_schema__(self, schema: Any, handler: Any) -> dict[str, Any]:
        several = handler(schema)
        return {"anyOf": [several["items"], several]}


def listed(value: Any) -> Any:
    """Let a single name stand for a list of one."""
    return [value] if isinstance(value, str) else value


def from_tagged_table(value: Any, tag: str, classes: Mapping[str, type[Table]]) -> Any:
    """Build the class that a table's `tag` key names."""
    if isinstance(value, tuple(classes.values())):
        return value
    if not isinstance(value, Mapping):
        raise FieldError("", f"must be a table with a '{tag}' key, not {type(value).__name__}")
    if tag not in value:
        known = {key for table in classes.values() for key in table.model_fields}
        for key in value.keys() - known:
            raise FieldError(str(key), f"unknown key; {suggest(key, sorted(known))}")
        raise FieldError(tag, f"is required; choose from {', '.join(classes)}")
    if not isinstance(value[tag], str) or value[tag] not in classes:
        raise FieldError(tag, f"unknown name {value[tag]!r}; {suggest(value[tag], classes)}")
    return classes[value[tag]](**value)
