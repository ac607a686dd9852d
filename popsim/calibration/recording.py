"""Calibration to a recording, from the checks before the search to the labelled result."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import stdtrit

from popsim._core.seeds import stream
from popsim.calibration import ensemble, report
from popsim.calibration.evaluation import Evaluator, Fidelity, Task
from popsim.calibration.keys import Free, Space
from popsim.calibration.local import PULL, LocalModel, Refit, gain_over
from popsim.calibration.observed import observe, window_edges
from popsim.calibration.search import GENERATION_SIZE, descend, explore
from popsim.calibration.session import Session
from popsim.calibration.weights import Error, Means, plain_scaling
from popsim.comparison.matching import Match
from popsim.errors import DivergenceError, InputError
from popsim.recordings.bins import Window
from popsim.recordings.contrasts import blanks
from popsim.recordings.names import EYES
from popsim.recordings.session import by_stimulus, one_session
from popsim.recordings.signals import as_rate, measured_signals
from popsim.simulation.spec_files import SpecSource

_FULL_UNITS = 60_000  # on 6 mm: dense enough for a contact to hear one column's cells
_N_SPARSE, _N_FULL, _N_FOLDS = 32, 20, 5
_SPREAD = 0.25
_COARSE_SD = 0.03  # of a group's range of responses, by which a coarse sheet misses a fine one
_VALUES_PER_KEY, _MOST_KEYS = 3, 16
_NOISE_DRAWS = 400
_POOR_FIT = 2.0


@dataclass(frozen=True)
class RecordingTarget:
    space: Space
    experiment: Session
    means: Means
    edges_ms: NDArray
    labels: dict[str, xr.Variable]  # of the conditions
    is_blank: NDArray[np.bool_]
    notes: list[str]

    def costs(self, generations: int, members: int) -> dict[Fidelity, tuple[int, float]]:
        """About how many measurements of each fidelity there will be, and what each costs."""
        n_keys = len(self.space.keys)
        n_coarse = GENERATION_SIZE * generations + 6 * (n_keys + 5) + round(1.2 * members) + _N_FOLDS
        return {
            "coarse": (n_coarse, 1),
            "careful": (1, 4),
            "sparse": (_N_SPARSE, 2),
            "full": (_N_FULL + n_keys + 6, 8),
        }

    def fit(self, evaluate: Evaluator, generations: int, members: int, seed: int) -> xr.Dataset:
        means, start = self.means, self.space.start
        first, search_seed, *seeds = (
            stream(seed, "calibration sheets").integers(2**31, size=2 + _N_SPARSE + _N_FULL).tolist()
        )
        sparse_seeds, full_seeds = seeds[:_N_SPARSE], seeds[_N_SPARSE:]
        coarse = partial(evaluate, seeds=first, fidelity="coarse")
        rough = plain_scaling(means, _COARSE_SD)

        def rough_residuals(point: NDArray, measured: NDArray) -> NDArray:
            return np.append(rough.used * (means.values - rough(measured)) / rough.sd, PULL * (point - start))

        point = explore(coarse, rough_residuals, start, _SPREAD, generations, search_seed)
        point = descend(coarse, rough_residuals, point, 3)

        # Weights and intervals come from different sheets, or the weights would flatter the intervals.
        sparse = evaluate.on_sheets(point, sparse_seeds, "sparse")
        (here,), (careful,) = (evaluate.on_sheets(point, [first], each) for each in ("coarse", "careful"))
        error, centre = Error(means, sparse), sparse.mean(axis=0)
        gain = gain_over(here, centre, means)

        def residuals(point: NDArray, measured: NDArray) -> NDArray:
            return np.append(error(centre + gain * (measured + careful - 2 * here)), PULL * (point - start))

        point = descend(coarse, residuals, point, 3)
        on_full = evaluate([point], full_seeds, "full")
        stable = [each for each, found in zip(full_seeds, on_full, strict=True) if found is not None]
        sheets = evaluate.on_sheets(point, full_seeds, "full")
        (here,), (careful,) = (evaluate.on_sheets(point, [first], each) for each in ("coarse", "careful"))
        value = sheets.mean(axis=0) + gain_over(here, sheets.mean(axis=0), means) * (careful - here)
        model = LocalModel.at(
            point, value, partial(evaluate, seeds=stable[0], fidelity="full"), coarse, means
        )
        refit = Refit(model, Error(means, sparse, like=value))
        best, at_best = _polished(model, refit, start)
        drawn = ensemble.draw_ensemble(model, refit, best, at_best, sheets, members, stream(seed, "ensemble"))

        # The same two sheets at both points, so that the start is not blamed for their sample of cells.
        at_start = [each for each in evaluate([start], stable[:2], "full") if each is not None]
        before = (
            value + np.mean(at_start, axis=0) - sheets[:2].mean(axis=0)
            if len(at_start) == 2
            else value * np.nan
        )
        held_out = self._held_out(model, sparse, best, at_best, before, seed)
        notes = list(self.notes)
        if drawn.misfit > _POOR_FIT:
            notes.append(
                f"the error is {drawn.misfit:.1f} times what chance would leave, so the circuit or the "
                "stated stimulus misses something; the intervals are widened for that, but may still mislead"
            )
        if len(drawn.points) < members:
            notes.append(
                f"left out {members - len(drawn.points)} of {members} members, which ran away or did not fit"
            )
        found = report.of_keys(self.space, best, drawn, refit)
        found |= report.of_means(refit.error.scaling, self.edges_ms, at_best, before, drawn.models)
        found |= report.of_errors(refit.error.scaling, at_best, before, held_out, drawn.misfit)
        return xr.Dataset(found, self.labels, {"notes": "\n".join(notes), "confidence": ensemble.CONFIDENCE})

    def _held_out(
        self, model: LocalModel, sparse: NDArray, best: NDArray, at_best: NDArray, before: NDArray, seed: int
    ) -> NDArray:
        """(fitted or start, value): each fifth of the conditions as the rest predict it. Blanks are NaN."""
        means = self.means
        shown = stream(seed, "folds").permutation(
            np.setdiff1d(means.condition[means.known], np.flatnonzero(self.is_blank))
        )
        folds = [np.isin(means.condition, shown[fold::_N_FOLDS]) for fold in range(min(_N_FOLDS, shown.size))]
        predicted = np.full((2, at_best.size), np.nan)
        if len(folds) < 2:
            return predicted
        refits = [Refit(model, Error(means, sparse, ~fold, model.value)) for fold in folds]
        points = [refit(best, refit.error(at_best), self.space.start) for refit in refits]
        for fold, refit, own in zip(folds, refits, model(points), strict=True):
            if own is not None:
                predicted[:, fold] = [refit.error.scaling(each)[fold] for each in (own, before)]
        return predicted


def _polished(model: LocalModel, refit: Refit, anchor: NDArray) -> tuple[NDArray, NDArray]:
    """The best point of the local model, and its means."""
    point, means = model.point, model.value
    for _ in range(3):
        step = refit(point, refit.error(means), anchor) - point
        points = [point + step, point + step / 2]
        found = [
            (point, means),
            *((p, m) for p, m in zip(points, model(points), strict=True) if m is not None),
        ]
        point, means = min(found, key=lambda each: refit.cost(each[0], refit.error(each[1]), anchor))
    return point, means


def recording_target(
    opened: xr.Dataset,
    start: Any,
    free: Free | None,
    window_ms: Window | None,
    spec: SpecSource | None,
    changes: Mapping[str, Any] | None,
) -> RecordingTarget:
    """Whatever cannot be calibrated is refused here."""
    notes = opened.attrs.get("notes", "").splitlines()
    if not (names := [each.name for kind, each in measured_signals(opened).items() if kind != "lfp"]):
        raise InputError(
            "source: needs spikes, multi-unit activity or imaging; a field potential is not fitted"
        )
    original = one_session(opened[names], notes)
    is_result = original.attrs.get("content") == "result" and "spec" in original.attrs
    recording = original if is_result else by_stimulus(original, notes)
    match = Match(original, recording, start, spec, changes, option="start", n_units=_FULL_UNITS)
    signals = measured_signals(recording)
    first, record = next(iter(signals.values())), match.spec.record
    if window_ms is not None and (np.shape(window_ms) != (2,) or not window_ms[0] < window_ms[1]):
        raise InputError(f"window_ms: give a start and a later stop, not {window_ms!r}")
    if "time" in first.dims:
        edges_ms = window_edges(first, window_ms)
    else:
        edges_ms = np.array(window_ms or (0, record.end_ms), float)
        notes.append(
            f"took the responses as means from {edges_ms[0]:g} to {edges_ms[1]:g} ms; the window_ms option "
            "changes that"
        )
    shown = np.flatnonzero(~match.unknown)
    observed = []
    for name, signal in signals.items():
        own = observe(name, signal.isel(condition=shown), edges_ms, is_result, notes)
        observed.append(
            own.times(float(as_rate(xr.DataArray(1.0, name=signal.name), recording)), "spikes/s")
            if signal.name == "spike_count" and "time" in signal.dims
            else own
        )
    means = Means(observed)
    conditions = first.isel(condition=shown).reset_coords(
        [n for n, c in first.coords.items() if c.dims != ("condition",) and n not in first.dims], drop=True
    )
    space = Space.of(match.spec.population, _default_keys(conditions, edges_ms) if free is None else free)
    places = original["condition"].values[shown] if is_result else shown
    session = Session.of(match.spec, places, [each.groups for each in observed], edges_ms, space)
    try:
        at_start = session.measure(space, Task(tuple(space.start), 0, "coarse"))
    except DivergenceError as error:
        raise InputError(f"start: {error}; start from a preset that is stable under this stimulus") from None
    _require_response(means, at_start, len(space.keys))
    labels = {
        str(name): c.variable
        for name, c in conditions.coords.items()
        if c.dims == ("condition",) and name != "n_trials"
    }
    is_blank = np.broadcast_to(blanks(conditions).values, shown.size)
    return RecordingTarget(space, session, means, edges_ms, labels, is_blank, notes + match.notes)


def _default_keys(signal: xr.DataArray, edges_ms: NDArray) -> list[str]:
    """A few that this design can show."""
    keys = []
    if EYES[0] in signal.coords:
        left, right = (np.nan_to_num(np.broadcast_to(signal[eye], signal.sizes["condition"])) for eye in EYES)
        keys += ["monocular_semisaturation"] * (np.unique(np.append(np.maximum(left, right), 0)).size > 2)
        has_each_eye = (left > right).any() and (right > left).any()
        keys += ["eye_gain_right"] * bool(has_each_eye)
        keys += ["interocular_weight"] * bool((left != right).any() and (left * right).any())
    keys += ["latency_ms", "transience"] * bool(edges_ms.size > 5)
    if not keys:
        raise InputError("free: name the keys to fit, since this design shows neither contrast nor time")
    return [f"parameters.{key}" for key in keys]


def _require_response(means: Means, at_start: NDArray, n_keys: int) -> None:
    """Only values that stand out from the noise can bear a key."""
    if not means.known.any() or not means.ranges.any():
        raise InputError("source: has no response to fit; its means are the same throughout")
    scaling = plain_scaling(means)
    spare = int(means.known.sum()) - means.n_nuisances
    if n_keys * _VALUES_PER_KEY > spare or n_keys > _MOST_KEYS:
        most = min(max(spare, 0) // _VALUES_PER_KEY, _MOST_KEYS)
        raise InputError(
            f"free: {n_keys} key{'s are' if n_keys > 1 else ' is'} more than the data can bear, which is "
            f"{most}: they have {means.known.sum():,} means, scales and baselines take {means.n_nuisances}, "
            f"and each of up to {_MOST_KEYS} keys takes {_VALUES_PER_KEY}"
        )

    def variation(values: NDArray) -> float:
        return float(scaling.weight @ (values - scaling.level(values)) ** 2)

    found = variation(means.values)
    if means.has_trials.all():
        responds = found > 1.1 * max(
            map(variation, means.trial_noise(_NOISE_DRAWS, stream(0, "no response")))
        )
    else:  # then the data must at least resemble the starting preset's response
        unexplained = scaling.weight @ (means.values - scaling(at_start)) ** 2
        responds = (found - unexplained) * spare > stdtrit(spare, 0.99) ** 2 * unexplained * (
            means.scale.max() + 1
        )
    if not responds:
        raise InputError("source: has no response to fit; its means vary no more than noise would make them")
