"""A model, its options and the data, checked and turned into arrays."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal, get_args

import numpy as np
import xarray as xr

from popsim._core.limits import MAX_STARTS, check_memory
from popsim.errors import InputError, suggest
from popsim.fitting.catalogue import BUILT_IN, DYNAMIC, Bounds, BuiltIn, Model, model_name
from popsim.fitting.courses import STIMULUS_KEYS, Keep
from popsim.fitting.dynamic_model import DynamicModel
from popsim.fitting.dynamic_setup import dynamic_model, held_values
from popsim.fitting.own_function import Function, OwnFunction
from popsim.fitting.responses import Responses
from popsim.models.dynamic_normalization import DynamicNormalization

Dominance = Literal["joint", "monocular", "none"]
Eye = Literal["left", "right", "both", "dominant", "non-dominant"]
DEFAULT_STARTS = 8
FEWEST_BINS = 4
# Where the built-in equations are defined. The search needs c50 and a contrast gain above 0 for their logs.
SMALLEST = {"c50": 1e-6, "n": 1e-3, "s": 1e-3, "w": 0.0, "gain": 0.0}


@dataclass(frozen=True)
class Batch:
    """Some units' data, and the bounds on their parameters. Equal bounds fix a parameter."""

    contrasts: np.ndarray  # (unit, eye, point)
    response: np.ndarray  # (unit, point)
    weight: np.ndarray
    lower: np.ndarray  # (unit, parameter)
    upper: np.ndarray
    right_dominant: np.ndarray  # (unit,); read only where the eye is known

    def take(self, units: slice | np.ndarray) -> "Batch":
        return Batch(*(array[units] for array in vars(self).values()))


@dataclass(frozen=True)
class Problem:
    """Everything that is settled before the search."""

    model: Model
    units: Batch
    selected: np.ndarray  # (unit, point): the conditions that the fit uses
    scored: np.ndarray  # those that its error is summed over
    free: np.ndarray  # (parameter,)
    baseline_from_blank: bool
    dominance: Dominance | None
    eye_is_known: bool
    starts: int
    n_samples: int  # the points of one condition
    notes: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return list(self.model.bounds)

    @property
    def estimated(self) -> np.ndarray:
        """The parameters that come from the data, by the search or from the blanks."""
        return self.free | (self.baseline_from_blank & (np.array(self.names) == "baseline"))


def whole_number(name: str, value: Any, least: int, most: int = 2**63 - 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{name}: must be a whole number of at least {least}, not {value!r}")
    if int(value) > most:
        raise InputError(f"{name}: must be at most {most:,}, not {int(value):,}")
    return int(value)


def needs_kept(model: str | Function, **options: Any) -> Keep | None:
    """What `read_responses` must keep for this model, given the options of `fit`."""
    model = _named(model)
    if isinstance(model, str):
        return DYNAMIC.get(model)
    return "time" if _own_function(model, options).takes_time else None


def _named(model: str | Function) -> str | Function:
    """A built-in model's name, however it was spelled or if its class was given."""
    classes = {known.name: known.equation for known in BUILT_IN.values()}
    for name, equation in (classes | {"dynamic-normalization": DynamicNormalization}).items():
        if model is equation:
            return name
        if isinstance(model, equation):
            raise InputError(f"model: give the name '{name}', and hold parameters with the fixed option")
    return model_name(model) if isinstance(model, str) else model


def _own_function(function: Function, options: Mapping[str, Any]) -> OwnFunction:
    # Whoever holds, bounds or starts `time` means it as a parameter.
    named = [name for option in ("fixed", "bounds", "initial") for name in options.get(option) or ()]
    return OwnFunction(function, options.get("initial"), named)


def _model_for(data: Responses, model: str | Function, eye: Eye | None, **options: Any) -> Model:
    model, keep = _named(model), needs_kept(model, **options)
    if keep != (data.courses and data.courses.keep):
        reading = f"with keep='{keep}'" if keep else "without keep"
        raise InputError(
            f"data: {getattr(model, '__name__', model)} needs responses that were read {reading}"
        )
    if not isinstance(model, str):
        own = _own_function(model, options)
        if data.courses is not None:
            own.centres_ms = data.courses.centres_ms
        return own
    if options["initial"]:
        raise InputError("initial: is for your own function; built-in models choose their own starts")
    if data.courses is None:
        return BUILT_IN[model]
    return dynamic_model(data.courses, two_eyes=eye is None and data.two_eyes and _mixes_eyes(data))


def pose(
    data: Responses,
    model: str | Function,
    *,
    fixed: Mapping[str, Any] | None = None,
    free: str | Sequence[str] = (),
    bounds: Mapping[str, Bounds] | None = None,
    initial: Mapping[str, float] | None = None,
    dominance: Dominance | None = None,
    eye: Eye | None = None,
    starts: int = DEFAULT_STARTS,
) -> Problem:
    """Check the options of `fit` against the model and the data."""
    chosen = _model_for(data, model, eye, fixed=fixed, bounds=bounds, initial=initial)
    fixed, bounds, free = (
        dict(fixed or {}),
        dict(bounds or {}),
        [free] if isinstance(free, str) else list(free),
    )
    given_eye = fixed.pop("dominant_eye", None) if chosen.design in ("binocular", "gain") else None
    for option, names in (("fixed", fixed), ("free", free), ("bounds", bounds)):
        for name in names:
            if name not in chosen.bounds:
                raise InputError(
                    f"{option}: {chosen.name} has no parameter '{name}'; {suggest(name, chosen.bounds)}"
                )
            if option != "fixed" and name in fixed:
                raise InputError(f"{option}: {name} is also fixed; choose one")
            if option != "fixed" and name in STIMULUS_KEYS and isinstance(chosen, DynamicModel):
                raise InputError(f"{option}: {name} describes the stimulus; give it with the fixed option")
    notes: list[str] = []
    if isinstance(chosen, DynamicModel):
        fixed |= held_values(chosen, data, [*fixed, *free, *bounds], notes)
    if chosen.design == "binocular":
        dominance = _choice("dominance", dominance or "joint", Dominance)
        if dominance == "none":
            if "w" in (*fixed, *free, *bounds):
                raise InputError("dominance: 'none' sets w to 1, so w cannot also be fixed, freed or bounded")
            fixed["w"] = 1.0
    elif dominance is not None:
        raise InputError(f"dominance: applies to the binocular rules, not to {chosen.name}")
    if eye is not None and chosen.design != "one eye":
        raise InputError(f"eye: applies to models of one contrast, not to {chosen.name}")

    lower, upper = _limits(data, chosen, fixed, bounds)
    from_blank = isinstance(chosen, BuiltIn) and "baseline" not in (*fixed, *free, *bounds)
    is_free = np.array(
        [name not in fixed and not (from_blank and name == "baseline") for name in chosen.bounds]
    )
    right_dominant = np.zeros(len(lower), bool)
    if given_eye is not None:
        eyes = _per_unit(data, "dominant_eye", given_eye)
        if unknown := set(eyes.tolist()) - {"left", "right", ""}:
            raise InputError(f"fixed: dominant_eye must be 'left' or 'right', not {unknown.pop()!r}")
        right_dominant = eyes == "right"
    units = Batch(data.contrasts, data.mean, data.weight, lower, upper, right_dominant)

    selected = scored = data.expected
    if chosen.design == "one eye":
        units, selected = _one_eye(data, units, chosen.name, eye)
        scored = selected
    elif chosen.design == "gain":
        units, selected, scored = _gain(
            data, units, chosen.name, given_eye is not None, bool(is_free[:3].any())
        )
    elif not data.two_eyes:
        raise InputError(
            f"model: {chosen.name} needs contrast_left and contrast_right; the data have one contrast"
        )
    elif dominance == "monocular":
        shown = (data.contrasts > 0) & data.expected[:, None]
        if not (shown & ~shown[:, ::-1]).any(axis=(0, 2)).all():
            raise InputError("dominance: 'monocular' needs conditions for each eye alone; use 'joint'")
    if isinstance(chosen, DynamicModel):
        if chosen.courses.keep == "movie":  # its blank has been subtracted, and so is 0 by construction
            selected = scored = selected & units.contrasts.any(axis=1)
        _require_dynamics(chosen, units, selected)
    units = replace(units, weight=units.weight * selected)
    eye_is_known = given_eye is not None or chosen.design != "binocular" or dominance == "none"
    return Problem(
        chosen,
        units,
        selected,
        scored,
        is_free,
        from_blank,
        dominance,
        eye_is_known,
        whole_number("starts", starts, 1, MAX_STARTS),
        data.n_samples,
        tuple(notes),
    )


def count_contrasts(contrasts: np.ndarray, points: np.ndarray, n_samples: int) -> np.ndarray:
    """How many of each unit's conditions, blanks aside, have any of these points."""
    shown = points & contrasts.any(axis=1)
    return np.asarray(shown.reshape(len(shown), -1, n_samples).any(axis=2).sum(axis=1))


def _require_dynamics(model: DynamicModel, units: Batch, selected: np.ndarray) -> None:
    if count_contrasts(units.contrasts, selected, model.courses.n_samples).max() < 2:
        raise InputError(f"data: {model.name} needs two or more contrasts above 0, to tell gain from scale")
    onset_ms = np.nanmin(units.lower[:, list(model.bounds).index("onset_ms")])
    if (model.courses.centres_ms > onset_ms).sum() < FEWEST_BINS:
        raise InputError(
            f"data: {model.name} needs {FEWEST_BINS} or more time bins after the stimulus's onset"
        )


def right_eye_dominates(units: Batch, n_samples: int) -> np.ndarray:
    """Whether the right eye alone gives the larger response, over the contrasts that both eyes were shown."""
    if n_samples > 1:
        weight, total = (
            each.reshape(len(each), -1, n_samples).sum(axis=2)
            for each in (units.weight, units.weight * units.response)
        )
        mean = total / np.where(weight > 0, weight, 1)
        units = replace(units, contrasts=units.contrasts[..., ::n_samples], response=mean, weight=weight)
    left, right = units.contrasts[:, 0], units.contrasts[:, 1]
    alone = [(a > 0) & (b == 0) & (units.weight > 0) for a, b in ((left, right), (right, left))]
    check_memory("data", "pairing the eyes' contrasts", 3 * left.size * left.shape[1], "round the contrasts")
    pairs = (left[:, :, None] == right[:, None, :]) & alone[0][:, :, None] & alone[1][:, None, :]
    matched = pairs.any(axis=2), pairs.any(axis=1)
    means = []
    for shown, shared in zip(alone, matched, strict=True):
        use = np.where(shared.any(axis=1, keepdims=True), shared, shown)
        total = (units.response * use).sum(axis=1)
        means.append(np.where(use.any(axis=1), total / np.maximum(use.sum(axis=1), 1), -np.inf))
    return np.asarray(means[1] > means[0])


def dominant_first(contrasts: np.ndarray, right_dominant: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.where(right_dominant[:, None, None], contrasts[:, ::-1], contrasts))


def _dominance_of_all(units: Batch, n_samples: int = 1) -> np.ndarray:
    step = max(1, 2**22 // (units.response.shape[1] // n_samples) ** 2)  # bounds the memory of the pairing
    return np.concatenate(
        [
            right_eye_dominates(units.take(slice(i, i + step)), n_samples)
            for i in range(0, len(units.lower), step)
        ]
    )


def _choice(option: str, value: Any, choices: Any) -> Any:
    if value not in get_args(choices):
        raise InputError(f"{option}: cannot be '{value}'; {suggest(value, get_args(choices))}")
    return value


def pools_eyes(data: Responses, model: Model, eye: Eye | None) -> bool:
    """Whether one curve is fitted to whichever eye saw the contrast, as is done for any other label."""
    return model.design == "one eye" and eye is None and data.eye_is_label and _mixes_eyes(data)


def _mixes_eyes(data: Responses) -> bool:
    left, right = data.contrasts[:, 0], data.contrasts[:, 1]
    return not np.any([points.all(axis=1) for points in (left == right, right == 0, left == 0)], axis=0).all()


def eye_series(data: Responses, eye: Eye) -> np.ndarray:
    """The points (unit, point) of two-eye data that the option `eye` selects."""
    left, right = data.contrasts[:, 0], data.contrasts[:, 1]
    series = {"both": left == right, "left": right == 0, "right": left == 0}
    if _choice("eye", eye, Eye) in series:
        return np.asarray(series[eye] & data.expected)
    unused = np.empty((len(left), 0))
    units = Batch(data.contrasts, data.mean, data.weight, unused, unused, unused)
    use_right = _dominance_of_all(units, data.n_samples) == (eye == "dominant")
    return np.where(use_right[:, None], series["right"], series["left"]) & data.expected


def _one_eye(data: Responses, units: Batch, name: str, eye: Eye | None) -> tuple[Batch, np.ndarray]:
    if not data.two_eyes:
        if eye is not None:
            raise InputError("eye: needs contrast_left and contrast_right; the data have one contrast")
        return units, data.expected
    if eye is None and _mixes_eyes(data) and not data.eye_is_label:
        raise InputError(
            f"eye: {name} takes one contrast, but the eyes' contrasts differ; fit a binocular model, "
            f"or set eye to {', '.join(get_args(Eye))}"
        )
    selected = data.expected if eye is None else eye_series(data, eye)
    contrast = data.contrasts.max(axis=1)
    if eye is not None and not (selected & (contrast > 0)).any():
        raise InputError(f"eye: the data have no '{eye}' conditions above zero contrast")
    return replace(units, contrasts=np.stack([contrast, 0 * contrast], axis=1)), selected


def _gain(
    data: Responses, units: Batch, name: str, eye_is_given: bool, fits_reference: bool
) -> tuple[Batch, np.ndarray, np.ndarray]:
    """The dominant eye alone is the reference; the gain acts on equal contrasts in both eyes."""
    if not data.two_eyes:
        if fits_reference:
            raise InputError(
                f"model: {name} needs contrast_left and contrast_right, "
                "or r_max, c50 and n fixed to a reference"
            )
        return replace(units, contrasts=data.contrasts[:, [0, 0]].copy()), data.expected, data.expected
    if not eye_is_given:
        units = replace(units, right_dominant=_dominance_of_all(units))
    dominant, other = dominant_first(units.contrasts, units.right_dominant).swapaxes(0, 1)
    balanced, reference = (dominant == other) & data.expected, (other == 0) & data.expected & fits_reference
    if not (balanced & (dominant > 0)).any():
        raise InputError(f"model: {name} needs conditions with the same contrast in both eyes")
    if fits_reference and not (reference & (dominant > 0)).any():
        raise InputError(
            f"model: {name} needs monocular conditions, or r_max, c50 and n fixed to a reference"
        )
    return units, balanced | reference, balanced


def _limits(
    data: Responses, model: Model, fixed: Mapping[str, Any], bounds: Mapping[str, Bounds]
) -> tuple[np.ndarray, np.ndarray]:
    lower, upper = np.empty((2, len(data.mean), len(model.bounds)))
    for i, (name, default) in enumerate(model.bounds.items()):
        smallest = SMALLEST.get(name, -math.inf) if isinstance(model, BuiltIn) else -math.inf
        if name == "gain" and model.name == "contrast-gain":
            smallest = 1e-6
        if isinstance(model, DynamicModel):
            smallest = 1e-6 if model.positive[i] else 0.0 if name == "w" else -math.inf
        if name in fixed:
            given = _per_unit(data, name, fixed[name])
            if given.dtype.kind not in "iuf" or np.isinf(given).any() or (np.isnan(given).all()):
                raise InputError(f"fixed: {name} must be a finite number")
            if (given < smallest).any():
                raise InputError(f"fixed: {name} must be at least {smallest:g}, not {np.nanmin(given):g}")
            lower[:, i] = upper[:, i] = given
            continue
        try:
            low, high = (float(limit) for limit in bounds.get(name, default))
        except (TypeError, ValueError):
            raise InputError(
                f"bounds: {name} needs two numbers, (lowest, highest), not {bounds[name]!r}"
            ) from None
        if not low < high:
            raise InputError(f"bounds: the lowest {name} must be under the highest, not {low:g} and {high:g}")
        if (math.isfinite(smallest) and low < 0) or high <= smallest:
            raise InputError(f"bounds: {name} must be positive, not from {low:g} to {high:g}")
        lower[:, i], upper[:, i] = max(low, smallest), high
    return lower, upper


def _per_unit(data: Responses, name: str, value: Any) -> np.ndarray:
    """One value for all units, or a DataArray matched to them by its labels."""
    if not isinstance(value, xr.DataArray):
        if np.ndim(value) and np.shape(value) != data.shape:
            raise InputError(f"fixed: {name} has shape {np.shape(value)}, but the units have {data.shape}")
        return np.broadcast_to(value, data.shape).ravel()
    try:
        labels = {d: data.coords[d].values for d in value.dims if d in value.indexes and d in data.coords}
        sizes = dict(zip(data.dims, data.shape, strict=True))
        spread = value.sel(labels).variable.set_dims(sizes).transpose(*data.dims)
        return np.broadcast_to(spread.values, data.shape).ravel()
    except (KeyError, ValueError):
        raise InputError(
            f"fixed: {name} must have a value for every unit, on the data's dimensions"
        ) from None
