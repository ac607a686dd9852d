"""What the analyses of one signal have found, with means and intervals over its units or sites."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from popsim.errors import InputError
from popsim.population.parameters import LAYERS_BY_DEPTH
from popsim.recordings.channels import channel_dim, channel_label
from popsim.recordings.labels import BOOKKEEPING

CONFIDENCE = 0.95
STATISTICS = ("mean", "low", "high", "n")
ALL_LAYERS = "all"
_FEWEST_PROBES = 3
_MOST_LAYERS = 8


def interval(values: xr.DataArray, error: xr.DataArray | None = None, n_trials: int = 0) -> xr.DataArray:
    """The mean over units or sites and its Student's t interval, along `statistic`.

    A probe's contacts are alike, so with three or more probes each counts once. A lone unit's interval comes
    from the standard `error` of its trials.
    """
    dim = str(channel_dim(values))
    count, probe = values.count(dim), channel_label(values, "probe")
    samples = values.reset_coords(drop=True).astype(float)
    if probe is not None and np.unique(probe).size >= _FEWEST_PROBES:
        samples = xr.concat([samples.isel({dim: probe == each}).mean(dim) for each in np.unique(probe)], dim)
    mean, n = samples.mean(dim), samples.count(dim)
    spare = (n - 1).where(n > 1)
    half = np.sqrt(((samples - mean) ** 2).sum(dim) / spare / n) * stdtrit(spare, (1 + CONFIDENCE) / 2)
    if values.sizes[dim] == 1 and error is not None and n_trials > 1:
        half = error.reset_coords(drop=True).squeeze(dim, drop=True) * stdtrit(
            n_trials - 1, (1 + CONFIDENCE) / 2
        )
    parts = [mean, mean - half, mean + half, count.reset_coords(drop=True)]
    return (
        xr.concat(parts, "statistic")
        .assign_coords(statistic=np.array(STATISTICS, object))
        .drop_attrs(deep=False)
    )


@dataclass
class Findings:
    """Variables are named `<signal>_<what>`. `units` are those of the signal's responses."""

    signal: str
    units: str = ""
    variables: dict[str, xr.DataArray] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def add(
        self, name: str, values: xr.DataArray, long_name: str, units: str | None = None, **attrs: str
    ) -> None:
        """By default it is a response, in the signal's units."""
        about = {"long_name": long_name, "units": self.units if units is None else units, **attrs}
        about |= {key: values.attrs[key] for key in ("nan_reason",) if key in values.attrs}
        about |= {"is_response": "yes"} if units is None else {}
        spare = [key for key, label in values.coords.items() if key not in values.dims or key in BOOKKEEPING]
        self.variables[f"{self.signal}_{name}"] = (
            values.drop_vars(spare).drop_attrs(deep=False).assign_attrs(about)
        )

    def add_measure(self, name: str, values: xr.DataArray, long_name: str, units: str | None = "1") -> None:
        """One number for each unit or site, and their means in each layer."""
        self.add(name, values, long_name, units, kind="measure")
        dim, layer = str(channel_dim(values)), channel_label(values, "layer")
        named = (
            []
            if layer is None
            else [str(each) for each in dict.fromkeys(layer) if str(each) not in ("", "nan")]
        )
        named.sort(key=lambda each: (LAYERS_BY_DEPTH.index(each) if each in LAYERS_BY_DEPTH else 9, each))
        groups = {ALL_LAYERS: values}
        if layer is not None and 1 < len(named) <= _MOST_LAYERS:
            groups |= {each: values.isel({dim: layer.astype(str) == each}) for each in named}
        means = xr.concat([interval(each) for each in groups.values()], "layer_group")
        self.add(
            f"{name}_mean", means.assign_coords(layer_group=np.array(list(groups), object)), long_name, units
        )

    @contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """An analysis that the data do not allow is listed with its reason, and stops no other."""
        try:
            yield
        except InputError as error:
            self.skipped.append(f"{what}: {str(error).removeprefix('data: ')}")
