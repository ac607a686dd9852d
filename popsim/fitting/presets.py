"""Turn fitted units into a population to simulate."""

import numpy as np
import pandas as pd
import xarray as xr

from popsim.errors import InputError
from popsim.population import LAYERS, Choice, PopulationSpec
from popsim.population.parameters import STAGES, UNIT_PARAMETERS

# The share of r_max that the dominant eye alone can reach.
_ONE_EYE_SHARE = {
    "naka-rushton": 1.0,
    "binocular-sum": 1.0,
    "binocular-quadratic": 1.0,
    "binocular-normalization": 1.0,
    "binocular-average": 0.5,
}


def check_preset_model(model: object) -> None:
    if model not in _ONE_EYE_SHARE:
        raise InputError(f"model: a preset needs fits of {', '.join(_ONE_EYE_SHARE)}, not {model}")


def preset_from_fits(fits: xr.Dataset, base: str = "macaque") -> PopulationSpec:
    """A preset whose units are drawn, whole, from the converged fits. Pass it to `make_population`.

    A fitted curve already holds the effect of the circuit, so the circuit's stages are switched off and each
    unit's output carries its curve. A full-field grating at a unit's best orientation, in its dominant eye,
    then gives exactly the fitted response, and in the other eye the fitted response at full contrast. The two
    eyes add before the nonlinearity. Fields, tuning, maps and latencies come from `base`. Where the fits have
    a `layer` or `site_layer` label, each layer draws from its own; a negative baseline becomes 0. Responses
    are taken to be in spikes/s.

    Examples
    --------
    >>> import popsim
    >>> from popsim.fitting import fit
    >>> from popsim.models.contrast_response import NakaRushton
    >>> contrast = xr.DataArray([0, 0.05, 0.1, 0.22, 0.45, 0.9], dims="condition")
    >>> cells = NakaRushton(r_max=30, c50=0.2, n=xr.DataArray([1.5, 3], dims="unit"))
    >>> preset = preset_from_fits(fit(cells(contrast).assign_coords(contrast=contrast), "naka-rushton"))
    >>> np.unique(popsim.make_population(preset, n_units=100).exponent.round(3)).tolist()
    [1.5, 3.0]
    """
    model = getattr(fits, "attrs", {}).get("model", "")
    check_preset_model(model)
    table = (fits if fits.converged.dims else fits.expand_dims("unit")).to_dataframe().reset_index()
    table = table[table.converged & (table.r_max > 0)]
    if table.empty:
        raise InputError("fits: none has converged to a rising curve, so there is nothing to draw from")

    if model == "naka-rushton":  # it has neither, so these are labels of the user's
        table = table.drop(columns=["w", "dominant_eye"], errors="ignore")
    cells = _unit_parameters(table, _ONE_EYE_SHARE[model])
    label = next(
        (table[name] for name in ("layer", "site_layer") if name in table), pd.Series("", table.index)
    )
    layers = {}
    for layer in LAYERS:
        own = cells[label.astype(str).str.strip().str.lower() == layer]
        rows = cells if own.empty else own
        layers[layer] = {name: Choice(values=tuple(rows[name]), group="fitted unit") for name in rows}
    # Quick, phase-blind inputs, so that the curve holds for static and drifting gratings alike.
    plain = {"complexity": 1, "direction_selectivity": 0, "tau_monocular_ms": 0.5, "tau_potential_ms": 2}
    return PopulationSpec(preset=base).changed(disable=STAGES, parameters=plain, **layers)


def _unit_parameters(table: pd.DataFrame, share: float) -> pd.DataFrame:
    """gain c^n / (1 + gain c^n / ceiling) is a Naka-Rushton curve whose c50^n is ceiling / gain."""
    ceiling = share * table.r_max
    half = table.c50**table.n
    # The other eye's weight d gives its fitted response at full contrast: f(d) = w f(1).
    level = table.get("w", 1.0) / (1 + half)
    weight = ((half * level / (1 - level).clip(lower=1e-12)) ** (1 / table.n)).clip(upper=1).fillna(1)
    side = np.where(table["dominant_eye"] == "right", -1, 1) if "dominant_eye" in table else 1
    cells = pd.DataFrame(
        {
            "exponent": table.n,
            "gain_hz": ceiling / half,
            "refractory_ms": 1000 / ceiling,
            "baseline_hz": table.baseline.clip(lower=0),
            "ocular_dominance": side * (1 - weight) / (1 + weight),
        }
    )
    for name in cells:
        UNIT_PARAMETERS[name].check(f"fits: as a unit's {name}, a fit", cells[name].to_numpy())
    return cells
