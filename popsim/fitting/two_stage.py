"""Fitting the two-stage model to adapted response gains, as Georgeson & Sengpiel (2021, section 2.6) did."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from popsim._core.arguments import checked, checked_number, require_aligned
from popsim.analysis.selection import aicc, akaike_weights
from popsim.errors import InputError, suggest
from popsim.fitting.uncertainty import invert_curvature
from popsim.models.two_stage import TwoStage, _Wiring

__all__ = ["fit_two_stage"]

_BOUNDS = {"m": (0, 20), "b": (0, 20), "w": (0, 20), "p": (0.5, 20), "s": (1e-4, 10), "z": (0, 20)}
# Far-apart starts, since p trades off against m and b, and w against b.
_STARTS = (
    {"m": 0.5, "b": 0.15, "w": 0.1, "p": 2.7, "s": 0.06, "z": 0.01},
    {"m": 0.2, "b": 0.05, "w": 0.5, "p": 6.0, "s": 0.2, "z": 0.5},
    {"m": 1.5, "b": 0.5, "w": 0.02, "p": 1.5, "s": 0.02, "z": 0.1},
)
_CELL = ("adapted_eye", "test_eye")


def fit_two_stage(
    adapted_gain: xr.DataArray,
    response_ratio: xr.DataArray,
    variants: int | Iterable[int] = (1, 2, 3, 4, 5, 6),
    *,
    free: Iterable[str] = (),
    fixed: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    test_contrast: float = 1.0,
    adapter_contrast: float = 0.5,
) -> xr.Dataset:
    """Fit each variant to all groups of cells at once, and compare the variants.

    Both arrays are laid out as in `TABLE_2`; groups or single cells may lie along any dimensions, and NaN is
    skipped. Each group's dominance factor follows from its `response_ratio`. `m`, `b` and `w` are fitted
    where the variant has them. `free` adds any of `p`, `s` and `z`; `fixed` holds a parameter at a value.

    The result has, along `variant`: the six parameters and their standard errors (`m_se`, ...; NaN if fixed,
    at a bound or undetermined), `sse`, `r2`, `n_parameters`, `aicc`, `akaike_weight`, `converged`, `at_bound`
    and the `fitted` gains. `undetermined` says that the gains leave a parameter open, so that its value is
    arbitrary. `n_points` counts the gains used.

    >>> from popsim.models.two_stage import TABLE_2
    >>> fit = fit_two_stage(TABLE_2.adapted_gain, TABLE_2.response_ratio, free=["p"])
    >>> int(fit.akaike_weight.idxmax("variant")), round(float(fit.akaike_weight.max()), 3)
    (5, 0.815)
    """
    freed = [free] if isinstance(free, str) else list(free)
    held, limits = dict(fixed or {}), dict(bounds or {})
    _check_choices(freed, held, limits)
    numbers = list(dict.fromkeys(variants)) if isinstance(variants, Iterable) else [variants]
    if not numbers:
        raise InputError("variants: give at least one")
    gain, design = _design(adapted_gain, response_ratio)
    used = np.isfinite(gain.values) & np.isfinite(design["ratio"])
    contrasts = {
        "test_contrast": checked_number("test_contrast", test_contrast, 0, 1, above_low=True),
        "adapter_contrast": checked_number("adapter_contrast", adapter_contrast, 0, 1, above_low=True),
    }
    observed, points = gain.values[used], {name: values[used] for name, values in design.items()}
    rows, fitted = [], []
    for variant in numbers:
        wiring = _Wiring.of(variant)
        model = TwoStage(
            variant, **{name: value for name, value in held.items() if name not in wiring.absent}
        )
        names = [n for n in _BOUNDS if n in ("m", "b", "w", *freed) and n not in (*held, *wiring.absent)]
        rows.append(_fit_variant(model, names, limits, observed, points | contrasts))
        fitted.append(wiring.adapted_gain(**design, **contrasts, **{n: rows[-1][n] for n in _BOUNDS}))

    fit = xr.Dataset({key: ("variant", [row[key] for row in rows]) for key in rows[0]}, {"variant": numbers})
    total = np.sum((observed - observed.mean()) ** 2)
    fit["r2"] = 1 - fit.sse / (total if total > 0 else np.nan)
    fit["n_points"] = observed.size
    fit["aicc"] = aicc(fit.sse, observed.size, fit.n_parameters)
    fit["akaike_weight"] = akaike_weights(fit.aicc, "variant")
    fit["fitted"] = xr.DataArray(np.array(fitted), gain.coords, ("variant", *gain.dims))
    return fit


def _check_choices(free: list[str], fixed: dict[str, float], bounds: dict[str, tuple[float, float]]) -> None:
    for argument, names in (("free", free), ("fixed", fixed), ("bounds", bounds)):
        for name in names:
            if name not in _BOUNDS:
                raise InputError(f"{argument}: no parameter '{name}'; {suggest(name, _BOUNDS)}")
    for name, value in fixed.items():
        checked_number(f"fixed['{name}']", value, 0, above_low=name in ("p", "s"))
        if name in free:
            raise InputError(f"{name}: can't be both free and fixed")
    for name, pair in bounds.items():
        ends = checked(f"bounds['{name}']", pair, 0, above_low=name in ("p", "s"))
        if np.shape(ends) != (2,) or ends[0] >= ends[1]:
            raise InputError(f"bounds['{name}']: must be a low and a higher value, not {pair!r}")
        if name in fixed or name not in ("m", "b", "w", *free):
            raise InputError(f"bounds['{name}']: {name} is not being fitted")


def _design(gain: xr.DataArray, ratio: xr.DataArray) -> tuple[xr.DataArray, dict[str, Any]]:
    """The gains, and beside each one its group's ratio and which eyes were adapted and tested."""
    for name, value in (("adapted_gain", gain), ("response_ratio", ratio)):
        if not isinstance(value, xr.DataArray):
            raise InputError(f"{name}: must be a DataArray laid out as TABLE_2.{name}")
    for name in _CELL:
        if name not in gain.coords or not gain[name].isin(["dominant", "non-dominant"]).all():
            raise InputError(f"adapted_gain: needs a coordinate '{name}' of 'dominant' and 'non-dominant'")
    if unmatched := set(ratio.dims) - set(gain.dims):
        raise InputError(f"response_ratio: adapted_gain has no dimension '{unmatched.pop()}'")
    require_aligned({"adapted_gain": gain, "response_ratio": ratio})
    checked("response_ratio", ratio.fillna(0), 0, 1)
    columns = {
        "ratio": ratio,
        "adapt_dominant": gain.adapted_eye == "dominant",
        "test_dominant": gain.test_eye == "dominant",
    }
    return gain, {
        name: column.broadcast_like(gain).transpose(*gain.dims).values.astype(float)
        for name, column in columns.items()
    }


def _fit_variant(
    model: TwoStage,
    names: list[str],
    bounds: dict[str, tuple[float, float]],
    observed: np.ndarray,
    design: dict[str, Any],
) -> dict[str, Any]:
    if observed.size <= len(names):
        raise InputError(f"adapted_gain: {observed.size} gains are too few to fit {len(names)} parameters")
    wiring = _Wiring.of(model.variant)
    values = {name: getattr(model, name) for name in _BOUNDS}
    errors = dict.fromkeys(_BOUNDS, np.nan)

    def residuals(x: Iterable[float]) -> np.ndarray:
        return wiring.adapted_gain(**design, **(values | dict(zip(names, x, strict=True)))) - observed

    converged, at_bound, undetermined = True, False, False
    if names:
        low, high = np.array([bounds.get(name, _BOUNDS[name]) for name in names], dtype=float).T
        starts = [np.clip([start[name] for name in names], low, high) for start in _STARTS]
        searches = [least_squares(residuals, x, bounds=(low, high), gtol=1e-12, ftol=1e-12) for x in starts]
        best = min(searches, key=lambda search: search.cost)
        inside = (best.x - low > 1e-6) & (high - best.x > 1e-6)
        values |= dict(zip(names, best.x, strict=True))
        converged, at_bound = bool(best.success), not inside.all()
        curvature = best.jac[:, inside].T @ best.jac[:, inside]
        inverse, is_open = invert_curvature(curvature)
        # A direction in which the fit cannot change absorbs no noise.
        freedom = observed.size - np.sum(~inside) - np.trace(inverse @ curvature).round()
        variance = np.where(is_open, np.nan, np.diagonal(inverse)) * 2 * best.cost / freedom
        errors |= dict(zip(np.array(names)[inside].tolist(), np.sqrt(variance), strict=True))
        undetermined = bool(is_open.any())
    return {
        **values,
        **{f"{name}_se": error for name, error in errors.items()},
        "sse": np.sum(residuals(values[name] for name in names) ** 2),
        "n_parameters": len(names),
        "converged": converged,
        "at_bound": at_bound,
        "undetermined": undetermined,
    }
