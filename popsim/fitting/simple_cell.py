"""Fitting the binocular simple cell to complex F1 responses, as Truchard, Ohzawa & Freeman (2000) did."""

import math
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.optimize import nnls

from popsim._core.arguments import require_labelled
from popsim.analysis.gain import split_gains
from popsim.errors import InputError, suggest
from popsim.fitting import _simple_cell_variants as variants
from popsim.fitting._simple_cell_block import Block, read_block

__all__ = ["VARIANTS", "fit_simple_cell"]

VARIANTS = tuple(variants.VARIANTS)
"""The rows of the paper's Table 1, in order, and then its interocular-suppression reading."""

# A signal this far below the other eye's is rounding error, and has no gain to speak of.
_NEGLIGIBLE = 1e-6
# No point's variance is taken to be below this fraction of the mean, or silent conditions would rule the fit.
_VARIANCE_FLOOR = 0.05


def fit_simple_cell(
    f1: xr.DataArray,
    variant: str = "standard",
    *,
    varied_eye: Literal["left", "right"] | None = None,
    fixed_contrast: float | None = None,
    phase: str | None = None,
    shifted_eye: Literal["left", "right"] | None = None,
    reference_contrast: float | None = None,
) -> xr.Dataset:
    """Find each cell's monocular and binocular gain at each contrast of the varied eye.

    `f1` is complex, from `popsim.analysis.harmonics.f1`. Its `condition` carries `contrast_left`,
    `contrast_right` and a phase in degrees; `trial` is averaged, and every other dimension holds cells. The
    other arguments are needed only where the conditions leave them open. `phase` names the coordinate, and
    `shifted_eye` is the eye whose grating it moves: by default the eye in its name, or else the varied eye.
    Whether it is a lag (`phase_sign` 1) or a lead (-1) is read from each cell's responses.

    The result has the variables of `split_gains`, standard errors of the gains and slopes (`_se`), the net
    gains and lags (`net_varied_gain`, `net_fixed_lag_deg`, ...), `output_threshold`, `output_exponent`,
    `fitted` (complex), `sse`, `residual_percent`, `n_points` (two for each F1), `n_parameters` and
    `converged`. Conditions that show the fixed eye alone stay out of the fit and give `blank_gain`, that
    eye's relative gain at contrast 0. NaN is skipped; a cell that is silent or has too few phases gets NaN
    and `converged` False.

    >>> from popsim.models.simple_cell import SimpleCell
    >>> contrast = xr.DataArray(np.repeat([0.05, 0.16, 0.5], 4), dims="condition")
    >>> shift = xr.DataArray(np.tile([0, 90, 180, 270], 3), dims="condition")
    >>> f1 = SimpleCell(monocular_slope=-0.75).f1(contrast, 0.5, shift)
    >>> f1 = f1.assign_coords(contrast_left=contrast, contrast_right=0.5, phase_left_deg=shift)
    >>> fit = fit_simple_cell(f1)
    >>> round(float(fit.monocular_slope), 3), round(float(fit.binocular_slope), 3)
    (-0.75, -0.05)
    """
    if variant not in VARIANTS:
        raise InputError(f"variant: no variant '{variant}'; {suggest(variant, VARIANTS)}")
    require_labelled("f1", f1)
    if not np.iscomplexobj(f1):
        raise InputError("f1: must be complex, since the fit uses response phase as well as amplitude")
    form = variants.VARIANTS[variant]
    if form.weighted and f1.sizes.get("trial", 1) < 2:
        raise InputError(
            f"f1: '{variant}' needs a 'trial' dimension of at least two, to estimate the variance"
        )
    if "contrast" in f1.dims:
        raise InputError("f1: contrast must be a coordinate on 'condition', not a dimension")
    block = read_block(f1, varied_eye, fixed_contrast, phase, shifted_eye)
    trials = (f1 if "trial" in f1.dims else f1.expand_dims("trial")).transpose(..., "trial", "condition")
    cell_dims, cell_shape = trials.dims[:-2], trials.shape[:-2]
    results = _fit_cells(
        form, block, trials.values.reshape(math.prod(cell_shape), *trials.shape[-2:]).astype(complex)
    )

    def labelled(name: str, *dims: str) -> xr.DataArray:
        values = results[name].reshape((*cell_shape, *results[name].shape[1:]))
        array = xr.DataArray(values, dims=(*cell_dims, *dims))
        return array.assign_coords(contrast=block.contrasts) if "contrast" in dims else array

    # Along "estimate", the best fit is followed by its deviations, so that one split serves both.
    varied = labelled("varied", "estimate", "contrast") / block.contrasts
    fixed = labelled("fixed", "estimate", "contrast") / block.fixed_contrast
    reading: Any = variant if variant == "interocular-suppression" else "standard"
    parts = split_gains(varied, fixed, reference_contrast=reference_contrast, reading=reading)
    fit = parts.isel(estimate=0)
    for name, part in parts.items():
        if not str(name).endswith("_lag_deg"):
            values = np.moveaxis(part.values, part.get_axis_num("estimate"), 0)
            error = np.sqrt(np.sum((values[1:] - values[0]) ** 2, axis=0)) / variants.DEVIATION_STEP
            fit[f"{name}_se"] = (fit[name].dims, error)
    for eye, net in (("varied", varied.isel(estimate=0)), ("fixed", fixed.isel(estimate=0))):
        fit[f"net_{eye}_gain"] = (net.dims, np.abs(net.values))
        fit[f"net_{eye}_lag_deg"] = (net.dims, np.angle(net.values, deg=True))
    fixed_part = fit["binocular_gain" if reading == "standard" else "interocular_gain"]
    at_reference = (fit.net_fixed_gain / fixed_part).isel(contrast=-1, drop=True)
    fit["blank_gain"] = labelled("control") / block.fixed_contrast / at_reference
    fit.update({f"output_{name}": labelled(name, "contrast") for name in ("threshold", "exponent")})
    fit.update({n: labelled(n) for n in ("phase_sign", "sse", "residual_percent", "n_points", "converged")})
    fit["n_parameters"] = sum(form.sizes(block.contrasts.size))
    fit["fitted"] = labelled("fitted", "condition")
    fit = fit.assign_coords(
        {
            key: c.variable
            for key, c in f1.coords.items()
            if key not in fit.variables and "trial" not in c.dims
        }
    )
    return fit.assign_attrs(variant=variant, varied_eye=block.varied_eye, fixed_contrast=block.fixed_contrast)


def _fit_cells(form: variants.Variant, block: Block, trials: np.ndarray) -> dict[str, np.ndarray]:
    """Fit (cell, trial, condition) responses."""
    n_cells, n_contrasts = len(trials), block.contrasts.size
    n_parameters = sum(form.sizes(n_contrasts))
    signals = (n_cells, 1 + n_parameters, n_contrasts)
    out: dict[str, np.ndarray] = {
        **{name: np.full(signals, np.nan, complex) for name in ("varied", "fixed")},
        **{name: np.full((n_cells, n_contrasts), np.nan) for name in ("threshold", "exponent")},
        **{name: np.full(n_cells, np.nan) for name in ("control", "phase_sign", "sse", "residual_percent")},
        "fitted": np.full((n_cells, trials.shape[2]), np.nan, complex),
        "converged": np.zeros(n_cells, bool),
    }
    valid = np.isfinite(trials)
    counts = valid.sum(axis=1)
    means = np.where(valid, trials, 0).sum(axis=1) / np.maximum(counts, 1)
    out["n_points"] = 2 * np.count_nonzero(counts[:, block.rows], axis=1)
    solvers: dict[bytes, np.ndarray | None] = {}
    for cell in range(n_cells):
        seen = counts[cell, block.rows] > 0
        rows, level = block.rows[seen], block.level[seen]
        if seen.tobytes() not in solvers:
            solvers[seen.tobytes()] = _circle_solver(level, block.relative[seen], n_contrasts)
        solver, observed = solvers[seen.tobytes()], means[cell, rows]
        if solver is None or not observed.any():
            continue
        lag, varied, fixed = _inverse_transform(
            observed, solver, level, block.relative[seen], block.common[seen]
        )
        rotation, common = (v[seen] if lag else v[seen].conj() for v in (block.relative, block.common))
        weights = _weights(trials[cell][:, rows], observed) if form.weighted else np.ones(rows.size)
        start = form.start(varied, fixed, block.contrasts)
        fit = variants.fit_cell(form, observed / common, weights, level, rotation, block.contrasts, start)

        largest = max(np.abs(fit.filters.varied).max(), np.abs(fit.filters.fixed).max())
        for name in ("varied", "fixed"):
            best = getattr(fit.filters, name)
            estimates = np.vstack([best, getattr(fit.deviations, name)])
            out[name][cell] = np.where(np.abs(best) > _NEGLIGIBLE * largest, estimates, 0)
        out["threshold"][cell], out["exponent"][cell] = fit.filters.threshold, fit.filters.exponent
        out["fitted"][cell, rows] = fit.fitted * common
        out["sse"][cell] = np.sum(np.abs(fit.fitted * common - observed) ** 2)
        out["residual_percent"][cell] = 100 * out["sse"][cell] / np.sum(np.abs(observed) ** 2)
        out["phase_sign"][cell], out["converged"][cell] = (1 if lag else -1), fit.converged
        shown = counts[cell, block.control_rows] > 0
        if shown.any() and form.threshold == form.exponent == "held":
            turn = block.control_common[shown]
            control = np.mean(means[cell, block.control_rows[shown]] / (turn if lag else turn.conj()))
            out["control"][cell] = np.abs(variants.undo_half_squaring(control))
    return out


def _circle_solver(level: np.ndarray, rotation: np.ndarray, n_contrasts: int) -> np.ndarray | None:
    """The matrix that takes signals to each contrast's circle: radii, then centres. None if phases are few.

    With evenly spaced phases these are the paper's F1 and F0 over stimulus phase.
    """
    member = level[:, None] == np.arange(n_contrasts)
    if any(np.unique(np.round(rotation[rows], 6)).size < 3 for rows in member.T):
        return None
    return np.linalg.pinv(np.hstack([member * rotation[:, None], member]))


def _inverse_transform(
    f1: np.ndarray, solver: np.ndarray, level: np.ndarray, relative: np.ndarray, common: np.ndarray
) -> tuple[bool, np.ndarray, np.ndarray]:
    """Whether the stimulus phase is a lag, and the two eyes' signals as half-squaring would imply them."""
    signal = variants.undo_half_squaring(f1)
    # Reading the phase as a lead is the same as reading it as a lag in the mirrored responses.
    both = np.stack([signal, signal.conj()]) / common
    varied, fixed = (both @ solver.T).reshape(2, 2, -1).swapaxes(0, 1)
    errors = np.sum(np.abs(varied[:, level] * relative + fixed[:, level] - both) ** 2, axis=1)
    if errors[0] <= errors[1]:
        return True, varied[0], fixed[0]
    return False, varied[1].conj(), fixed[1].conj()


def _weights(trials: np.ndarray, means: np.ndarray) -> np.ndarray:
    """One over each mean's standard error, with the trials' variance fitted as a line in the amplitude."""
    valid = np.isfinite(trials)
    counts = valid.sum(axis=0)
    repeated = counts > 1
    variance = np.sum(np.abs(np.where(valid, trials - means, 0)) ** 2, axis=0)[repeated] / (
        counts[repeated] - 1
    )
    if not variance.any():
        return np.sqrt(counts)
    design = np.stack([np.ones(means.size), np.abs(means)], axis=1)
    line = design @ nnls(design[repeated], variance)[0]
    return np.sqrt(counts / np.maximum(line, _VARIANCE_FLOOR * variance.mean()))
