"""Compare models by how well they predict conditions that they were not fitted to."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import xarray as xr

from popsim.errors import InputError, suggest
from popsim.fitting.estimation import estimate, in_chunks
from popsim.fitting.fitter import labelled, total_variation
from popsim.fitting.own_function import Function
from popsim.fitting.problem import Problem, needs_kept, pose, whole_number
from popsim.fitting.responses import Data, Reading, read_responses

MODEL_OPTIONS = list(inspect.signature(pose).parameters)[1:]
TIE = 1e-4


def cross_validate(
    data: Data,
    models: Sequence[str | Function] | Mapping[str, str | Function | Mapping[str, Any]],
    *,
    folds: int = 10,
    seed: int = 0,
    threads: int | None = None,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Each model's error on held-out conditions, and the best model for each unit.

    A unit's conditions are dealt at random into `folds` groups, the same for all models, and each group is
    predicted from a fit to the rest; with no more conditions than folds, each is left out in turn. Blanks
    are never held out, since they set the baseline. A time course is held out whole.

    `models` lists names or functions, or maps labels to them or to options of `fit`, such as
    `{"without w": {"model": "binocular-sum", "dominance": "none"}}`. `reading` goes to `read_responses`.

    Returns `cv_sse` and `cv_r2` along `model`, and `best_model`. Errors within 0.01% are a tie, which the
    model listed first wins. `best_model` is empty for a unit that is flat or too small for some model.

    >>> from popsim.models.contrast_response import Supersaturating
    >>> contrast = xr.DataArray([0, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0], dims="condition")
    >>> cell = Supersaturating(s=1.4)(contrast).assign_coords(contrast=contrast)
    >>> cross_validate(cell, ["naka-rushton", "supersaturating"]).best_model.item()
    'supersaturating'
    """
    folds, seed = whole_number("folds", folds, 2), whole_number("seed", seed, 0)
    candidates = _candidates(models)
    keep, *others = {needs_kept(**options) for options in candidates.values()}
    if others:
        raise InputError(
            "models: must be fitted to the same kind of data: all to means, time courses or a movie"
        )
    responses = read_responses(data, keep=keep, **reading)
    problems = {label: pose(responses, **options) for label, options in candidates.items()}
    first_label, first = next(iter(problems.items()))
    for label, problem in problems.items():
        if not np.array_equal(problem.scored, first.scored):
            raise InputError(
                f"models: {first_label} and {label} fit different conditions, so cannot be compared"
            )

    tested = first.scored & (responses.weight > 0) & responses.contrasts.any(axis=1)
    conditions = responses.conditions_with(tested)
    draws = np.where(conditions, np.random.default_rng(seed).random(conditions.shape), np.inf)
    dealt = draws.argsort(axis=1).argsort(axis=1) % folds
    fold = np.where(tested, dealt.repeat(responses.n_samples, axis=1), -1)
    errors = np.stack(
        [
            in_chunks(partial(_held_out_error, problem, fold), problem, max(1, fold.max() + 1), threads)[
                "sse"
            ]
            for problem in problems.values()
        ]
    )
    errors[:, ~tested.any(axis=1)] = np.nan
    with np.errstate(all="ignore"):
        total = total_variation(responses.mean, responses.weight * tested)
        explained = np.where(total > 0, 1 - errors / total, np.nan)
    labels = np.array(list(problems))
    winner = labels[(errors <= errors.min(axis=0) * (1 + TIE) + 1e-12 * total).argmax(axis=0)]
    best = np.where(np.isnan(explained).any(axis=0), "", winner)

    about = {"best_model": "model with the least held-out error", "model": "", "cv_sse": "", "cv_r2": ""}
    result = labelled(
        responses,
        {name: (best, {"long_name": text}) for name, text in about.items()},  # reserves the names
        {"folds": folds, "seed": seed, "notes": "\n".join(responses.notes)},
    ).drop_vars("model")
    dims, shape = ("model", *result["best_model"].dims), (len(labels), *responses.shape)
    return result.assign(
        cv_sse=(dims, errors.reshape(shape), {"long_name": "weighted squared error on held-out conditions"}),
        cv_r2=(dims, explained.reshape(shape), {"long_name": "share of held-out variance explained"}),
    ).assign_coords(model=labels)


def _candidates(models: Any) -> dict[str, dict[str, Any]]:
    if not isinstance(models, Mapping):
        listed = [models] if isinstance(models, str) or callable(models) else list(models)
        models = {getattr(model, "__name__", str(model)): model for model in listed}
        if len(models) < len(listed):
            raise InputError("models: two have the same name; list each once, or give them labels in a dict")
    if not models:
        raise InputError("models: give at least one")
    candidates = {}
    for label, entry in models.items():
        options = {"model": label, **entry} if isinstance(entry, Mapping) else {"model": entry}
        for option in options:
            if option not in MODEL_OPTIONS:
                raise InputError(
                    f"models: {label} has no option '{option}'; {suggest(option, MODEL_OPTIONS)}"
                )
        candidates[str(label)] = options
    return candidates


def _held_out_error(problem: Problem, fold: np.ndarray, chunk: slice) -> dict[str, np.ndarray]:
    n_units = chunk.stop - chunk.start
    unit, left_out = np.nonzero(np.arange(fold[chunk].max() + 1) <= fold[chunk].max(axis=1, keepdims=True))
    units, held = problem.units.take(chunk.start + unit), fold[chunk][unit] == left_out[:, None]
    prediction = estimate(problem, replace(units, weight=units.weight * ~held)).prediction
    squares = np.where(held, units.weight * (units.response - prediction) ** 2, 0.0)
    return {"sse": np.bincount(unit, squares.sum(axis=1), n_units).astype(float)}
