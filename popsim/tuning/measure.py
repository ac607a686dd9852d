"""`measure_tuning`: check the request, run the protocol for each unit, and label the result."""

from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pydantic import AfterValidator, BeforeValidator, Field

from popsim._core.progress import progress_bar
from popsim._core.provenance import provenance
from popsim._core.schema import Number, Positive, Seed, Table, Whole, one_of
from popsim.engine import Engine
from popsim.errors import InputError, each_warning_once
from popsim.population.dataset import Units, read_units
from popsim.population.parameters import LAYERS, POSITIONS
from popsim.tuning.indices import with_indices
from popsim.tuning.layout import DIAMETERS_DEG, DISPARITIES_MM, FREQUENCIES_CPD, SERIES, empty_curves
from popsim.tuning.protocol import grating_curves
from popsim.tuning.rig import Rig

_UNITS_PER_LAYER = 4
_DISPARITIES_AT_ONCE = 7
_DOTS_MS_PER_UNIT = 5000.0  # that take about as long to simulate as one unit's gratings
_ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


def _in_order(levels: list[float]) -> list[float]:
    if len(set(levels)) < 4:
        raise ValueError(f"needs at least 4 different values, but has {len(set(levels))}")
    return sorted(set(levels))


_RANGE = _ONE_OR_MORE, AfterValidator(_in_order)


class _Request(Table):
    units: Annotated[list[Whole], _ONE_OR_MORE, Field(min_length=1)] | None
    series: Annotated[list[Annotated[str, one_of(*SERIES)]], _ONE_OR_MORE]
    contrast: Annotated[Positive, Field(le=1)]
    drift_hz: Annotated[Number, Field(ge=0.1, le=50)]
    frequencies_cpd: Annotated[list[Annotated[Positive, Field(le=100)]], *_RANGE]
    diameters_deg: Annotated[list[Annotated[Number, Field(ge=1e-4, le=360)]], *_RANGE]
    disparities_deg: Annotated[list[Annotated[Number, Field(ge=-90, le=90)]], *_RANGE] | None
    dots_ms: Annotated[Number, Field(ge=500, le=600_000)]
    seed: Annotated[Seed, Field(lt=2**53)]
    engine: Engine | None


def measure_tuning(
    population: xr.Dataset,
    units: int | ArrayLike | None = None,
    *,
    series: str | Sequence[str] | None = None,
    contrast: float = 1.0,
    drift_hz: float = 4.0,
    frequencies_cpd: ArrayLike | None = None,
    diameters_deg: ArrayLike | None = None,
    disparities_deg: ArrayLike | None = None,
    dots_ms: float = 1000.0,
    seed: int = 0,
    engine: Engine | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Find each unit's best stimulus from its responses, as an experimenter would, and measure its tuning.

    It knows only a unit's noise-free rate and where the unit lies. Every stimulus is shown to the whole
    circuit, and a unit's result does not depend on which others are chosen.

    Parameters
    ----------
    population
        As `make_population` returns it, edited or not.
    units
        One unit number or several. By default the four of each layer that lie nearest the sheet's centre.
    series
        Which of "position", "size", "contrast", "drift", "phase" and "disparity" to measure; by default all.
        Direction, spatial frequency, dominance and F1/F0 are always measured, so `[]` is the quickest.
    contrast, drift_hz
        Of the gratings, where a series does not vary them. The dots have the same contrast.
    frequencies_cpd
        The spatial frequencies to try; by default from 1/16 to 32 cycles/deg, in quarters of an octave.
    diameters_deg
        For size tuning; by default from 1/16 to 23 deg, in halves of an octave.
    disparities_deg
        By default 33, which span ±1.2 deg in the macaque and more where the magnification is lower.
    dots_ms, seed
        How long the dots are shown at each disparity, and which dots. Longer gives smoother curves.
    engine
        As for `simulate`, but the time step is by default up to 2 ms.
    progress
        Show a bar on the terminal once a run has lasted a second.

    Returns
    -------
    Curves and indices along `unit`. A curve is in spikes/s: F1 in a simple cell, and otherwise the rise in
    mean rate. What cannot be measured is NaN, and `attrs["nan_reason"]` says why.

    Examples
    --------
    >>> import popsim
    >>> known = {"preferred_orientation_deg": 40, "preferred_frequency_cpd": 2, "rf_sigma_deg": 0.2}
    >>> population = popsim.make_population("macaque", n_units=300, size_mm=2, parameters=known)
    >>> found = measure_tuning(population, units=7, series=[]).sel(unit=7)
    >>> round(found.best_orientation_deg.item(), -1), round(found.peak_frequency_cpd.item())
    (40.0, 2)
    """
    sheet = read_units(population)
    given: dict[str, Any] = {
        "units": units,
        "series": list(SERIES) if series is None else series,
        "frequencies_cpd": FREQUENCIES_CPD if frequencies_cpd is None else frequencies_cpd,
        "diameters_deg": DIAMETERS_DEG if diameters_deg is None else diameters_deg,
        "disparities_deg": disparities_deg,
    }
    request = _Request(
        **given, contrast=contrast, drift_hz=drift_hz, dots_ms=dots_ms, seed=seed, engine=engine
    )
    chosen = _chosen(sheet, request.units)
    wanted = {needed for name in request.series for needed in (name, *SERIES[name])}
    share = 0.0
    with each_warning_once(), progress_bar("Measuring tuning", progress) as report:
        settings = request.contrast, request.drift_hz, request.engine or Engine()
        rig = Rig(population, sheet, chosen, *settings, alive=lambda: report(share))
        disparities = np.array(request.disparities_deg or (DISPARITIES_MM * rig.deg_per_mm).round(3))
        ranges = {
            "spatial_frequency_cpd": np.array(request.frequencies_cpd),
            "diameter_deg": np.array(request.diameters_deg),
            "disparity_deg": disparities,
        }
        curves = empty_curves(rig, wanted, ranges)
        n_dots = len(disparities) * ("disparity" in wanted)
        per_disparity = 2 * request.dots_ms / _DOTS_MS_PER_UNIT
        total = len(chosen) + n_dots * per_disparity
        for unit in range(len(chosen)):
            for name, values in grating_curves(rig, unit, curves):
                curves[name].values[unit] = values
            share += 1 / total
        for first in range(0, n_dots, _DISPARITIES_AT_ONCE):
            part = slice(first, first + _DISPARITIES_AT_ONCE)
            curves["disparity_tuning"].values[:, :, part] = rig.dots(
                disparities[part], request.dots_ms, request.seed
            )
            share += len(disparities[part]) * per_disparity / total
    result = with_indices(curves, rig.engine.threads).assign_coords(_unit_coords(sheet, chosen))
    attrs = provenance("tuning", population.attrs.get("spec", "{}"), request.seed)
    shown = {"contrast": request.contrast, "drift_hz": request.drift_hz, "dots_ms": request.dots_ms}
    return result.assign_attrs(attrs | {f"shown_{name}": value for name, value in shown.items()})


def _chosen(sheet: Units, numbers: list[int] | None) -> NDArray:
    if not pd.Index(sheet.label).is_unique:
        raise InputError("population: repeats a unit number; give each unit its own")
    if numbers is None:
        inward = np.argsort(np.hypot(sheet["x_mm"], sheet["y_mm"]), kind="stable")
        nearest = [inward[sheet.layer[inward] == layer][:_UNITS_PER_LAYER] for layer in range(len(LAYERS))]
        return np.sort(np.concatenate(nearest))
    if len(set(numbers)) < len(numbers):
        raise InputError("units: names a unit twice")
    return sheet.places_of(numbers, "units")


def _unit_coords(sheet: Units, chosen: NDArray) -> dict[str, tuple]:
    return {
        "unit": ("unit", sheet.label[chosen], {"long_name": "unit number"}),
        "layer": ("unit", np.array(LAYERS, object)[sheet.layer[chosen]], {"long_name": "cortical layer"}),
    } | {name: ("unit", sheet[name][chosen], parameter.attrs) for name, parameter in POSITIONS.items()}
