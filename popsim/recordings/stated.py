"""What a source says of its stimulus, in its labels or else in a result's spec."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr


def stimulus_tables(attrs: Mapping[Any, Any]) -> list[dict[str, Any]]:
    """Those of a result's spec. A recording has none."""
    stimuli = json.loads(attrs.get("spec", "{}")).get("stimulus") or []
    return [stimuli] if isinstance(stimuli, dict) else stimuli


def stated_settings(
    data: xr.DataArray | xr.Dataset, stimuli: Sequence[Mapping[str, Any]], keys: Iterable[str]
) -> dict[str, xr.Variable]:
    """Those of `keys` that have a numeric label, or else one value in all of `stimuli`."""
    found = {}
    for key in keys:
        values = [value for each in stimuli for value in np.ravel(each.get(key, math.nan))]
        label = data.coords.get(key, data.coords.get(f"stimulus_{key}"))  # as a sweep's runs name it
        if label is not None and label.dtype.kind in "fiu" and "time" not in label.dims:
            found[key] = label.variable.to_base_variable().astype(float)
        elif np.unique(values).size == 1 and np.isfinite(values[0]):
            found[key] = xr.Variable((), float(values[0]))
    return found
