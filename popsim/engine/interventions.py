"""What is done to the cortex itself: the `[[intervention]]` tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer

from popsim._core.schema import FieldError, NonNegative, Number, Positive, Table, one_of
from popsim.population.parameters import LAYERS
from popsim.stimuli.base import Durations, Levels, Times, each_of
from popsim.stimuli.components import Condition, Treatment

ALL_LAYERS = "all"
_Layers = Annotated[
    str | Sequence[str],
    PlainSerializer(lambda value: value),
    each_of(Annotated[str, one_of(*LAYERS, ALL_LAYERS)]),
]
_Gains = Annotated[Levels, each_of(Annotated[NonNegative, Field(le=100)])]
_Signed = Annotated[Levels, each_of(Annotated[Number, Field(ge=-1000, le=1000)])]
_Radii = Annotated[Levels, each_of(Annotated[Positive, Field(le=1000)])]


class Intervention(Table):
    """Scale the input of a layer's units, or add a current to it, as light, cooling or attention would.

    A unit's input becomes `gain * input + current`. The effect reaches other units through the pools, and
    later layers through their relays. Any setting may be a list. Lists are crossed with each other and with
    the stimulus's conditions, and the result labels them `intervention_gain` and so on.

    Parameters
    ----------
    layer
        "granular", "supragranular", "infragranular" or "all".
    gain
        The factor on the input: 0 silences the units, and 1 leaves them alone.
    current
        What is added to the input, in the units of the `current` signal. A negative one inhibits.
    x_mm, y_mm
        The centre of the disc that is affected. The sheet's own centre is (0, 0).
    radius_mm
        The radius of that disc. Without it, the whole layer is affected.
    onset_ms
        When it starts, from stimulus onset. With neither this nor a duration, it is already at work when the
        recording begins.
    duration_ms
        How long it lasts: from 0 if there is no onset. Without it, to the end.

    Examples
    --------
    >>> import popsim
    >>> population = popsim.make_population("macaque", n_units=900)
    >>> light = Intervention(layer="granular", gain=[1, 0.5, 0])
    >>> result = popsim.simulate(population, popsim.Grating(), "mua", interventions=[light])
    >>> result.intervention_gain.values.tolist()
    [1.0, 0.5, 0.0]
    """

    layer: _Layers = ALL_LAYERS
    gain: _Gains = 1.0
    current: _Signed = 0.0
    x_mm: _Signed = 0.0
    y_mm: _Signed = 0.0
    radius_mm: _Radii | None = None
    onset_ms: Times | None = None
    duration_ms: Durations | None = None

    def __init__(self, /, **settings: Any) -> None:
        super().__init__(**settings)
        if self.radius_mm is None and (self.x_mm, self.y_mm) != (0, 0):
            raise FieldError(
                "radius_mm", "is needed with x_mm and y_mm; without it the whole layer is covered"
            )

    @classmethod
    def _advice(cls, unknown_key: str) -> str:
        if str(unknown_key).startswith(("diameter", "sigma", "size")):
            return "did you mean 'radius_mm'?"
        return super()._advice(unknown_key)

    def lists(self) -> dict[str, tuple[Any, ...]]:
        return {key: value for key, value in self if isinstance(value, tuple)}

    def levels(self) -> Iterator[dict[str, Any]]:
        """One value of each setting that is given, for each of its conditions."""
        lists, given = self.lists(), {key: value for key, value in self if value is not None}
        return (given | dict(zip(lists, levels, strict=True)) for levels in product(*lists.values()))


def _as_interventions(value: Any) -> tuple[Intervention, ...] | None:
    """None if there are none, so that such a spec is stored as it always was."""
    tables = value if isinstance(value, list | tuple) else [] if value is None else [value]
    for table in tables:
        if not isinstance(table, Intervention | Mapping):
            raise FieldError("", f"must be an Intervention or a list of them, not {type(table).__name__}")
    return tuple(each if isinstance(each, Intervention) else Intervention(**each) for each in tables) or None


Interventions = Annotated[tuple[Intervention, ...] | None, BeforeValidator(_as_interventions)]


def count_levels(interventions: Sequence[Intervention]) -> int:
    return math.prod(len(levels) for each in interventions for levels in each.lists().values())


def treated(conditions: Sequence[Condition], interventions: Sequence[Intervention]) -> list[Condition]:
    """Each condition under each level of the interventions, which act together and change fastest."""
    prefixes = ["intervention_", *(f"intervention{number}_" for number in range(2, len(interventions) + 1))]
    crossed = tuple(
        prefix + key for prefix, each in zip(prefixes, interventions, strict=False) for key in each.lists()
    )
    levels = [
        (
            tuple(map(_treatment, together)),
            {
                prefix + key: value
                for prefix, own in zip(prefixes, together, strict=False)
                for key, value in own.items()
            },
        )
        for together in product(*(each.levels() for each in interventions))
    ]
    return [
        replace(each, labels=each.labels | labels, crossed=each.crossed + crossed, treatments=treatments)
        for each in conditions
        for treatments, labels in levels
    ]


def _treatment(settings: Mapping[str, Any]) -> Treatment:
    onset_ms = settings.get("onset_ms", 0.0 if "duration_ms" in settings else -math.inf)
    return Treatment(
        layers=LAYERS if settings["layer"] == ALL_LAYERS else (settings["layer"],),
        **{key: settings[key] for key in ("gain", "current", "x_mm", "y_mm")},
        radius_mm=settings.get("radius_mm", math.inf),
        onset_ms=onset_ms,
        end_ms=onset_ms + settings["duration_ms"] if "duration_ms" in settings else math.inf,
    )
