"""Calibration to a recording, on ever finer sheets."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.seeds import stream
from popsim.calibration import ensemble, report
from popsim.calibration.evaluation import Evaluator, Fidelity
from popsim.calibration.keys import Space
from popsim.calibration.local import PULL, LocalModel, Refit, gain_over
from popsim.calibration.search import GENERATION_SIZE, Measure, descend, explore
from popsim.calibration.session import Session
from popsim.calibration.weights import Error, Means, plain_scaling
from popsim.recordings.contrasts import blanks

_N_SPARSE, _N_FULL, _N_FOLDS = 32, 20, 5
_SPREAD = 0.25
_COARSE_SD = 0.03  # of a group's range of responses, by which a coarse sheet misses a fine one


@dataclass(frozen=True)
class RecordingTarget:
    space: Space
    experiment: Session
    means: Means
    edges_ms: NDArray
    conditions: xr.DataArray  # for their labels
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
        draws = stream(seed, "calibration sheets").integers(2**31, size=2 + _N_SPARSE + _N_FULL).tolist()
        (coarse_seed, search_seed), sparse_seeds, full_seeds = draws[:2], draws[2:-_N_FULL], draws[-_N_FULL:]
        means, start = self.means, self.space.start
        coarse = partial(evaluate, seeds=coarse_seed, fidelity="coarse")

        def coarse_and_careful(point: NDArray) -> list[NDArray]:
            return [evaluate.on_sheets(point, [coarse_seed], each)[0] for each in ("coarse", "careful")]

        point = self._roughly(coarse, generations, search_seed)
        # Weights and intervals come from different sheets, or the weights would flatter the intervals.
        sparse = evaluate.on_sheets(point, sparse_seeds, "sparse")
        point = self._with_weights(coarse, point, sparse, *coarse_and_careful(point))

        sheets = evaluate.on_sheets(point, full_seeds, "full")
        on_full = zip(full_seeds, evaluate([point], full_seeds, "full"), strict=True)
        stable = [each for each, found in on_full if found is not None]
        here, careful = coarse_and_careful(point)
        value = sheets.mean(axis=0) + gain_over(here, sheets.mean(axis=0), means) * (careful - here)
        model = LocalModel.at(
            point, value, partial(evaluate, seeds=stable[0], fidelity="full"), coarse, means
        )
        refit = Refit(model, Error(means, sparse, like=value))
        best, at_best = _polished(model, refit, start)
        drawn = ensemble.draw_ensemble(model, refit, best, at_best, sheets, members, stream(seed, "ensemble"))

        # The same two sheets at both points, so that the start is not blamed for their sample of cells.
        at_start = [
            value * np.nan if each is None else each for each in evaluate([start], stable[:2], "full")
        ]
        before = value + np.mean(at_start - sheets[:2], axis=0)
        held_out = self._held_out(model, sparse, best, at_best, before, seed)
        found = report.of_keys(self.space, best, drawn, refit)
        found |= report.of_means(refit.error.scaling, self.edges_ms, at_best, before, drawn.models)
        found |= report.of_errors(refit.error.scaling, at_best, before, held_out, drawn.misfit)
        notes = "\n".join([*self.notes, *report.warnings(drawn, members)])
        return xr.Dataset(found, self.conditions.coords, {"notes": notes, "confidence": ensemble.CONFIDENCE})

    def _roughly(self, coarse: Measure, generations: int, seed: int) -> NDArray:
        scaling, start = plain_scaling(self.means, _COARSE_SD), self.space.start

        def residuals(point: NDArray, measured: NDArray) -> NDArray:
            misses = scaling.used * (self.means.values - scaling(measured)) / scaling.sd
            return np.append(misses, PULL * (point - start))

        return descend(coarse, residuals, explore(coarse, residuals, start, _SPREAD, generations, seed), 3)

    def _with_weights(
        self, coarse: Measure, point: NDArray, sparse: NDArray, here: NDArray, careful: NDArray
    ) -> NDArray:
        """`here` and `careful` are the coarse sheet's means at `point`, in long and in short steps."""
        error, centre = Error(self.means, sparse), sparse.mean(axis=0)
        gain = gain_over(here, centre, self.means)

        def residuals(point: NDArray, measured: NDArray) -> NDArray:
            corrected = centre + gain * (measured + careful - 2 * here)
            return np.append(error(corrected), PULL * (point - self.space.start))

        return descend(coarse, residuals, point, 3)

    def _held_out(
        self, model: LocalModel, sparse: NDArray, best: NDArray, at_best: NDArray, before: NDArray, seed: int
    ) -> NDArray:
        """(fitted or start, value): each fifth of the conditions as the rest predict it. Blanks are NaN."""
        means = self.means
        shown = stream(seed, "folds").permutation(
            np.setdiff1d(means.condition[means.known], np.flatnonzero(blanks(self.conditions)))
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
