"""The variables of a calibration's Dataset."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim.calibration import ensemble
from popsim.calibration.keys import Space
from popsim.calibration.local import Refit
from popsim.calibration.weights import Scaling

Variables = dict[str, Any]
_POOR_FIT = 2.0


def of_keys(
    space: Space, best: NDArray, drawn: ensemble.Ensemble | None = None, refit: Refit | None = None
) -> Variables:
    names = np.array([key.name for key in space.keys], object)
    columns = {
        "value": (space.values(best), "best value"),
        "start": ([key.start for key in space.keys], "value in the starting preset"),
        "lowest": ([key.low for key in space.keys], "lower end of the range searched"),
        "highest": ([key.high for key in space.keys], "upper end of the range searched"),
        "at_bound": (ensemble.on_bound(best), "the best value rests on an end of its range"),
    }
    flags = [["at bound"] * bool(each) for each in ensemble.on_bound(best)]
    found: Variables = {"key": ("key", names)}
    if drawn is not None and refit is not None:
        ends = ensemble.limits(best, drawn)
        partners, is_open = (
            [", ".join(names[each]) for each in ensemble.partners(ends, refit)],
            ensemble.undetermined(ends),
        )
        for own, others, wide, cut in zip(
            flags, partners, is_open, ensemble.on_bound(ends[0]) | ensemble.on_bound(ends[1]), strict=True
        ):
            own += ["interval reaches a bound"] * bool(cut and not own and not wide)
            own += ["undetermined"] * bool(wide) + [f"acts with {others}"] * bool(others)
        columns |= {
            "low": (space.values(ends[0]), "lower end of the interval"),
            "high": (space.values(ends[1]), "upper end of the interval"),
            "undetermined": (is_open, "the interval covers over half of the range"),
            "acts_with": (np.array(partners, object), "keys that the data cannot separate from this one"),
        }
        found["members"] = (
            ("member", "key"),
            space.values(drawn.points),
            {"long_name": "parameter sets that fit"},
        )
    columns["flags"] = (np.array(["; ".join(each) for each in flags], object), "every flag, in words")
    return found | {name: ("key", values, {"long_name": text}) for name, (values, text) in columns.items()}


def of_means(
    scaling: Scaling, edges_ms: NDArray, at_best: NDArray, before: NDArray, members: NDArray
) -> Variables:
    """Each signal's means and the sheet's, on the recording's scale."""
    means, fitted = scaling.means, scaling(at_best)
    band = (
        ensemble.interval(np.array([scaling(each) for each in members]))
        if len(members)
        else [fitted * np.nan] * 2
    )
    scale = scaling.scale(at_best)
    rows = {
        "data": (np.where(means.known, means.values, np.nan), "mean of the recording"),
        "error": (np.where(means.has_trials, means.noise_sd, np.nan), "its standard error over trials"),
        "model": (fitted, "mean of the fitted sheets"),
        "model_low": (band[0], "lower end of the ensemble's interval"),
        "model_high": (band[1], "upper end of the ensemble's interval"),
        "start": (scaling(before), "mean of the starting preset's sheets"),
    }
    about = {"units": "ms", "long_name": "start of the window, from stimulus onset"}
    found: Variables = {
        "time": ("time", edges_ms[:-1], about | {"step_ms": float(edges_ms[1] - edges_ms[0])})
    }
    for number, signal in enumerate(means.signals):
        group = f"{signal.name}_group"
        found[group] = (group, np.array(signal.groups.names, object))
        for name, (values, text) in rows.items():
            attrs = {"long_name": text, "units": signal.units}
            found[f"{signal.name}_{name}"] = (
                ("condition", group, "time"),
                means.parts(values)[number],
                attrs,
            )
        own_scale, baseline = (
            means.parts(each)[number][0].mean(axis=-1) for each in (scale, fitted - scale * at_best)
        )
        found[f"{signal.name}_scale"] = (group, own_scale, {"long_name": "factor on the sheet's signal"})
        found[f"{signal.name}_baseline"] = (
            group,
            baseline,
            {"long_name": "what is then added", "units": signal.units},
        )
    return found


def of_errors(
    scaling: Scaling, at_best: NDArray, before: NDArray, held_out: NDArray, misfit: float
) -> Variables:
    data = scaling.means.values

    def explained(predicted: NDArray) -> float:
        weight = scaling.weight * np.isfinite(predicted)
        total = weight @ (data - scaling.level(data)) ** 2
        return float(1 - weight @ np.nan_to_num(data - predicted) ** 2 / total) if total else np.nan

    shares = {
        "r2": (scaling(at_best), "by the fit"),
        "r2_start": (scaling(before), "by the starting preset"),
        "r2_held_out": (held_out[0], "in conditions that were held out of the fit"),
        "r2_held_out_start": (held_out[1], "in those conditions by the starting preset"),
    }
    found = {
        name: xr.Variable(
            (), explained(predicted), {"long_name": f"share of the weighted variance explained {text}"}
        )
        for name, (predicted, text) in shares.items()
    }
    known_misfit = misfit if scaling.means.has_trials.all() else np.nan
    return found | {
        "misfit": xr.Variable((), known_misfit, {"long_name": "squared error / what chance would leave"})
    }


def warnings(drawn: ensemble.Ensemble, members: int) -> list[str]:
    notes = []
    if drawn.misfit > _POOR_FIT:
        notes.append(
            f"the error is {drawn.misfit:.1f} times what chance would leave, so the circuit or the stated "
            "stimulus misses something; the intervals are widened for that, but may still mislead"
        )
    if lost := members - len(drawn.points):
        notes.append(f"left out {lost} of {members} members, which ran away or did not fit")
    return notes
