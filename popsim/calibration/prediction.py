"""Use a calibration: as a preset, or as an ensemble over which any experiment is run."""

import json
from collections.abc import Mapping
from os import PathLike
from typing import Any

import numpy as np
import xarray as xr

from popsim._core.limits import check_memory
from popsim._core.progress import obeys_progress, progress_bar
from popsim.calibration.ensemble import CONFIDENCE, interval
from popsim.errors import DivergenceError, InputError, each_warning_once, warn
from popsim.fitting.problem import whole_number
from popsim.io.netcdf import load
from popsim.io.paths import expanded
from popsim.population.spec import PopulationSpec, is_preset_file
from popsim.simulation import simulate_spec
from popsim.simulation.spec_files import SpecSource, load_spec, with_changes

Calibration = xr.Dataset | str | PathLike[str]


def opened(calibration: Calibration) -> xr.Dataset:
    """A preset's file stands for the Dataset beside it."""
    if not isinstance(calibration, xr.Dataset):
        path = expanded(calibration)
        calibration = load(path.with_suffix(".nc") if is_preset_file(path) else path)
    if calibration.attrs.get("content") != "calibration":
        raise InputError("calibration: must be what calibrate returns, or the file that it wrote")
    return calibration


def as_preset(calibration: Calibration, member: int | None = None) -> PopulationSpec:
    """The best fit, or one `member` of the ensemble, as `make_population` takes it."""
    found = opened(calibration)
    if member is not None and not whole_number("member", member, 0) < found.sizes.get("member", 0):
        raise InputError(f"member: the ensemble has {found.sizes.get('member', 0)}, counted from 0")
    values = found["value"] if member is None else found["members"].isel(member=member)
    changes = dict(zip(found["key"].values.tolist(), values.values.tolist(), strict=True))
    return PopulationSpec(**with_changes(json.loads(found.attrs["start"]), changes))


@each_warning_once()
@obeys_progress
def simulate_ensemble(
    spec: SpecSource,
    calibration: Calibration,
    *,
    members: int | None = None,
    changes: Mapping[str, Any] | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run an experiment once for each member of a calibration's ensemble. `band` then gives its interval.

    A member takes the place of the spec's preset; whatever else the spec says of the population still holds.
    All have the spec's seed, so they differ only in the fitted keys, and record the same units and places.
    `members` takes only so many, and `changes` sets dotted keys of the spec.

    Returns
    -------
    The result, with a `member` dimension before the others. Members that run away are left out, with a
    warning.
    """
    found, experiment = opened(calibration), load_spec(spec, changes)
    if not (available := found.sizes.get("member", 0)):
        raise InputError("calibration: has no ensemble")
    if "spike_times" in experiment.record.signals:
        raise InputError("record.signals: members have different numbers of spikes, so record spike_count")
    count = available if members is None else whole_number("members", members, 1, available)
    given = experiment.population
    settings = {key: getattr(given, key) for key in given.model_fields_set - {"preset"}}
    if overruled := [key for key in found["key"].values if _is_set(key, given)]:
        warn(
            f"population: the spec sets {', '.join(overruled)}, which therefore does not vary over the "
            "ensemble"
        )
    results = {}
    with progress_bar("Simulating", progress) as report:
        for member in range(count):
            own = experiment.model_copy(update={"population": as_preset(found, member).changed(**settings)})
            try:
                results[member] = result = simulate_spec(own, progress=False)
            except DivergenceError:
                continue
            if len(results) == 1:
                check_memory(
                    "members", "their results", 2 * count * result.nbytes, "use fewer, or record less"
                )
                experiment = experiment.model_copy(
                    update={"record": experiment.record.model_copy(update=_same_places(result))}
                )
            report((member + 1) / count)
    if len(results) < count:
        if not results:
            raise DivergenceError("every member of the ensemble runs away in this experiment")
        warn(
            f"left out {count - len(results)} of {count} members, which run away in this experiment; the "
            "band lacks them"
        )
    joined = xr.concat(results.values(), "member", coords="different", compat="equals", join="outer")
    values = {
        key.replace(".", "_"): ("member", found["members"].sel(key=key).values[list(results)])
        for key in found["key"].values
    }
    joined = joined.assign_coords({"member": list(results), **values})
    return joined.assign_attrs(content="runs", spec_is_complete=0)


def _is_set(key: str, population: PopulationSpec) -> bool:
    table, _, rest = key.partition(".")
    name = rest.partition(".")[0]
    return (
        name in population.parameters | getattr(population, table)
        if rest
        else key in population.model_fields_set
    )


def _same_places(result: xr.Dataset) -> dict[str, Any]:
    """Keys of a `Record`, since which units a stimulus suits can depend on the fitted keys."""
    places: dict[str, Any] = {}
    if "unit" in result.dims:
        places |= {"units": tuple(result["unit"].values.tolist()), "max_units": None, "select": "random"}
    if "site" in result.dims:
        first = result.isel(site=np.unique(result["site_probe"], return_index=True)[1])
        places["probe_positions_mm"] = tuple(
            zip(first["site_x_mm"].values.tolist(), first["site_y_mm"].values.tolist(), strict=True)
        )
    return places


def band(prediction: xr.DataArray, confidence: float = CONFIDENCE) -> xr.Dataset:
    """The median `value` over `member`, and the `low` and `high` ends of its interval.

    Reduce the signal to what you predict first, since the band of a mean is not the mean of bands.

    >>> band(xr.DataArray(np.arange(1.0, 20), dims="member")).to_pandas().round(6).to_dict()
    {'value': 10.0, 'low': 1.0, 'high': 19.0}
    """
    if not isinstance(prediction, xr.DataArray) or "member" not in prediction.dims:
        raise InputError("prediction: must be one variable of what simulate_ensemble returns, along member")
    if not 0 < confidence < 1:
        raise InputError(f"confidence: must lie between 0 and 1, such as 0.9, not {confidence!r}")
    if (prediction.sizes["member"] + 1) * (1 - confidence) < 2 - 1e-9:
        raise InputError(f"confidence: {prediction.sizes['member']} members are too few for {confidence:g}")
    value = prediction.median("member", skipna=False, keep_attrs=True)
    low, high = interval(prediction.transpose("member", ...).values, confidence)
    return xr.Dataset({"value": value, "low": value.copy(data=low), "high": value.copy(data=high)})
