"""How often an experiment picks the model that made its data."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from popsim._core.seeds import stream
from popsim.comparison.cell_models import RULE_MODELS, fit_curves, predicted, published_model
from popsim.comparison.design import Design
from popsim.comparison.experiment import Experiment
from popsim.comparison.sessions import Sessions
from popsim.fitting import cross_validate, fit

_CURVE_MODELS = ("naka-rushton", "supersaturating")
# At s = 1 the two curves are one, so a cell that is said to supersaturate must do so by a visible margin.
_TRUE_OPTIONS: dict[str, dict[str, Any]] = {"supersaturating": {"bounds": {"s": (1.2, 2.0)}}}
_N_CELLS = 400
_N_VOTES = 2000


def model_confusion(
    experiment: Experiment,
    design: Design,
    curves: xr.Dataset,
    sessions: Sessions,
    n_units: NDArray,
    seed: int,
) -> xr.Dataset:
    """Make cells that obey each model exactly, with parameters fitted to the units, and fit them under noise.

    `n_units` counts all layers together. Without a contrast series there are no models, and nothing returns.
    """
    if (chosen := published_model(curves)) is None:
        return xr.Dataset()
    name, threads = chosen[1], experiment.spec.engine.threads
    models = RULE_MODELS if chosen[0] in RULE_MODELS else _CURVE_MODELS
    curve, rows = curves[name], design.series[name].values
    pool = np.flatnonzero(curve.notnull().any(curve.dims[1:]).values)
    by_unit = np.empty((len(sessions.n_trials), len(models), len(models)))
    by_vote = np.empty((len(n_units), *by_unit.shape))
    for true, model in enumerate(models):
        rng = stream(seed, "model confusion", model)
        fits = fit(
            curve.isel(member=pool).reset_coords(drop=True),
            model,
            threads=threads,
            **_TRUE_OPTIONS.get(model, {}),
        )
        drawn = rng.integers(len(pool), size=_N_CELLS)
        cells = predicted(fits.isel(member=drawn), curve.isel(member=pool[drawn]))
        rates = sessions.binned[:, pool[drawn]].mean(axis=-1)
        rates[rows[rows >= 0]] = rates[experiment.blank] + np.nan_to_num(cells.values[:, rows >= 0].T)
        for trials, means in enumerate(sessions.means(pool[drawn], rng, rates.clip(0))):
            noisy = cells.copy(data=np.where(rows >= 0, sessions.evoked(means).T[:, rows], np.nan))
            shares = by_unit[trials, true] = _shares_won(noisy, models, threads)
            for size, count in enumerate(n_units):
                by_vote[size, trials, true] = _plurality(shares, count, rng)
    dims = ("n_trials", "true_model", "chosen_model")
    variables = {
        "unit_confusion": (dims, by_unit, {"long_name": "share of units that choose each model"}),
        "confusion": (
            ("n_units", *dims),
            by_vote,
            {"long_name": "share of experiments in which most units choose each model"},
        ),
    }
    return xr.Dataset(variables, dict.fromkeys(dims[1:], np.array(models, object)))


def _shares_won(curve: xr.DataArray, models: tuple[str, ...], threads: int | None) -> NDArray:
    """The rules have the same parameters and go by squared error; the nested curves go by held-out error."""
    if models == RULE_MODELS:
        errors = np.array([fit_curves(curve, model, threads)["sse"].values for model in models])
    else:
        errors = cross_validate(curve.reset_coords(drop=True), models, threads=threads)["cv_sse"].values
    errors = errors[:, np.isfinite(errors).all(axis=0)]
    # Where the simpler model is the richer one's best fit, rounding must not decide between them.
    winners = (errors <= errors.min(axis=0) * (1 + 1e-4)).argmax(axis=0)
    with np.errstate(invalid="ignore"):
        return np.bincount(winners, minlength=len(models)) / winners.size


def _plurality(shares: NDArray, n_units: int, rng: np.random.Generator) -> NDArray:
    if np.isnan(shares).any():
        return shares
    votes = rng.multinomial(n_units, shares, _N_VOTES)
    leads = votes == votes.max(axis=1, keepdims=True)
    return (leads / leads.sum(axis=1, keepdims=True)).mean(axis=0)
