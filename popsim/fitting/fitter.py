"""`fit`: many units' parameters, with their errors and flags, as one Dataset."""

import math
from collections.abc import Container, Hashable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from popsim._core.limits import MAX_RESAMPLES, check_memory
from popsim._core.threads import thread_count
from popsim._version import __version__
from popsim.analysis.selection import adjusted_r2, aicc
from popsim.errors import InputError
from popsim.fitting.catalogue import BUILT_IN, DYNAMIC, MODEL_NAMES, Bounds, BuiltIn, model_name
from popsim.fitting.course_prediction import predict_courses
from popsim.fitting.dynamic_model import DynamicModel
from popsim.fitting.estimation import estimate, in_chunks
from popsim.fitting.kernels import BASELINE, R_MAX
from popsim.fitting.landmarks import landmarks
from popsim.fitting.normalization_model import SelfNormalizingUnit
from popsim.fitting.own_function import Function, OwnFunction
from popsim.fitting.problem import (
    DEFAULT_STARTS,
    Dominance,
    Eye,
    Problem,
    needs_kept,
    pools_eyes,
    pose,
    whole_number,
)
from popsim.fitting.responses import Data, Reading, Responses, read_responses
from popsim.fitting.trial_noise import has_repeats, variance_from_trials
from popsim.fitting.uncertainty import bootstrap_intervals, propagate_noise

NOISY_BELOW_ADJUSTED_R2 = 0.5
FEWEST_RESAMPLES = 20

LONG_NAMES = {
    "r_max": "response scale",
    "c50": "semi-saturation contrast",
    "n": "exponent",
    "baseline": "response to a blank",
    "s": "supersaturation exponent",
    "w": "weight of the non-dominant eye",
    "gain": "gain on the reference curve",
}
STATISTICS = {
    "sse": "weighted squared error of the condition means",
    "r2": "share of variance explained",
    "adjusted_r2": "adjusted share of variance explained",
    "aicc": "corrected Akaike information criterion",
    "n_points": "conditions in the squared error",
    "n_parameters": "parameters fitted to them",
    "n_missing": "responses skipped as missing",
    "converged": "the search settled on an optimum",
    "at_bound": "a fitted parameter lies on its bound",
    "undetermined": "the data do not determine a parameter",
    "flat": "no response to contrast",
    "noisy": f"adjusted R2 under {NOISY_BELOW_ADJUSTED_R2}",
    "incomplete": "a condition has no response, or there are too few to fit",
    "flags": "every flag, in words",
}


def fit(
    data: Data,
    model: str | Function,
    *,
    fixed: Mapping[str, Any] | None = None,
    free: str | Sequence[str] = (),
    bounds: Mapping[str, Bounds] | None = None,
    initial: Mapping[str, float] | None = None,
    dominance: Dominance | None = None,
    eye: Eye | None = None,
    starts: int = DEFAULT_STARTS,
    bootstrap: int = 0,
    confidence: float = 0.95,
    seed: int = 0,
    threads: int | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Fit a model to every unit by bounded, multi-start least squares, weighted by the number of trials.

    The bounds and procedures are those of Mitchell (2024), sections 1.3.5 and 2.5.8. A unit that cannot be
    fitted is flagged and never stops the others.

    Parameters
    ----------
    data
        A recording, a simulator result or a labelled DataArray; see `read_responses`, which takes `reading`.
    model
        One of `MODEL_NAMES`, or your own `function(contrast, a, b, ...)` or
        `function(contrast_left, contrast_right, a, b, ...)`. `dynamic-normalization`, and a function with an
        argument called `time` (each bin's centre, in ms), are fitted to time courses; `population-gain` is
        fitted to an imaging movie.
    fixed
        Parameters to hold: a number, or a DataArray with a value for each unit. Also `dominant_eye`, and
        for a dynamic model the stimulus's `duration_ms`, if the data do not state it.
    free
        `"baseline"` fits the baseline, which is otherwise the mean blank response, or 0 without blanks.
        Likewise a constant that a dynamic model holds at its published value.
    bounds
        `(lowest, highest)` for any parameter. Bounding the baseline frees it.
    initial
        First guesses for your own function, in place of its default arguments.
    dominance
        How a binocular rule gets `w`: `"joint"` (the default) fits it with the rest, `"monocular"` takes it
        from the monocular conditions first, as the thesis does, and `"none"` sets it to 1.
    eye
        Which conditions of two-eye data a model of one contrast is fitted to.
    starts
        Searches for each unit. A joint fit makes this many for each choice of dominant eye, and
        `supersaturating` for each half of the range of `s`.
    bootstrap, confidence, seed
        The number of resamples for the intervals `<parameter>_low` and `<parameter>_high`, their level, and
        the seed of the resampling. Nothing else is random.

    Returns
    -------
    The parameters, `<parameter>_se`, `sse`, `r2`, `adjusted_r2`, `aicc`, `converged` and the flags, on the
    data's other dimensions. A built-in model also gives the `peak_contrast` and the `half_max_contrast` of
    its curve up to a contrast of 1. `attrs["notes"]` says what was converted, pooled or skipped.

    >>> from popsim.models.contrast_response import NakaRushton
    >>> contrast = xr.DataArray([0, 0.05, 0.1, 0.22, 0.45, 0.9], dims="condition")
    >>> cells = NakaRushton(r_max=30, c50=xr.DataArray([0.1, 0.3], dims="unit"), n=2, baseline=4)
    >>> fits = fit(cells(contrast).assign_coords(contrast=contrast), "naka-rushton")
    >>> fits.c50.values.round(6).tolist()
    [0.1, 0.3]
    """
    if whole_number("bootstrap", bootstrap, 0, MAX_RESAMPLES):
        whole_number("bootstrap", bootstrap, FEWEST_RESAMPLES)
    if not 0 < confidence < 1:
        raise InputError(f"confidence: must lie between 0 and 1, such as 0.95, not {confidence!r}")
    whole_number("seed", seed, 0)
    keep = needs_kept(model, fixed=fixed, bounds=bounds, initial=initial)
    responses = read_responses(data, keep=keep, **reading)
    problem = pose(
        responses,
        model,
        fixed=fixed,
        free=free,
        bounds=bounds,
        initial=initial,
        dominance=dominance,
        eye=eye,
        starts=starts,
    )
    if taken := [name for name in problem.names if name in STATISTICS]:
        raise InputError(f"model: a parameter cannot be called '{taken[0]}', which names a result")
    if bootstrap and responses.courses is not None and responses.courses.trials is None:
        raise InputError("bootstrap: time courses are resampled as whole trials, and these have no repeats")
    # One unit's resamples are drawn and fitted together, on each thread.
    per_resample = 40 * int(responses.count.sum(axis=1).max()) + 200 * responses.mean.shape[1]
    if responses.courses is not None:  # their trials are counted, not copied
        per_resample = 100 * responses.mean.shape[1]
    n_running = min(thread_count(threads), len(responses.mean))
    check_memory(
        "bootstrap", "the resamples", bootstrap * per_resample * n_running, "use fewer, or fewer threads"
    )
    found = in_chunks(
        lambda chunk: _fit_chunk(problem, responses, chunk, bootstrap, confidence, seed),
        problem,
        1 + bootstrap,
        threads,
    )

    variables = _parameter_variables(problem, found, responses.units)
    if isinstance(problem.model, BuiltIn):
        variables |= landmarks(problem.model.name, dict(zip(problem.names, found["values"].T, strict=True)))
    statistics = _statistics(problem, responses, found)
    variables |= {name: (statistics[name], {"long_name": text}) for name, text in STATISTICS.items()}
    notes = [*responses.notes, *problem.notes]
    notes += _course_notes(found, is_movie=keep == "movie") if keep else []
    if pools_eyes(responses, problem.model, eye):
        notes.append("pooled over eye; the by option fits a label's values separately")
    if problem.baseline_from_blank and (lacking := int(found["lacks_blank"].sum())):
        notes.append(f"baseline set to 0 in {lacking:,} of {len(responses.mean):,} fits, which have no blank")
    settings: dict[str, Any] = {"dominance": problem.dominance, "eye": eye, "starts": problem.starts}
    settings |= {"bootstrap": bootstrap, "confidence": confidence, "seed": seed} if bootstrap else {}
    if responses.courses is not None:
        widths_ms = np.diff(responses.courses.bins_ms, axis=0)
        settings["step_ms"] = float(widths_ms.mean()) if np.ptp(widths_ms) < 0.01 * widths_ms.min() else None
        settings["held"] = " ".join(np.array(problem.names)[~problem.free])
    attrs = {"model": problem.model.name, "parameters": " ".join(problem.names), "notes": "\n".join(notes)}
    return labelled(responses, variables, attrs | {k: v for k, v in settings.items() if v is not None})


def predict(
    fits: xr.Dataset,
    *contrasts: ArrayLike,
    model: Function | None = None,
    time: ArrayLike | None = None,
    x: ArrayLike | None = None,
) -> xr.DataArray:
    """The fitted curves at one contrast, or at a left and a right one. Plain lists lie along `condition`.

    Give `model` again if it was your own function. A gain model gives the curve with its gain applied. With
    plain lists, a label of the fits that is called `condition` becomes `input_condition`.

    A model that takes time needs `time`, in ms. As in a recording, each time starts a bin, which is as wide
    as those that were fitted. `population-gain` also needs `x`, in mm.

    >>> fits = xr.Dataset({"r_max": 10, "c50": 0.2, "n": 2, "baseline": 1}, attrs={"model": "naka-rushton"})
    >>> predict(fits, [0, 0.2]).values.tolist()
    [1.0, 6.0]
    """
    name = fits.attrs.get("model")
    if model is not None and not callable(model) and model_name(model) != name:
        raise InputError(f"model: these fits are of {name}, not of {model}")
    if model is None and name not in MODEL_NAMES:
        raise InputError("model: these fits are not of a built-in model; pass the function that was fitted")
    own = OwnFunction(model, known_parameters=list(map(str, fits.data_vars))) if callable(model) else None
    takes_time = own.takes_time if own else name in DYNAMIC
    if not takes_time and (time is not None or x is not None):
        raise InputError(f"{'x' if time is None else 'time'}: {name} takes only contrasts")
    needed = count_eyes(fits, model)
    if len(contrasts) != needed:
        wanted = "a left and a right contrast" if needed == 2 else "one"
        raise InputError(f"contrasts: {own.name if own else name} takes {wanted}")
    if any(np.ndim(c) > 1 and not isinstance(c, xr.DataArray) for c in contrasts):
        raise InputError("contrasts: give a DataArray for more than one dimension")
    listed = any(np.ndim(c) and not isinstance(c, xr.DataArray) for c in contrasts)
    if listed and "condition" in (*fits.coords, *fits.dims):
        # Otherwise each of the user's conditions would be paired with one contrast of the list.
        fits = fits.rename(condition=_input_name("condition", fits.variables))
    eyes = [
        c if isinstance(c, xr.DataArray) else xr.DataArray(c, dims=["condition"][: np.ndim(c)])
        for c in contrasts
    ]
    if takes_time:
        return predict_courses(fits, eyes, own, time, x)
    chosen = own or BUILT_IN[str(name)]
    values = {parameter: fits[parameter] for parameter in chosen.bounds}
    if isinstance(chosen, OwnFunction):
        arrays = xr.broadcast(*eyes, *values.values())
        along = [dim for dim in arrays[0].dims if dim not in fits.dims]
        arrays = tuple(array.transpose(*along, ...) for array in arrays)
        n_points = math.prod(arrays[0].shape[: len(along)])
        grid = np.stack([array.values.reshape(n_points, -1).T for array in arrays], axis=1).astype(float)
        response = chosen.predict(grid[:, :needed], grid[:, needed:, 0]).T.reshape(arrays[-1].shape)
        return arrays[-1].copy(data=response).drop_attrs(deep=False).rename("response")
    # A flat unit has no shape, and needs none.
    values = {key: value.where(value.notnull() | (fits["r_max"] != 0), 1.0) for key, value in values.items()}
    if chosen.design == "binocular":
        values["dominant_eye"] = xr.where(fits["dominant_eye"] == "right", "right", "left")
    return chosen.equation(**values)(*eyes).drop_attrs(deep=False).rename("response")


def count_eyes(fits: xr.Dataset, model: Function | None) -> int:
    """How many contrasts the fitted model takes. `model` is as given to `predict`."""
    if callable(model):
        return OwnFunction(model, known_parameters=list(map(str, fits.data_vars))).n_eyes
    name = fits.attrs["model"]
    return 1 + ("w" in fits.data_vars if name in DYNAMIC else name.startswith("binocular"))


def labelled(
    data: Responses, variables: Mapping[str, tuple[np.ndarray, dict[str, str]]], attrs: dict[str, Any]
) -> xr.Dataset:
    """Flat results on the data's dimensions. A label with a result's name gets the prefix `input_`."""
    labels = (*data.coords, *data.dims)
    renamed = {name: _input_name(name, labels) for name in labels if name in variables}
    coords = data.coords
    if clashes := {old: new for old, new in renamed.items() if old in coords}:
        coords = coords.to_dataset().rename(clashes).coords
    dims = tuple(renamed.get(dim, dim) for dim in data.dims)
    return xr.Dataset(
        {
            name: xr.Variable(dims, values.reshape(data.shape), about)
            for name, (values, about) in variables.items()
        },
        coords,
        attrs | {"popsim_version": __version__},
    )


def _input_name(name: Hashable, taken: Container[Hashable]) -> str:
    renamed = f"input_{name}"
    return _input_name(renamed, taken) if renamed in taken else renamed


def total_variation(response: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each unit's weighted squared error about its mean; 0 where that is only single-precision rounding."""
    centre = (weight * response).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True)
    total = (weight * (response - centre) ** 2).sum(axis=1)
    return np.where(total <= 1e-13 * (weight * response**2).sum(axis=1), 0.0, total)


def _fit_chunk(
    problem: Problem, data: Responses, chunk: slice, resamples: int, confidence: float, seed: int
) -> dict[str, np.ndarray]:
    units = problem.units.take(chunk)
    fitted = estimate(problem, units)
    used, values = units.weight > 0, fitted.values.copy()
    failed = np.isnan(values).any(axis=1)
    squares = np.where(used, units.weight * (units.response - fitted.prediction) ** 2, 0.0)
    has_blank = (used & ~units.contrasts.any(axis=1)).any(axis=1)
    variance, undetermined, expected_sse, influence = propagate_noise(problem, units, fitted)
    n_rows = (data.count[chunk] * used).sum(axis=1)
    has_spare_rows = n_rows > problem.free.sum() + problem.baseline_from_blank * has_blank
    # Trials show the noise directly, so their scatter joins the residuals of the means.
    noise = (squares + data.scatter[chunk] * used).sum(axis=1) / (expected_sse + n_rows - used.sum(axis=1))
    errors = np.sqrt(variance * np.where(has_spare_rows & ~failed, noise, np.nan)[:, None])
    lacks_repeats = np.zeros(len(values), bool)
    if data.courses is not None:
        for row in np.flatnonzero(~failed):
            lacks_repeats[row] = not has_repeats(data, chunk.start + row, used[row])
            if not lacks_repeats[row]:
                spread = variance_from_trials(data, chunk.start + row, used[row], influence[row])
                errors[row] = np.where(np.isnan(variance[row]), np.nan, np.sqrt(spread))
    vague = np.zeros(values.shape, bool)
    if isinstance(problem.model, DynamicModel):
        vague = problem.model.too_vague(values, errors) & problem.free
    if data.courses is not None and data.courses.keep == "movie":
        errors[lacks_repeats] = np.nan  # neighbouring pixels are never independent

    weight = units.weight * problem.scored[chunk]
    total = total_variation(units.response, weight)
    sse = np.where(failed, np.nan, (squares * problem.scored[chunk]).sum(axis=1))
    flat, shapeless = (total == 0) & ~failed, np.zeros(values.shape, bool)
    if isinstance(problem.model, BuiltIn | DynamicModel):
        flat |= values[:, R_MAX] == 0
        shapeless = (values[:, [R_MAX]] == 0) & problem.free
        shapeless[:, [R_MAX, BASELINE]] = False
        values[shapeless] = np.nan
    listed, observed = data.conditions_with(problem.selected[chunk]), data.conditions_with(used)
    found = {
        "values": values,
        "se": errors,
        "right_dominant": fitted.right_dominant,
        "sse": sse,
        "r2": np.where(total > 0, 1 - sse / total, np.nan),
        "n_points": (weight > 0).sum(axis=1),
        "converged": fitted.converged & ~flat,
        "bounded": problem.free & ((values <= units.lower) | (values >= units.upper)) & ~flat[:, None],
        "undetermined": (undetermined | vague) & ~(failed | flat)[:, None],
        "flat": flat,
        "incomplete": fitted.too_few | (listed & ~observed).any(axis=1),
        "lacks_blank": ~has_blank & ~failed,
        "lacks_repeats": lacks_repeats,
    }
    if isinstance(problem.model, SelfNormalizingUnit):
        residuals = units.response - fitted.prediction
        found["misses_offset"] = problem.model.misses_offset(residuals, units.weight, fitted.values)
    if resamples:
        limits = bootstrap_intervals(problem, data, chunk, fitted, expected_sse, resamples, confidence, seed)
        found["low"], found["high"] = np.where(np.isnan(values) | undetermined, np.nan, limits)
    return found


def _course_notes(found: dict[str, np.ndarray], is_movie: bool) -> list[str]:
    errors = "are empty" if is_movie else "take the bins' noise to be independent"
    texts = {
        "lacks_repeats": f"have no repeated trials, so their standard errors {errors}",
        "misses_offset": "seem pulled by a response to the stimulus's end; the window_ms option excludes it",
    }
    return [
        f"{found[key].sum():,} of {found[key].size:,} fits {text}"
        for key, text in texts.items()
        if key in found and found[key].any()
    ]


def _parameter_variables(
    problem: Problem, found: dict[str, np.ndarray], response_units: str
) -> dict[str, tuple[np.ndarray, dict[str, str]]]:
    kinds = {
        "values": "{}",
        "se": "standard error of {}",
        "low": "lower limit of {}",
        "high": "upper limit of {}",
    }
    variables = {}
    for kind, text in kinds.items():
        for i, name in enumerate(problem.names if kind in found else ()):
            long_name, units = _described(problem, name, response_units)
            about = {"long_name": text.format(long_name)} | ({"units": units} if units else {})
            variables[name if kind == "values" else f"{name}_{kind}"] = found[kind][:, i], about
        if kind == "values" and problem.model.design in ("binocular", "gain"):
            unknown = np.isnan(found["values"]).any(axis=1) | (problem.dominance == "none")
            if problem.model.design == "gain":
                unknown |= (problem.selected == problem.scored).all(axis=1)
            eyes = np.where(unknown, "", np.where(found["right_dominant"], "right", "left"))
            variables["dominant_eye"] = eyes, {"long_name": "dominant eye"}
    return variables


def _described(problem: Problem, name: str, response_units: str) -> tuple[str, str]:
    """A parameter's long name and units."""
    if isinstance(problem.model, DynamicModel):
        parameter = problem.model.parameters[name]
        return parameter.about, parameter.units or response_units
    if isinstance(problem.model, BuiltIn):
        return LONG_NAMES[name], response_units if name in ("r_max", "baseline") else "1"
    return name, ""


def _statistics(problem: Problem, data: Responses, found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    # A gain's reference curve is fitted to other conditions than those that it is scored on.
    with_reference = problem.model.design == "gain" and problem.free[R_MAX:BASELINE].any()
    n_parameters = np.full(len(data.mean), problem.free[-1] if with_reference else problem.free.sum(), int)
    adjusted = adjusted_r2(found["r2"], found["n_points"], n_parameters)
    noisy = (np.where(np.isnan(adjusted), found["r2"], adjusted) < NOISY_BELOW_ADJUSTED_R2) & ~found["flat"]
    unfitted = np.isnan(found["sse"]) & found["incomplete"]
    words = {
        "not converged": ~found["converged"] & ~found["flat"] & ~unfitted,
        "flat": found["flat"],
        "noisy": noisy,
        "incomplete": found["incomplete"],
    }
    words |= {f"{name} at bound": found["bounded"][:, i] for i, name in enumerate(problem.names)}
    words |= {f"{name} undetermined": found["undetermined"][:, i] for i, name in enumerate(problem.names)}
    raised, texts = np.stack(list(words.values()), axis=1), np.array(list(words))
    flags = [""] * len(raised)
    for unit in np.flatnonzero(raised.any(axis=1)):
        flags[unit] = "; ".join(texts[raised[unit]])
    return found | {
        "adjusted_r2": adjusted,
        "aicc": aicc(found["sse"], found["n_points"], n_parameters),
        "n_parameters": n_parameters,
        "n_missing": data.n_missing,
        "at_bound": found["bounded"].any(axis=1),
        "undetermined": found["undetermined"].any(axis=1),
        "noisy": noisy,
        "flags": np.array(flags),
    }
